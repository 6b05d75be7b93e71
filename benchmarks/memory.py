"""Time and peak memory of eval.py on generated files, as the number of files and of slices grows. Needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, hardware, make_parser, print_table
from benchmarks.generated import fastmri_volume


def run(*words: str | Path) -> tuple[float, float]:
    """Seconds and peak GB of a Python command."""
    start, process = time.perf_counter(), subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = make_parser(__doc__, data=False, threads=False)
    parser.add_argument("--iterations", type=int, default=3, help="memory does not depend on it")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    idle, rows = run("-c", "from unrolled_admm import reconstruct")[1], []
    cases = [(3, 10, 1, (256, 256)), (30, 10, 1, (256, 256)), (1, 16, 15, (640, 368)), (1, 160, 15, (640, 368))]
    for files, slices, coils, shape in cases[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as scratch:
            for index in range(files):
                fastmri_volume(Path(scratch, "in", f"{index}.h5"), slices, coils, *shape)
            words = [f"input={scratch}/in", f"output={scratch}/out", f"iterations={options.iterations}"]
            seconds, peak = run(ROOT / "eval.py", *words, "mask=random", "figures=false")
        rows.append([files, f"{slices} × {coils} × {shape[0]} × {shape[1]}", f"{seconds:.1f}", f"{peak - idle:.2f}"])
    print_table(["Files", "Slices × coils × H × W", "Seconds", "GB above idle"], rows)


if __name__ == "__main__":
    main()
