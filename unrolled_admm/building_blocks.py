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
from unrolled_admm.mri.delays import corrected
from unrolled_admm.mri.sampling import masks, trajectories
from unrolled_admm.mri.shapes import as_tensor
from unrolled_admm.operators import Operator
from unrolled_admm.operators.arithmetic import in_precision, real_dtype
from unrolled_admm.operators.guarded import TOLERANCE, Guarded, applied
from unrolled_admm.options import MapSets, check_map_sets, check_number, from_keys, refuse_unknown
from unrolled_admm.report.metrics import score

Array = TypeVar("Array", np.ndarray, Tensor)


def fft2c(image: Array) -> Array:
    """The centred orthonormal FFT over the last two axes, as in fastMRI."""
    return _on_planes(fft.fft2c, image, "the image")


def ifft2c(kspace: Array) -> Array:
    """The inverse of `fft2c`."""
    return _on_planes(fft.ifft2c, kspace, "k-space")


def coil_maps(
    kspace: Array, mask: np.ndarray | Tensor | None = None, *, map_sets: MapSets = "auto", **geometry: Any
) -> Array:
    """The maps that `reconstruct` estimates. `geometry` is for its `axes`, `trajectory` and `shape`.

    They are (S, C, H, W), or (S, 2, C, H, W) if any slice has two sets. A set that a slice does not have is zero.
    Those of volumes end in (D, H, W).
    """
    check_map_sets(map_sets)
    scan, _ = checked_scan(kspace, mask, None, **geometry)
    if (maps := policy.with_maps(corrected(scan, "auto"), map_sets).maps) is None:
        raise InputError(f"coil maps need k-space (S, C, H, W) of several coils, not {tuple(np.shape(kspace))}")
    depth = scan.geometry.depth
    return _like(kspace, maps.unflatten(0, (-1, depth)).movedim(1, -3) if depth > 1 else maps)


def make_trajectory(kind: str, shape: Sequence[int], *, frames: int | None = None, **keys: Any) -> np.ndarray:
    """Points (readouts, samples, 2), or so many `frames` of them. `kind` and `keys` are `trajectory=` and its keys."""
    check_number("frames", frames, at_least=1, whole=True, optional=True)
    config = from_keys(trajectories.TrajectoryConfig, {"kind": kind, **keys}, "trajectory.")
    points = trajectories.make_trajectory(config, _sides(shape), frames or 1)
    return points if frames else points[0]


def make_mask(
    kind: str, shape: Sequence[int], *, seed: str | int = 0, frames: int | None = None, **keys: Any
) -> np.ndarray:
    """A centred boolean mask (H, W), or one for each of `frames`. `kind` and `keys` are `mask=` and `mask.*`.

    With a file's name as the `seed`, it is the mask that the commands give that file.
    """
    refuse_unknown(keys, (item.name for item in fields(masks.MaskConfig)), what="mask option")
    check_number("frames", frames, at_least=1, whole=True, optional=True)
    sides = _sides(shape)
    if not isinstance(seed, str):
        seed = int(seed) if isinstance(seed, np.integer) else seed
        check_number("seed", seed, at_least=0, at_most=2**32 - 1, whole=True)
    drawn = masks.make_masks(masks.MaskConfig(kind, **keys), sides, seed, frames or 1)
    return np.broadcast_to(drawn if frames else drawn[0], (frames, *sides) if frames else sides).copy()


def image_metrics(image: np.ndarray | Tensor, reference: np.ndarray | Tensor) -> dict[str, float]:
    """The metrics of eval.py, on the magnitudes of one image (H, W) or one volume (S, H, W)."""
    found, wanted = as_tensor(image, "the image"), as_tensor(reference, "the reference")
    if min(found.ndim, wanted.ndim) < 2 or found.shape[-2:] != wanted.shape[-2:] or found.numel() != wanted.numel():
        raise InputError(f"the image's shape {tuple(found.shape)} is not the reference's, {tuple(wanted.shape)}")
    return score(*map(_inexact, (found, wanted)))


def check_adjoint(operator: Operator, image: np.ndarray | Tensor, *, tolerance: float = TOLERANCE) -> float:
    """The relative error of the operator's adjoint, on random arrays with the shape and precision of `image`.

    Raises:
        InputError: if the error is above the tolerance.
    """
    check_number("tolerance", tolerance, at_least=0)
    return _guarded(operator, image).check_adjoint(tolerance)


def operator_norm(operator: Operator, image: np.ndarray | Tensor) -> float:
    """An upper bound on the operator's norm for images like this one. It is at most 9 % too high."""
    guarded = _guarded(operator, image)
    guarded.check_adjoint()
    return float(guarded.squared_norms()[1][0]) ** 0.5


@torch.no_grad()
def _guarded(operator: Operator, image: np.ndarray | Tensor) -> Guarded:
    """A real image also stands for complex ones, if the adjoint gives those."""
    like = _inexact(as_tensor(image, "the image"))
    data = applied(operator, "forward", like.clone())
    if applied(operator, "adjoint", data.clone()).is_complex():
        like = like + 0j
    return Guarded(operator, like, in_precision(data, real_dtype(like)))


def _sides(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape={shape!r} must be (H, W)")
    height, width = (int(side) if isinstance(side, np.integer) else side for side in shape)
    for side in (height, width):
        check_number("a side in shape", side, at_least=1, whole=True)
    return height, width


def _on_planes(transform: Callable[[Tensor], Tensor], values: Array, name: str) -> Array:
    planes = as_tensor(values, name)
    if planes.ndim < 2:
        raise InputError(f"{name} must have the axes H and W, not the shape {tuple(planes.shape)}")
    return _like(values, transform(_inexact(planes)))


def _inexact(values: Tensor) -> Tensor:
    return values if values.is_complex() or values.dtype == torch.float64 else values.float()


def _like(given: Any, result: Tensor) -> Any:
    return result if isinstance(given, Tensor) else result.numpy()
