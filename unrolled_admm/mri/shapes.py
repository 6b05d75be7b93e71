"""The shape rules for k-space, masks, coil maps and trajectories, which `reconstruct`, `Network` and K share.

Given a boolean mask and no trajectory, they look at shapes and types only, so they cost a GPU no synchronisation.
"""

import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.geometry import Arrays, Geometry, Trajectory
from unrolled_admm.mri.sampling.acquired import acquired_samples, volume_samples
from unrolled_admm.mri.sampling.components import coordinates, levels_of, stack_component
from unrolled_admm.mri.sampling.layout import fit_mask
from unrolled_admm.mri.sampling.reach import check_reach, reach_of
from unrolled_admm.mri.soft_masks import marks_or_weights

_ORDER = "stcdhw"
#: The axes of k-space that has no `axes`, by their number. A series or a volume is never inferred.
_CARTESIAN_AXES = {2: "hw", 3: "shw", 4: "schw"}
_TRAJECTORY_AXES = {2: "hw", 3: "chw"}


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


def as_complex(values: Tensor, *, pairs: bool = True) -> Tensor:
    """With `pairs`, a real array whose last axis has length 2 holds real and imaginary parts, as in fastmri."""
    double = values.dtype in (torch.float64, torch.complex128)
    if pairs and not values.is_complex() and values.ndim > 2 and values.shape[-1] == 2:
        return torch.complex(*values.to(torch.float64 if double else torch.float32).unbind(-1))
    return values.to(torch.complex128 if double else torch.complex64)


def fit_scan(
    kspace: Any,
    mask: Any,
    maps: Any,
    axes: str | None = None,
    trajectory: Any = None,
    shape: Any = None,
    *,
    soft: bool = False,
) -> tuple[Arrays, dict[str, int]]:
    """The scan on the device of k-space, and the letters and lengths of the image's axes before H and W.

    Without a mask, it has the acquired samples. With `soft` its mask may hold weights, which only `measure` takes.
    """
    if trajectory is None and shape is not None:
        raise InputError("shape is the image's size for a trajectory; Cartesian k-space has its own")
    given = as_tensor(kspace, "k-space")
    data = as_complex(given, pairs=axes is None or given.ndim > len(axes))
    are_slices = axes is None and trajectory is None
    axes = _checked_axes(axes, data.ndim, tuple(given.shape), has_trajectory=trajectory is not None)
    lengths = dict.fromkeys(_ORDER, 1) | dict(zip(axes, data.shape, strict=True))
    planes = data.reshape(*lengths.values()).transpose(2, 3).flatten(0, 2)
    outer = {letter: lengths[letter] for letter in "std" if letter in axes}
    plane, geometry = (lengths["h"], lengths["w"]), Geometry(lengths["t"], lengths["d"])
    is_3d = False
    if trajectory is not None:
        path = fit_trajectory(trajectory, shape, outer, plane)
        is_3d = len(path.shape) == 3
        geometry = geometry._replace(trajectory=path, depth=path.shape[0] if is_3d else lengths["d"])

    if mask is None:
        kept = _acquired(planes.detach(), geometry)
    else:
        values = as_tensor(mask, "the mask")
        kept = (marks_or_weights(values) if soft else values != 0).to(data.device)
        if are_slices and data.ndim < given.ndim and kept.ndim > 2 and kept.shape[-1] == 1:
            kept = kept[..., 0]  # k-space is as the fastmri package makes it, and so is the mask
        kept = fit_planes_mask(kept, None if are_slices else axes, outer, plane)
    scan = Arrays(planes, kept, None, geometry)
    if is_3d and lengths["d"] > 1:
        scan = _as_one_plane(scan, lengths["d"])

    if maps is not None:
        spatial = (geometry.depth, *scan.plane) if is_3d or "d" in axes else scan.plane
        found = fit_maps(as_tensor(maps, "the array of coil maps"), lengths["s"], lengths["c"], spatial)
        scan = scan._replace(maps=found.to(data.dtype).to(data.device))
    return scan, outer | {"d": geometry.depth} if is_3d else outer


def fit_planes_mask(mask: Tensor, axes: str | None, outer: dict[str, int], plane: tuple[int, int]) -> Tensor:
    """`Arrays.mask`. With `axes` the mask broadcasts against those of k-space but the coils'; else it is for slices."""
    if axes is None:
        return fit_mask(mask, outer.get("s", 1), plane).expand(-1, -1, plane[1])
    given, full = tuple(mask.shape), (*outer.values(), *plane)
    if "c" in axes and mask.ndim == len(axes) and given[axes.index("c")] == 1:
        mask = mask.squeeze(axes.index("c"))
    if not _broadcasts(tuple(mask.shape), full):
        letters = axes.replace("c", "")
        raise InputError(f"the mask's shape {given} does not broadcast to the axes {letters} of k-space, {full}")
    mask = mask.reshape(*[1] * (len(full) - mask.ndim), *mask.shape)
    mask = mask.expand(*outer.values(), -1, -1) if mask.shape[:-2].numel() > 1 else mask
    return mask.reshape(-1, *mask.shape[-2:]).expand(-1, -1, full[-1])


def fit_maps(maps: Tensor, slices: int | None, coils: int | None, spatial: tuple[int, ...] | None) -> Tensor:
    """(C, ...), (S, C, ...) or (S, sets, C, ...) as the planes of `Arrays.maps`. None stands for any."""
    fitted = as_complex(maps, pairs=spatial is None or maps.shape[-len(spatial) :] != spatial)
    sides = spatial or tuple(fitted.shape[-2:])
    lead = tuple(fitted.shape[: -len(sides)])
    lead = {0: (1, 1, 1), 1: (1, 1, *lead), 2: (*lead[:1], 1, *lead[1:]), 3: lead}.get(len(lead), (0, 0, 0))
    is_valid = len(sides) > 1 and fitted.shape[-len(sides) :] == sides and 0 not in lead
    if not (is_valid and lead[0] in (1, slices or lead[0]) and coils in (None, lead[2])):
        wanted = ", ".join(map(str, (coils or "C", *(spatial or "HW"))))
        hint = "; one slice of several coils is (1, C, H, W)" if coils == 1 < lead[2] else ""
        raise InputError(
            f"the coil maps' shape {tuple(maps.shape)} does not fit: "
            f"it must be ({wanted}), ({slices or 'S'}, {wanted}) or ({slices or 'S'}, sets, {wanted}){hint}"
        )
    planes = fitted.reshape(*lead, -1, *sides[-2:]).movedim(3, 1).flatten(0, 1)
    return planes[:, 0] if lead[1] == 1 else planes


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
    has_partitions = components == 3 and lead[-1:] == (outer.get("d"),)
    if "d" in outer and len(lead) == len(outer) - 1 and not has_partitions:  # the same for all partitions
        lead = (*lead, 1)
    if not _broadcasts(lead, tuple(outer.values())):
        raise InputError(f"the trajectory's shape {tuple(given.shape)} does not fit the axes {outer} of k-space")
    sides = list(shape) if isinstance(shape, tuple | list | np.ndarray | Tensor) else []
    if not sides or not all(float(side).is_integer() and side >= 1 for side in sides):
        raise InputError(f"a trajectory needs the image's size as shape=(H, W), or (D, H, W), not {shape!r}")
    sides = [int(side) for side in sides]
    points = points.cpu().to(torch.float64 if points.dtype == torch.float64 else torch.float32)
    points = points.reshape(*lead, *points.shape[-3:])
    if components == 3 and (len(sides) == 2 or "d" in outer):
        points = _in_plane(points, sides, outer.get("d"))
    if points.shape[-1] == 2 and sides[:-2] == [outer.get("d")]:
        sides = sides[1:]
    if len(sides) != points.shape[-1]:
        raise InputError(f"a trajectory of {points.shape[-1]} coordinates does not fit shape={tuple(sides)}")
    if len(sides) == 3 and outer.get("d", 1) > 1 and lead[-1:] != (outer["d"],):
        raise InputError("a 3-D trajectory covers the depth, so it needs points of its own for each entry of axis d")
    check_reach(points.numpy(), sides)
    lead = points.shape[:-3]
    points = points.expand(*outer.values(), -1, -1, -1) if math.prod(lead) > 1 else points
    return Trajectory(points.reshape(-1, *points.shape[-3:]), tuple(sides))


def _in_plane(points: Tensor, sides: list[int], partitions: int | None) -> Tensor:
    """Without a third component that is constant, a density weight, or just the partition along axis d."""
    reach_of(points.numpy())
    values = coordinates(points.numpy())
    component = stack_component(values)
    if component is not None and partitions is not None and sides[:-2] in ([], [partitions]):
        levels = levels_of(values[..., 0, component])
        in_order = np.arange(partitions)[:, None] - partitions // 2
        if levels is not None and levels.numbers.shape[-2:-1] == (partitions,) and (levels.numbers == in_order).all():
            values = np.delete(values, component, axis=-1)
    if values.shape[-1] == 2 and values.ndim > 3 and (values == values[..., :1, :, :, :]).all():
        values = values[..., :1, :, :, :]
    return torch.from_numpy(np.ascontiguousarray(values))


def _as_one_plane(scan: Arrays, partitions: int) -> Arrays:
    """With a 3-D trajectory, the partitions are only further readouts."""
    path = scan.geometry.trajectory
    assert path is not None
    planes, _, readouts, samples = scan.kspace.shape
    kspace = scan.kspace.unflatten(0, (-1, partitions)).transpose(1, 2).flatten(2, 3)
    mask = scan.mask.expand(planes, readouts, samples).reshape(len(kspace), -1, samples)
    points = path.points.reshape(len(kspace), -1, samples, 3)
    return Arrays(kspace, mask, None, scan.geometry._replace(trajectory=Trajectory(points, path.shape)))


def _checked_axes(axes: Any, count: int, given: tuple[int, ...], *, has_trajectory: bool) -> str:
    if axes is None and has_trajectory and count not in _TRAJECTORY_AXES:
        raise InputError(f"with a trajectory, k-space is (C, readouts, samples); {given} needs axes, such as 'cdhw'")
    if axes is None and count not in _CARTESIAN_AXES:
        raise InputError(f"k-space must be (H, W), (S, H, W) or (S, C, H, W), not {given}; others need axes")
    if axes is None:
        return (_TRAJECTORY_AXES if has_trajectory else _CARTESIAN_AXES)[count]
    if not (isinstance(axes, str) and re.fullmatch("s?t?c?d?hw", axes)):
        raise InputError(f"axes={axes!r}: must end in hw, after any of s, t, c and d in that order, such as 'tchw'")
    if len(axes) != count:
        raise InputError(f"axes={axes!r} names {len(axes)} axes, and k-space has the shape {given}")
    return axes


def _acquired(planes: Tensor, geometry: Geometry) -> Tensor:
    if geometry.trajectory is not None:
        return torch.ones(1, 1, planes.shape[-1], dtype=torch.bool, device=planes.device)
    return volume_samples(planes, geometry.depth) if geometry.depth > 1 else acquired_samples(planes)


def _broadcasts(given: tuple[int, ...], full: tuple[int, ...]) -> bool:
    return len(given) <= len(full) and all(n in (1, m) for n, m in zip(given[::-1], full[::-1], strict=False))
