"""Trajectories, time series and a volume: `classical` and `pretrained` beside BART, on one thread, maps included.

BART runs with the quickest of its tuned settings that stays within about 0.1 dB of its best. Times are CPU time.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.beyond_cases import NAMES, SERIES, TRAJECTORIES, VOLUME, Case, load_case
from benchmarks.common import hardware, make_parser, print_table
from benchmarks.peers.bart import Setting
from benchmarks.peers.bart_beyond import SETTINGS_FILE, Files
from unrolled_admm import reconstruct

UNSCORED = "chest_spiral/1"
_TUNED_ON = "brain_8coil/34"  # for the scan that has no reference to tune on


def timed(case: Case, **options: Any) -> tuple[np.ndarray, float]:
    """The kernels are compiled first, in a run of one iteration. A volume takes so long that their share is small."""
    if case.name != VOLUME:
        reconstruct(case.kspace, **case.arguments, **options, iterations=1)
    start = time.process_time()
    image = reconstruct(case.kspace, **case.arguments, **options).image
    return image, time.process_time() - start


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
    parser.add_argument("--cases", nargs="+", choices=(*NAMES, UNSCORED), default=(*NAMES, UNSCORED))
    parser.add_argument("--pictures", type=Path, help="a folder for each case's images and errors")
    options, stored, rows = parser.parse_args(), json.loads(SETTINGS_FILE.read_text()), []
    torch.set_num_threads(1)
    print(hardware(), end="\n\n")
    for name in options.cases[: 1 if options.quick else None]:
        case, tuned = load_case(options.data, name), stored.get(name, stored[_TUNED_ON])
        theirs = Files(case).run(Setting(**tuned["quickest"]["setting"]))
        images = {"BART": theirs.image}
        images["classical"], seconds = timed(case)
        if name in (*TRAJECTORIES, UNSCORED):  # the weights were trained on the volume, and know nothing of time
            images["pretrained"] = reconstruct(case.kspace, **case.arguments, model="pretrained").image
        if name in (*SERIES[::2], VOLUME):
            images["by_plane"], apart = timed(case, by_plane=True)
        if options.pictures:
            draw(case, images, options.pictures)
        if case.target is not None:
            psnr = {key: f"{case.psnr(image):.2f}" for key, image in images.items()}
            by_plane = f"{psnr['by_plane']} in {apart:.1f} s" if "by_plane" in psnr else ""
            scores = [f"{tuned['best']['tuning_psnr']:.2f}", psnr["classical"], psnr.get("pretrained", ""), by_plane]
            rows.append(
                [f"`{name}`", *scores, f"{theirs.seconds:.2f}", f"{seconds:.2f}", f"{theirs.seconds / seconds:.1f}"]
            )
    header = [
        "Case",
        "BART's best, dB",
        "`classical`",
        "`pretrained`",
        "`by_plane`",
        "BART, s",
        "`classical`, s",
        "Ratio",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
