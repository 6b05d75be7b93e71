"""The checks of a scan's values, at the door of `reconstruct`."""

from typing import Any

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.shapes import Arrays, as_tensor, fit_scan
from unrolled_admm.operators.arithmetic import as_real


def checked_scan(kspace: Any, mask: Any, maps: Any) -> Arrays:
    """`fit_scan` for finite arrays, a mask that keeps something of each slice, and maps that are not all zero."""
    named = {"k-space": kspace, "the mask": mask, "the array of coil maps": maps}
    arrays = fit_scan(*(None if values is None else _finite(values, name) for name, values in named.items()))
    if mask is not None and not (filled := arrays.mask.flatten(1).any(1)).all():
        raise InputError("the mask is empty" + (f" on slice {int((~filled).nonzero()[0])}" if filled.any() else ""))
    if arrays.maps is not None and not arrays.maps.any() and arrays.kspace.any():
        raise InputError("the coil maps are zero everywhere")
    return arrays._replace(mask=as_lines(arrays.mask))


def checked_reference(reference: Any, kspace: Tensor) -> Tensor:
    """(S, H, W), in the precision and on the device of k-space (S, C, H, W)."""
    values, shape = _finite(reference, "the reference"), (len(kspace), *kspace.shape[2:])
    if (values[None] if values.ndim == 2 else values).shape != shape:
        raise InputError(f"the reference's shape {tuple(values.shape)} is not that of the image, {shape}")
    return values.reshape(shape).to((kspace if values.is_complex() else kspace.real).dtype).to(kspace.device)


def _finite(array: Any, name: str) -> Tensor:
    values = as_tensor(array, name).detach()
    inexact = values.is_floating_point() or values.is_complex()
    # NaN and Inf both reach the extremes, which cost less than a test of every entry.
    if inexact and not torch.stack(torch.aminmax(as_real(values))).isfinite().all():
        raise InputError(f"{name} holds NaN or Inf, first at index {tuple((~values.isfinite()).nonzero()[0].tolist())}")
    return values
