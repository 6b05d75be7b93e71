"""Finding and checking a data set before training starts."""

from collections.abc import Sequence
from pathlib import Path

from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.data.datasets import Volume
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, find_scans, open_scan


def split_folder(root: Path, split: str) -> Path:
    """ROOT/train, or fastMRI's ROOT/singlecoil_train and the like."""
    if not root.is_dir():
        raise InputError(f"data.root={root}: no such folder")
    if (root / split).is_dir():
        return root / split
    found = sorted(path for path in root.glob(f"*coil_{split}") if path.is_dir())
    if len(found) != 1:
        cause = f"both {found[0].name} and {found[1].name}" if found else f"no {split}, singlecoil_{split} or the like"
        raise InputError(f"data.root={root}: needs one folder for {split}, and holds {cause}")
    return found[0]


def open_volumes(folder: Path, variants: Sequence[AcquisitionConfig], read: ReadOptions) -> list[Volume]:
    """Every scan in the folder under each mask. Each slice is read once, so that damage is named now."""
    volumes: list[Volume] = []
    for path in find_scans(folder).scans:
        scan = open_scan(path, read)
        volume = [Acquisition(scan, variant) for variant in variants]
        if not volume[0].reference.exists:
            raise InputError(f"{path}: has no target to train on: it stores no reference and is not fully sampled")
        for index in range(scan.shape[0]):
            volume[0].reference.read(index, index + 1, scan.read_kspace(index, index + 1))
        for acquisition in volume:
            acquisition.read(scan.shape[0] // 2, scan.shape[0] // 2 + 1)
        volumes.append(volume)
    return volumes
