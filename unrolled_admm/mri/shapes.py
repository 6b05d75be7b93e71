"""The checks at the door of `reconstruct`, which leave every array in one layout."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.operators.arithmetic import as_real


def _tensor(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc" or array.dtype in (np.longdouble, np.clongdouble):
            raise InputError(f"{name} must hold numbers of at most double precision, not {array.dtype}")
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if values.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(values.shape)}")
    values = values.detach()
    inexact = values.is_floating_point() or values.is_complex()
    # NaN and Inf both reach the extremes, which cost less than a test of every entry.
    if inexact and not torch.stack(torch.aminmax(as_real(values))).isfinite().all():
        raise InputError(f"{name} holds NaN or Inf, first at index {tuple((~values.isfinite()).nonzero()[0].tolist())}")
    return values


def checked_kspace(kspace: Any) -> Tensor:
    """Complex (S, C, H, W)."""
    values = _tensor(kspace, "k-space")
    if values.ndim not in (2, 3, 4):
        raise InputError(f"k-space must be (H, W), (S, H, W) or (S, C, H, W), not {tuple(values.shape)}")
    values = values.to(torch.complex128 if values.dtype in (torch.float64, torch.complex128) else torch.complex64)
    return values if values.ndim == 4 else values.reshape(-1, 1, *values.shape[-2:])


def checked_mask(mask: Any, kspace: Tensor) -> Tensor:
    """Boolean (S, H or 1, W). Without a mask, the non-zero samples."""
    if mask is None:
        return (kspace != 0).any(1)
    slices, _, height, width = kspace.shape
    values = _tensor(mask, "the mask").to(kspace.device) != 0
    given = tuple(values.shape)
    if values.ndim == 4 and given[1] == 1:
        values = values[:, 0]
    elif given == (slices, width) and slices != height:
        values = values[:, None]
    values = values.reshape(*[1] * (3 - values.ndim), *values.shape)
    if values.ndim != 3 or any(
        n not in (1, full) for n, full in zip(values.shape, (slices, height, width), strict=True)
    ):
        raise InputError(
            f"the mask's shape {given} does not fit {slices} slice(s) of {height} × {width}: "
            f"give ({width},), ({height}, {width}) or ({slices}, {height}, {width})"
        )
    if not (filled := values.flatten(1).any(1)).all():
        raise InputError("the mask is empty" + (f" on slice {int((~filled).nonzero()[0])}" if filled.any() else ""))
    return values.expand(slices, -1, width)


def checked_maps(maps: Any, kspace: Tensor) -> Tensor:
    """Like k-space."""
    values = _tensor(maps, "the array of coil maps").to(kspace)
    if values.shape not in (kspace.shape, kspace.shape[1:], (1, *kspace.shape[1:])):
        raise InputError(f"the coil maps' shape {tuple(values.shape)} does not fit k-space of {tuple(kspace.shape)}")
    if not values.any() and kspace.any():
        raise InputError("the coil maps are zero everywhere")
    return values.expand_as(kspace)


def checked_reference(reference: Any, kspace: Tensor) -> Tensor:
    """(S, H, W), in the precision of k-space."""
    values, shape = _tensor(reference, "the reference"), (len(kspace), *kspace.shape[2:])
    if (values[None] if values.ndim == 2 else values).shape != shape:
        raise InputError(f"the reference's shape {tuple(values.shape)} is not that of the image, {shape}")
    return values.reshape(shape).to(kspace if values.is_complex() else kspace.real)
