"""Trajectories, time series and a volume: `classical` and `pretrained` beside BART, on one thread, maps included.

BART runs with the quickest of its tuned settings that stays within about 0.1 dB of its best. Times are CPU time.
Each score is the PSNR in the object, and the false detail.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.beyond_cases import ECHOES, IN_COILS, NAMES, SECOND_VOLUME, SERIES, VOLUME, WITH_PHASE, Case, load_case
from benchmarks.common import hardware, make_parser, print_table
from benchmarks.peers.bart import Setting
from benchmarks.peers.bart_beyond import SETTINGS_FILE, Files
from unrolled_admm import reconstruct

METHODS = ("BART", "classical", "pretrained", "by_plane")
UNSCORED = "chest_spiral/1"
ALL = (*NAMES, WITH_PHASE, *IN_COILS, *ECHOES, SECOND_VOLUME, UNSCORED)
_TUNED_ON = "brain_8coil/34"  # for the scan that has no reference to tune on


def timed(case: Case, **options: Any) -> tuple[np.ndarray, float]:
    """The kernels are compiled first, in a run of one iteration. A volume takes so long that their share is small.

    A trajectory takes so little time that one pause would show, so it gets the median of three runs.
    """
    if "d" not in case.arguments.get("axes", ""):
        reconstruct(case.kspace, **case.arguments, **options, iterations=1)
    seconds = []
    for _ in range(3 if "trajectory" in case.arguments else 1):
        start = time.process_time()
        image = reconstruct(case.kspace, **case.arguments, **options).image
        seconds.append(time.process_time() - start)
    return image, float(np.median(seconds))


def draw(case: Case, images: dict[str, np.ndarray], folder: Path) -> None:
    """The middle plane of each image, above five times its error."""
    if case.target is None:
        shown = {name: np.abs(image) / np.percentile(np.abs(image), 99.5) for name, image in images.items()}
    else:
        white = np.percentile(case.target, 99.5)
        shown = {"Reference": case.target / white} | {name: case.fitted(each) / white for name, each in images.items()}
    planes = {name: image[len(image) // 2] if image.ndim == 3 else image for name, image in shown.items()}
    figure = Figure(figsize=(4 * len(planes), 4 if case.target is None else 8), layout="constrained")
    rows = figure.subplots(1 if case.target is None else 2, len(planes), squeeze=False)
    for column, (name, plane) in zip(rows.T, planes.items(), strict=True):
        column[0].set_title(f"{case.name}: {name}")
        for axes, values in zip(column, (plane, 5 * np.abs(plane - planes.get("Reference", 0))), strict=False):
            axes.imshow(values, cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{case.name.replace('/', '_')}.png", dpi=90)


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--cases", nargs="+", choices=ALL, default=ALL)
    parser.add_argument("--pictures", type=Path, help="a folder for each case's images and errors")
    options = parser.parse_args()
    stored = json.loads(SETTINGS_FILE.read_text())
    quality_rows, time_rows = [], []
    torch.set_num_threads(1)
    print(hardware(), end="\n\n")
    for name in options.cases[: 1 if options.quick else None]:
        case, images, seconds = load_case(options.data, name), {}, {}
        if name in (*NAMES, UNSCORED):
            theirs = Files(case).run(Setting(**stored.get(name, stored[_TUNED_ON])["quickest"]["setting"]))
            images["BART"], seconds["BART"] = theirs.image, theirs.seconds
        for model in ("classical",) if name == VOLUME else ("classical", "pretrained"):  # it was trained on that head
            images[model], seconds[model] = timed(case, model=model)
        if name in (*SERIES[::2], VOLUME):
            images["by_plane"] = reconstruct(case.kspace, **case.arguments, by_plane=True).image
        if options.pictures:
            draw(case, images, options.pictures)
        if case.target is not None:
            scores = {key: f"{case.psnr(image):.2f} / {case.false_detail(image):.2f}" for key, image in images.items()}
            best = f"{stored[name]['best']['tuning_psnr']:.2f}" if name in stored else ""
            quality_rows.append([f"`{name}`", best, *(scores.get(key, "") for key in METHODS)])
            times = [f"{seconds[key]:.2f}" if key in seconds else "–" for key in METHODS[:3]]
            ratio = f"{seconds['BART'] / seconds['classical']:.1f}" if "BART" in seconds else "–"
            time_rows.append([f"`{name}`", *times, ratio])
    print_table(["Case", "BART, best", "BART, quickest", *METHODS[1:]], quality_rows)
    print_table(["Case", *(f"{name}, s" for name in METHODS[:3]), "Speed-up of classical"], time_rows)


if __name__ == "__main__":
    main()
