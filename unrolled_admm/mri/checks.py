"""The checks of a scan's values, at the door of `reconstruct`."""

from typing import Any

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.axes import fit_any
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.shapes import as_tensor
from unrolled_admm.operators.arithmetic import as_real


def checked_scan(kspace: Any, mask: Any, maps: Any, **geometry: Any) -> tuple[Arrays, tuple[int, ...]]:
    """`fit_any` for finite arrays, a mask that keeps something of each problem, and maps that are not all zero."""
    named = {"k-space": kspace, "the mask": mask, "the array of coil maps": maps}
    kspace, mask, maps = (None if values is None else _finite(values, name) for name, values in named.items())
    scan, outer = fit_any(kspace, mask, maps, **geometry)
    if mask is not None and not (filled := scan.mask.reshape(min(len(scan.mask), scan.count), -1).any(1)).all():
        raise InputError("the mask is empty" + (f" on slice {int((~filled).nonzero()[0])}" if filled.any() else ""))
    if scan.maps is not None and not scan.maps.any() and scan.kspace.any():
        raise InputError("the coil maps are zero everywhere")
    return scan._replace(mask=as_lines(scan.mask)), outer


def checked_reference(reference: Any, scan: Arrays, outer: tuple[int, ...]) -> Tensor:
    """The planes of an image with these `outer` axes, in the precision and on the device of k-space."""
    values, shape, kspace = _finite(reference, "the reference"), (*outer, *scan.plane), scan.kspace
    if values.shape[-2:] != scan.plane or [n for n in values.shape[:-2] if n > 1] != [n for n in outer if n > 1]:
        raise InputError(f"the reference's shape {tuple(values.shape)} is not that of the image, {shape}")
    return values.reshape(-1, *scan.plane).to((kspace if values.is_complex() else kspace.real).dtype).to(kspace.device)


def _finite(array: Any, name: str) -> Tensor:
    values = as_tensor(array, name).detach()
    inexact = values.is_floating_point() or values.is_complex()
    # NaN and Inf both reach the extremes, which cost less than a test of every entry.
    if inexact and not torch.stack(torch.aminmax(as_real(values))).isfinite().all():
        raise InputError(f"{name} holds NaN or Inf, first at index {tuple((~values.isfinite()).nonzero()[0].tolist())}")
    return values
