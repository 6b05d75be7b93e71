"""The time from starting `train.py recipe=fastmri_knee` to the end of its first step, on 1,000 generated volumes.

They have fastMRI's shapes, and are links to a few files, so they are read from memory: a slow disk adds its time to
open each file. The run is on the CPU, and is stopped after its second step.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, hardware, make_parser, print_table
from benchmarks.generated import fastmri_volume

#: Slices, coils, rows and columns of each recipe's files, and the side of their targets.
SHAPES = {
    "fastmri_knee": [(35, 15, 640, 368, 320), (30, 15, 640, 372, 320)],
    "fastmri_brain": [(16, 20, 640, 320, 320), (16, 16, 768, 396, 384), (16, 4, 640, 320, 320)],
}
STEPS = 2
#: A plug-in that says when each step has ended.
WATCH = """
from unrolled_admm import TrainingModule

TrainingModule.on_train_batch_end = lambda *_: print("step ended", flush=True)
"""


def write_set(root: Path, shapes: list[tuple[int, ...]], count: int) -> None:
    for number, (*shape, side) in enumerate(shapes):
        fastmri_volume(root / f"{number}.h5", *shape, side=side)
    for split, files in (("multicoil_train", count * 4 // 5), ("multicoil_val", count // 5)):
        (root / split).mkdir()
        for index in range(files):
            os.link(root / f"{index % len(shapes)}.h5", root / split / f"file{index:04}.h5")


def step_times(recipe: str, root: Path) -> list[float]:
    (root / "watch.py").write_text(WATCH)
    words = [f"recipe={recipe}", "data.root=.", "trainer.accelerator=cpu", "data.workers=1", "--plugin=watch.py"]
    start, times = time.perf_counter(), []
    with subprocess.Popen(
        [sys.executable, ROOT / "train.py", *words], cwd=root, stdout=subprocess.PIPE, text=True
    ) as run:
        assert run.stdout is not None
        for line in run.stdout:
            if line.strip() == "step ended":
                times.append(time.perf_counter() - start)
            else:
                print(line, end="")
            if len(times) == STEPS:
                run.terminate()
    if len(times) < STEPS:
        raise SystemExit(f"{recipe} ended with status {run.returncode}")
    return times


def main() -> None:
    options = make_parser(__doc__, data=False, threads=False).parse_args()
    print(hardware(), end="\n\n")
    rows = []
    for recipe, shapes in SHAPES.items():
        with tempfile.TemporaryDirectory() as scratch:
            write_set(
                Path(scratch),
                [(2, *shape[1:]) for shape in shapes] if options.quick else shapes,
                10 if options.quick else 1000,
            )
            first, *later = step_times(recipe, Path(scratch))
        rows.append([f"`{recipe}`", f"{first:.0f}", f"{(later[-1] - first) / len(later):.1f}"])
    print_table(["Recipe", "Until the first step has ended, s", "The second step, s"], rows)


if __name__ == "__main__":
    main()
