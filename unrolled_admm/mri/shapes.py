"""The shape rules for k-space, masks and coil maps, which `reconstruct`, `Network` and `Fourier` share.

They look at shapes and types only, so they cost a GPU no synchronisation.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.acquired import acquired_samples
from unrolled_admm.mri.sampling.layout import fit_mask


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor of an array that is not empty, without a copy where that can be."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc" or array.dtype in (np.longdouble, np.clongdouble):
            raise InputError(f"{name} must hold numbers of at most double precision, not {array.dtype}")
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if values.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(values.shape)}")
    return values


def fit_scan(kspace: Any, mask: Any, maps: Any) -> Arrays:
    """Without a mask, the acquired samples. The mask and the maps go to the device of k-space."""
    given = as_tensor(kspace, "k-space")
    data = as_complex(given)
    if data.ndim not in (2, 3, 4):
        raise InputError(
            f"k-space must be (H, W), (S, H, W) or (S, C, H, W), not {tuple(given.shape)}; others need axes"
        )
    paired = data.ndim < given.ndim
    data = data if data.ndim == 4 else data.reshape(-1, 1, *data.shape[-2:])
    slices, _, height, width = data.shape
    if mask is None:
        mask = acquired_samples(data.detach())
    else:
        mask = as_tensor(mask, "the mask").to(data.device) != 0
        if paired and mask.ndim > 2 and mask.shape[-1] == 1:  # then the mask, too, is as the fastmri package makes it
            mask = mask[..., 0]
        mask = fit_mask(mask, slices, (height, width)).expand(-1, -1, width)
    if maps is not None:
        maps = fit_maps(as_tensor(maps, "the array of coil maps"), tuple(data.shape)).to(data.dtype).to(data.device)
    return Arrays(data, mask, maps)


def fit_maps(maps: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """Maps as (S or 1, C, H, W) or (S or 1, sets, C, H, W), for k-space of `shape` (S, C, H, W) if that is known."""
    fitted = maps if shape and maps.shape[-2:] == shape[-2:] else as_complex(maps)
    fitted = fitted.reshape(*[1] * (4 - fitted.ndim), *fitted.shape)
    if maps.ndim < 2 or fitted.ndim > 5:
        raise InputError(f"coil maps must be (C, H, W), (S, C, H, W) or (S, sets, C, H, W), not {tuple(maps.shape)}")
    if shape and (len(fitted) not in (1, shape[0]) or fitted.shape[-3:] != shape[1:]):
        hint = "; one slice of several coils is (1, C, H, W)" if shape[1] == 1 < fitted.shape[-3] else ""
        raise InputError(f"the coil maps' shape {tuple(maps.shape)} does not fit k-space of {shape}{hint}")
    return fitted[:, 0] if fitted.ndim == 5 and fitted.shape[1] == 1 else fitted


def as_complex(values: Tensor, *, pairs: bool = True) -> Tensor:
    """With `pairs`, a real array whose last axis has length 2 holds real and imaginary parts, as in fastmri."""
    double = values.dtype in (torch.float64, torch.complex128)
    if pairs and not values.is_complex() and values.ndim > 2 and values.shape[-1] == 2:
        return torch.complex(*values.to(torch.float64 if double else torch.float32).unbind(-1))
    return values.to(torch.complex128 if double else torch.complex64)
