"""The parts of a reconstruction that are useful on their own. Each returns the array type that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri import fft
from unrolled_admm.mri.checks import checked_scan
from unrolled_admm.mri.coils import policy
from unrolled_admm.mri.sampling import masks
from unrolled_admm.mri.shapes import as_tensor
from unrolled_admm.options import MapSets, check_map_sets, check_number, refuse_unknown
from unrolled_admm.report.metrics import score

Array = TypeVar("Array", np.ndarray, Tensor)


def fft2c(image: Array) -> Array:
    """The centred orthonormal FFT over the last two axes, as in fastMRI."""
    return _on_planes(fft.fft2c, image, "the image")


def ifft2c(kspace: Array) -> Array:
    """The inverse of `fft2c`."""
    return _on_planes(fft.ifft2c, kspace, "k-space")


def coil_maps(kspace: Array, mask: np.ndarray | Tensor | None = None, *, map_sets: MapSets = "auto") -> Array:
    """The maps that `reconstruct` estimates by ESPIRiT for k-space (S, C, H, W).

    They are (S, C, H, W), or (S, 2, C, H, W) if any slice has two sets. A set that a slice does not have is zero.
    """
    check_map_sets(map_sets)
    scan = checked_scan(kspace, mask, None)
    if (maps := policy.coil_maps(scan.kspace, scan.mask, map_sets)) is None:
        raise InputError(f"coil maps need k-space (S, C, H, W) of several coils, not {tuple(np.shape(kspace))}")
    return _like(kspace, maps)


def make_mask(kind: str, shape: Sequence[int], *, seed: str | int = 0, **keys: Any) -> np.ndarray:
    """A centred boolean mask (H, W). `kind` and `keys` are the commands' `mask=` and `mask.*`.

    With a file's name as the `seed`, it is the mask that the commands give that file.
    """
    refuse_unknown(keys, (item.name for item in fields(masks.MaskConfig)), what="mask option")
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape={shape!r} must be (H, W)")
    sides = [int(side) if isinstance(side, np.integer) else side for side in shape]
    for side in sides:
        check_number("a side of the mask", side, at_least=1, whole=True)
    if not isinstance(seed, str):
        seed = int(seed) if isinstance(seed, np.integer) else seed
        check_number("seed", seed, at_least=0, at_most=2**32 - 1, whole=True)
    return np.broadcast_to(masks.make_mask(masks.MaskConfig(kind, **keys), (sides[0], sides[1]), seed), sides).copy()


def image_metrics(image: np.ndarray | Tensor, reference: np.ndarray | Tensor) -> dict[str, float]:
    """The metrics of eval.py, on the magnitudes of one image (H, W) or one volume (S, H, W)."""
    found, wanted = as_tensor(image, "the image"), as_tensor(reference, "the reference")
    if min(found.ndim, wanted.ndim) < 2 or found.shape[-2:] != wanted.shape[-2:] or found.numel() != wanted.numel():
        raise InputError(f"the image's shape {tuple(found.shape)} is not the reference's, {tuple(wanted.shape)}")
    return score(*map(_inexact, (found, wanted)))


def _on_planes(transform: Callable[[Tensor], Tensor], values: Array, name: str) -> Array:
    planes = as_tensor(values, name)
    if planes.ndim < 2:
        raise InputError(f"{name} must have the axes H and W, not the shape {tuple(planes.shape)}")
    return _like(values, transform(_inexact(planes)))


def _inexact(values: Tensor) -> Tensor:
    return values if values.is_complex() or values.dtype == torch.float64 else values.float()


def _like(given: Any, result: Tensor) -> Any:
    return result if isinstance(given, Tensor) else result.numpy()
