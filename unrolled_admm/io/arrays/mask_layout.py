"""Fit the stored values of a mask to the k-space that it is for."""

from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError


def fit_mask(path: Path, values: np.ndarray, shape: tuple[int, int], slices: int | None) -> np.ndarray:
    """A boolean array (1 or S, 1 or H, W) of two-valued `values`. With `slices=None`, any S is accepted."""
    mask = _arrange(path, _binary(path, values), shape, slices)
    for axis in (0, 1):
        # Whole columns let the solver use 1-D transforms.
        if (mask == mask.take([0], axis)).all():
            mask = mask.take([0], axis)
    if slices is not None and len(mask) not in (1, slices):
        raise InputError(f"{path}: holds {len(mask)} masks (shape {values.shape}), but the scan has {slices} slices")
    empty = np.flatnonzero(~mask.any(axis=(1, 2)))
    if empty.size:
        raise InputError(f"{path}: the mask is empty" + (f" for slice {empty[0]}" if len(mask) > 1 else ""))
    return np.ascontiguousarray(mask)


def _binary(path: Path, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the mask holds NaN or Inf")
    mask = values != 0
    kept = values[mask]
    if kept.size and not (kept[0].real > 0 and kept[0].imag == 0 and (kept == kept[0]).all()):
        raise InputError(f"{path}: a mask holds 0 and one positive value, such as 1 or 255; this array holds others")
    return mask


def _arrange(path: Path, mask: np.ndarray, shape: tuple[int, int], slices: int | None) -> np.ndarray:
    height, width = shape
    long = mask.squeeze()
    if mask.size and long.shape in ((width,), shape):
        return long.reshape(1, -1, width)
    if mask.size and long.ndim == 3 and long.shape[1:] == shape:
        return long
    if mask.size and long.ndim == 3 and long.shape[:2] == shape:
        return np.moveaxis(long, 2, 0)
    if mask.size and long.ndim == 2 and long.shape[1] == width and (len(long) == slices or mask.shape[-2] == 1):
        return long[:, None]
    hint = "; it seems to be transposed" if long.shape in ((height,), (width, height)) else ""
    raise InputError(
        f"{path}: a mask of shape {mask.shape} does not fit k-space of {height}×{width}: "
        f"it must be ({width},), ({height}, {width}) or one of those per slice{hint}"
    )
