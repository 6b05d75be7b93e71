"""Fit the stored values of a mask to the k-space that it is for."""

from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.stacking import DEPTH, Stacking, share
from unrolled_admm.mri.sampling.layout import as_lines, fit_mask


def stored_masks(path: Path, values: np.ndarray, shape: tuple[int, int], slices: int | None) -> np.ndarray:
    """The masks in two-valued `values`: boolean (n, 1 or H, W). `slices` only tells (S, W) from a misfit."""
    mask = _binary(path, values)
    long = mask.squeeze()
    if long.ndim == 3 and long.shape[1:] != shape and long.shape[:2] == shape:  # MATLAB's (H, W, S)
        long = np.moveaxis(long, 2, 0)
    elif long.ndim == 2 and long.shape != shape and mask.shape[-2] == 1:
        long = long[:, None]
    try:
        mask = fit_mask(long, slices if long.ndim == 2 else None, shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    # Whole columns let the solver use 1-D transforms.
    return as_lines(np.broadcast_to(mask, (*mask.shape[:2], shape[1])))


def for_slices(path: Path, masks: np.ndarray, slices: int | None, stacking: Stacking | None) -> np.ndarray:
    """`masks` as (1 or S, 1 or H, W). The mask of a frame serves all its slices. With `slices=None`, any S fits."""
    if (masks == masks[:1]).all():
        masks = masks[:1]
    empty = np.flatnonzero(~masks.any(axis=(1, 2)))
    if empty.size and (DEPTH not in dict(stacking or ()) or empty.size == len(masks)):  # a partition may be left out
        raise InputError(f"{path}: the mask is empty" + (f" for slice {empty[0]}" if len(masks) > 1 else ""))
    if slices is None or len(masks) == 1:
        return masks.copy()
    sources = share(len(masks), slices, stacking, per_slice=False)
    if sources is None:
        raise InputError(f"{path}: holds {len(masks)} masks, but the scan has {slices} slices")
    return masks[sources]


def _binary(path: Path, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the mask holds NaN or Inf")
    mask = values != 0
    kept = values[mask]
    if kept.size and not (kept[0].real > 0 and kept[0].imag == 0 and (kept == kept[0]).all()):
        raise InputError(f"{path}: a mask holds 0 and one positive value, such as 1 or 255; this array holds others")
    return mask
