"""The shape rules for k-space with named `axes` or with a trajectory: series, volumes and non-Cartesian scans."""

import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.geometry import Arrays, Geometry, Trajectory
from unrolled_admm.mri.sampling.acquired import acquired_samples, nonzero_samples
from unrolled_admm.mri.sampling.reach import check_reach
from unrolled_admm.mri.shapes import as_complex, as_tensor, fit_scan

_ORDER = "stcdhw"


def fit_any(
    kspace: Any, mask: Any, maps: Any, axes: str | None = None, trajectory: Any = None, shape: Any = None
) -> tuple[Arrays, tuple[int, ...]]:
    """The scan, and the lengths of the image's axes before H and W."""
    if trajectory is None and shape is not None:
        raise InputError("shape is the image's size for a trajectory; Cartesian k-space has its own")
    given = as_tensor(kspace, "k-space")
    if axes is None and trajectory is None:
        scan = fit_scan(given, mask, maps)
        return scan, (len(scan.kspace),) if given.ndim - (scan.kspace.numel() < given.numel()) > 2 else ()
    data = as_complex(given, pairs=axes is None or given.ndim > len(axes))
    if axes is None and data.ndim not in (2, 3):
        raise InputError(f"with a trajectory, k-space is (C, readouts, samples); {tuple(given.shape)} needs axes")
    axes = _ORDER[2] * (data.ndim - 2) + "hw" if axes is None else axes
    if not (isinstance(axes, str) and re.fullmatch("s?t?c?d?hw", axes)):
        raise InputError(f"axes={axes!r}: must end in hw, after any of s, t, c and d in that order, such as 'tchw'")
    if len(axes) != data.ndim:
        raise InputError(f"axes={axes!r} names {len(axes)} axes, and k-space has the shape {tuple(given.shape)}")
    lengths = dict.fromkeys(_ORDER, 1) | dict(zip(axes, data.shape, strict=True))
    planes = data.reshape(*lengths.values()).transpose(2, 3).flatten(0, 2)
    outer = {letter: lengths[letter] for letter in "std" if letter in axes}
    geometry = Geometry(lengths["t"], lengths["d"])
    if trajectory is not None:
        path = fit_trajectory(trajectory, shape, outer, (lengths["h"], lengths["w"]))
        geometry = geometry._replace(trajectory=path, depth=path.shape[0] if len(path.shape) == 3 else lengths["d"])
    if mask is not None:
        fitted = _fit_mask(as_tensor(mask, "the mask").to(data.device) != 0, axes, outer, planes)
    elif trajectory is not None:
        fitted = torch.ones(1, 1, lengths["w"], dtype=torch.bool, device=data.device)
    else:
        fitted = (
            volume_samples(planes.detach(), lengths["d"]) if lengths["d"] > 1 else acquired_samples(planes.detach())
        )
    scan = Arrays(planes, fitted, None, geometry)
    is_3d = geometry.trajectory is not None and len(geometry.trajectory.shape) == 3
    if maps is not None:
        spatial = (geometry.depth,) * (is_3d or "d" in axes) + scan.plane
        found = fit_coil_maps(as_tensor(maps, "the array of coil maps"), lengths["s"], lengths["c"], spatial)
        scan = scan._replace(maps=found.to(data.dtype).to(data.device))
    return scan, (*outer.values(), *(geometry.depth,) * is_3d)


def volume_samples(planes: Tensor, depth: int) -> Tensor:
    """The acquired samples of 3-D k-space. A zero in a readout that is nearly whole is there by chance."""
    sampled = nonzero_samples(planes).unflatten(0, (-1, depth))
    for axis in (2, 3, 1):
        whole = sampled.any(axis, keepdim=True).expand_as(sampled)
        if sampled.sum() > 0.98 * whole.sum():
            return whole.flatten(0, 1)
    return sampled.flatten(0, 1)


def fit_trajectory(trajectory: Any, shape: Any, outer: dict[str, int], readouts: tuple[int, ...] | None) -> Trajectory:
    """`outer` has the lengths of the axes s, t and d of k-space, along which the points may differ."""
    given = as_tensor(trajectory, "the trajectory")
    if given.requires_grad:
        raise InputError("the NUFFT has no gradient for the trajectory; detach it")
    points = torch.view_as_real(given.resolve_conj()) if given.is_complex() else given
    components, lead = points.shape[-1] if points.ndim else 0, tuple(points.shape[:-3])
    if points.ndim < 3 or components not in (2, 3) or readouts not in (None, points.shape[-3:-1]):
        wanted = ", ".join(map(str, readouts or ("readouts", "samples")))
        raise InputError(f"the trajectory's shape {tuple(given.shape)} must be ({wanted}, 2), or end in 3 for a volume")
    if "d" in outer and len(lead) == len(outer) - 1:  # the same for all partitions
        lead = (*lead, 1)
    if not _broadcasts(lead, tuple(outer.values())):
        raise InputError(f"the trajectory's shape {tuple(given.shape)} does not fit the axes {outer} of k-space")
    sides = list(shape) if isinstance(shape, tuple | list | np.ndarray | Tensor) else []
    if not sides or not all(float(side).is_integer() and side >= 1 for side in sides):
        raise InputError(f"a trajectory needs the image's size as shape=(H, W), or (D, H, W), not {shape!r}")
    sides = [int(side) for side in sides]
    if components == 2 and sides[:-2] == [outer.get("d")]:
        sides = sides[1:]
    if components == 3 and len(sides) == 2 and not points[..., 2].any():  # BART stores three in any case
        points = points[..., :2]
    if len(sides) != points.shape[-1] or (len(sides) == 3 and "d" in outer):
        hint = "; a 3-D trajectory covers the depth, so k-space has no axis d" * (len(sides) == points.shape[-1])
        raise InputError(f"a trajectory of {components} components does not fit shape={tuple(sides)}{hint}")
    points = points.cpu().to(torch.float64 if points.dtype == torch.float64 else torch.float32)
    check_reach(points.numpy(), sides)
    points = points.reshape(*lead, *points.shape[-3:])
    points = points.expand(*outer.values(), -1, -1, -1) if math.prod(lead) > 1 else points
    return Trajectory(points.reshape(-1, *points.shape[-3:]), tuple(sides))


def fit_coil_maps(maps: Tensor, slices: int | None, coils: int | None, spatial: tuple[int, ...]) -> Tensor:
    """(C, ...), (S, C, ...) or (S, sets, C, ...) as the planes of `Arrays.maps`. None stands for any number."""
    fitted = as_complex(maps, pairs=maps.shape[-len(spatial) :] != spatial)
    lead = tuple(fitted.shape[: -len(spatial)])
    lead = {0: (1, 1, 1), 1: (1, 1, *lead), 2: (*lead[:1], 1, *lead[1:]), 3: lead}.get(len(lead), (0, 0, 0))
    if (
        fitted.shape[-len(spatial) :] != spatial
        or lead[0] not in (1, slices or lead[0] or 1)
        or coils not in (None, lead[2])
    ):
        wanted = ", ".join(map(str, (coils or "C", *spatial)))
        raise InputError(f"the coil maps' shape {tuple(maps.shape)} must be ({wanted}), or (S, ...) or (S, sets, ...)")
    planes = fitted.reshape(*lead, -1, *spatial[-2:]).movedim(3, 1).flatten(0, 1)
    return planes[:, 0] if lead[1] == 1 else planes


def _fit_mask(mask: Tensor, axes: str, outer: dict[str, int], planes: Tensor) -> Tensor:
    given, full = tuple(mask.shape), (*outer.values(), *planes.shape[2:])
    if "c" in axes and mask.ndim == len(axes) and given[axes.index("c")] == 1:
        mask = mask.squeeze(axes.index("c"))
    if not _broadcasts(tuple(mask.shape), full):
        letters = axes.replace("c", "")
        raise InputError(f"the mask's shape {given} does not broadcast to the axes {letters} of k-space, {full}")
    mask = mask.reshape(*[1] * (len(full) - mask.ndim), *mask.shape)
    mask = mask.expand(*outer.values(), -1, -1) if mask.shape[:-2].numel() > 1 else mask
    return mask.reshape(-1, *mask.shape[-2:]).expand(-1, -1, full[-1])


def _broadcasts(given: tuple[int, ...], full: tuple[int, ...]) -> bool:
    return len(given) <= len(full) and all(n in (1, m) for n, m in zip(given[::-1], full[::-1], strict=False))
