"""A whole volume of fastMRI's size as whole commands: `eval.py` beside `bart ecalib` and `pics`, on the same cores.

BART is tuned on the middle slice, and runs one slice on each core. It is given one file for each slice, from which the
readout's oversampling is already removed. That work is not timed, while eval.py reads the fastMRI file itself. A third
run gives BART all rows, as they are stored.
"""

import os
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import ROOT, hardware, make_parser, print_table
from benchmarks.memory import run
from benchmarks.peers import bart
from benchmarks.whole_volume_case import NAME, SLICES, Case, load_case
from unrolled_admm import reconstruct

_COUNTS = (2, 4, 6, 8, 10, 12, 15, 20)


def fewest_iterations(case: Case, psnr: float) -> int | None:
    """With which `classical` reaches this PSNR on the middle slice, where BART was tuned too."""
    return next(
        (n for n in _COUNTS if case.psnr(reconstruct(case.kspace, case.mask, iterations=n).image) >= psnr), None
    )


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, help="keep the volume and the results here")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    case = load_case(options.data, range(7, 9) if options.quick else range(SLICES))
    kspace, middle = case.without_oversampling(), slice(len(case.kspace) // 2, len(case.kspace) // 2 + 1)
    best, quickest = (bart.load_setting(NAME, goal) for goal in ("best", "quickest"))
    ways = {"best": (kspace, best), "quickest": (kspace, quickest), "quickest, on all rows": (case.kspace, quickest)}
    runs = {name: bart.run(*way, processes=options.cores) for name, way in ways.items()}
    rows = [[f"BART, {goal}", f"{case.psnr(each.image):.2f}", f"{each.seconds:.1f}"] for goal, each in runs.items()]
    alone = Case(case.kspace[middle], case.mask, case.target[middle])
    count = fewest_iterations(alone, alone.psnr(runs["best"].image[middle]))
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.output or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        case.write(folder / "volume.h5")
        words = [
            f"input={folder / 'volume.h5'}",
            f"output={folder / 'out'}",
            f"threads={options.cores}",
            "figures=false",
        ]
        for own in [*([f"iterations={count}"] if count else []), "model=classical", "model=pretrained"]:
            seconds = float(
                np.median([run(ROOT / "eval.py", *words, own)[0] for _ in range(1 if options.quick else 3)])
            )
            with h5py.File(folder / "out/volume.h5") as file:
                psnr = case.psnr(file["reconstruction"][:])
            rows.append(
                [
                    f"`{own}`",
                    f"{psnr:.2f}",
                    f"{seconds:.1f}",
                    *(f"{each.seconds / seconds:.1f}" for each in runs.values()),
                ]
            )
    header = ["", "PSNR, dB", "Seconds", *(f"Sooner than BART's {name}" for name in runs)]
    print_table(header, (row + [""] * (len(header) - len(row)) for row in rows))


if __name__ == "__main__":
    main()
