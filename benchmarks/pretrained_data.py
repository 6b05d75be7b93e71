"""Write the data set on which the shipped weights are trained: generated, MIT and BSD-3 images only.

Needs the `chest` folder in --data, and Debian's mricron-data.
"""

from pathlib import Path

import nibabel
import numpy as np
import torch
from torch.nn.functional import pad

from benchmarks.common import make_parser
from unrolled_admm.data.phantoms import random_phantom, write_volume
from unrolled_admm.io import open_scan

#: Every n-th slice along each axis is taken.
TEMPLATES = {"ch2": 3, "ch2better": 12, "inia19-t1-brain": 14}
SIDE = 224


def template_slices(path: Path, spacing: int) -> list[torch.Tensor]:
    """For each axis, the slices that are not mostly air, padded to at least SIDE × SIDE."""
    volume = torch.from_numpy(np.asarray(nibabel.load(path).dataobj, np.float32))
    stacks = []
    for axis in range(3):
        images = volume.movedim(axis, 0)[::spacing]
        images = images[(images > 0).float().mean((1, 2)) > 0.25]
        rows, columns = (max(0, SIDE - n) for n in images.shape[1:])
        stacks.append(pad(images, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2)))
    return stacks


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--templates", type=Path, default=Path("/usr/share/mricron/templates"))
    parser.add_argument("--output", type=Path, required=True)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    chest = [open_scan(path).read_target() for path in sorted((options.data / "chest").glob("*.mat"))]
    volumes = {
        "chest": torch.from_numpy(np.concatenate(chest)),
        "phantoms": torch.stack([random_phantom(rng, SIDE) for _ in range(12 if options.quick else 180)]),
    }
    for name, spacing in TEMPLATES.items():
        stacks = template_slices(options.templates / f"{name}.nii.gz", spacing)
        volumes |= {f"{name}_{axis}": images for axis, images in enumerate(stacks)}
    for name, images in volumes.items():
        held_out = torch.arange(len(images)) % 25 == 12
        write_volume(options.output / "train" / f"{name}.h5", images[~held_out])
        if held_out.any():
            write_volume(options.output / "val" / f"{name}.h5", images[held_out])
        print(f"{name}: {len(images)} slices, {int(held_out.sum())} of them for validation")


if __name__ == "__main__":
    main()
