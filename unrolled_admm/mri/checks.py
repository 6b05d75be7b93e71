"""The checks of a scan's values, at the door of `reconstruct`."""

from typing import Any

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.acquired import readout_samples
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.shapes import as_tensor, fit_maps, fit_scan
from unrolled_admm.mri.soft_masks import warn_of_weights
from unrolled_admm.operators.arithmetic import as_real


def checked_scan(kspace: Any, mask: Any, maps: Any, **geometry: Any) -> tuple[Arrays, dict[str, int]]:
    """`fit_scan` for finite arrays, a mask that keeps something of each problem, and maps that are not all zero."""
    named = {"k-space": kspace, "the mask": mask, "the array of coil maps": maps}
    kspace, mask, maps = (None if values is None else finite(values, name) for name, values in named.items())
    scan, outer = fit_scan(kspace, mask, maps, **geometry)
    if mask is not None:
        warn_of_weights(mask)
    if scan.geometry.trajectory is not None:
        frames = scan.geometry.frames
        acquired = readout_samples(scan.kspace, frames, scan.geometry.measured_planes // frames)
        scan = scan if acquired.all() else scan._replace(mask=scan.mask & acquired)
    if mask is not None and not (filled := scan.mask.reshape(min(len(scan.mask), scan.count), -1).any(1)).all():
        raise InputError("the mask is empty" + (f" on slice {int((~filled).nonzero()[0])}" if filled.any() else ""))
    if scan.maps is not None and not scan.maps.any() and scan.kspace.any():
        raise InputError("the coil maps are zero everywhere")
    return scan._replace(mask=as_lines(scan.mask)), outer


def checked_maps(maps: Any, problems: int, coils: int, volume: tuple[int, int, int]) -> Tensor:
    """`Arrays.maps` on the CPU and in single precision, for a file's problems of size (D, H, W)."""
    values = finite(maps, "the array of coil maps").cpu()
    if not values.any():
        raise InputError("the coil maps are zero everywhere")
    return fit_maps(values, problems, coils, volume if volume[0] > 1 else volume[1:]).to(torch.complex64)


def checked_reference(reference: Any, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The planes of an image of this shape, in the precision of k-space of this `dtype`."""
    values = finite(reference, "the reference")
    if values.shape[-2:] != shape[-2:] or [n for n in values.shape[:-2] if n > 1] != [n for n in shape[:-2] if n > 1]:
        raise InputError(f"the reference's shape {tuple(values.shape)} is not that of the whole image, {shape}")
    return values.reshape(-1, *shape[-2:]).to(dtype if values.is_complex() else dtype.to_real())


def finite(array: Any, name: str) -> Tensor:
    """The array as a tensor, if it holds neither NaN nor Inf."""
    values = as_tensor(array, name).detach()
    inexact = values.is_floating_point() or values.is_complex()
    # NaN and Inf both reach the extremes, which cost less than a test of every entry.
    if inexact and not torch.stack(torch.aminmax(as_real(values))).isfinite().all():
        raise InputError(f"{name} holds NaN or Inf, first at index {tuple((~values.isfinite()).nonzero()[0].tolist())}")
    return values
