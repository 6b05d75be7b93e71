"""fastMRI's prostate T2 files: `kspace` is (averages, S, C, H, W), and the averages hold alternate lines."""

from dataclasses import replace
from functools import partial

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stack import Stack
from unrolled_admm.io.arrays.stored import StoredArray
from unrolled_admm.io.scan import Scan, SliceReader
from unrolled_admm.io.stacking import SLICE, read_shared, share


def as_published(scan: Scan, kspace: StoredArray, calibration: StoredArray, *, merge: bool) -> Scan:
    """`scan` on the grid of the published target: square, and upside down. `merge` joins the averages."""
    averages, slices, coils, height, width = kspace.shape
    if len(calibration.shape) != 4 or calibration.shape[:3] != (slices, coils, height) or calibration.shape[3] > width:
        raise InputError(f"{scan.path}: calibration_data {calibration.shape} do not fit kspace {kspace.shape}")
    side, total = max(height, width), slices if merge else averages * slices
    stacking = (("average", total // slices), (SLICE, slices))
    sources = share(slices, total, stacking, per_slice=True)
    assert sources is not None
    left = side // 2 - width // 2
    how = "merged (read.axes=sschw keeps them apart)" if merge else "as slices"
    return replace(
        scan,
        shape=(total, coils, height, side),
        data_reader=partial(_on_grid, partial(_merged, kspace) if merge else scan.data_reader, side),
        calibration_reader=partial(_on_grid, partial(read_shared, Stack(calibration, "schw"), sources), side),
        padding=(left, left + width) if side > width else None,
        notes=(*scan.notes, f"prostate layout: {averages} averages {how}, zero-filled and flipped like the target"),
        stacking=stacking,
    )


def _merged(kspace: StoredArray, start: int, stop: int) -> np.ndarray:
    """Each line is divided by the number of averages that hold it."""
    total, counts = 0, 0
    for average in range(kspace.shape[0]):
        part = kspace.read((slice(average, average + 1), slice(start, stop), *[slice(None)] * 3))[0]
        total, counts = total + part, counts + (part != 0).any(axis=(1, 2), keepdims=True).astype(np.float32)
    return total / np.maximum(counts, 1)


def _on_grid(reader: SliceReader, width: int, start: int, stop: int) -> np.ndarray:
    """Zero-fill to `width` columns, and reverse the image's rows without leaving k-space, so that zeros stay zeros."""
    kspace = reader(start, stop)[:, :, ::-1]
    height, left = kspace.shape[2], width // 2 - kspace.shape[3] // 2
    if height % 2 == 0:  # Then the middle of the rows lies half a pixel from the origin.
        ramp = np.exp(2j * np.pi * (np.arange(height) - height // 2) / height).astype(np.complex64)
        kspace = np.roll(kspace, 1, axis=2) * ramp[:, None]
    return np.pad(kspace, [(0, 0), (0, 0), (0, 0), (left, width - left - kspace.shape[3])])
