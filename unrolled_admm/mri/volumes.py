"""Other forms of a series or a volume: its time average, and the problems that a model solves it as."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.fft import ifftc
from unrolled_admm.mri.geometry import Arrays, Geometry, Trajectory
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.soft_masks import ROUNDING
from unrolled_admm.operators.spreading import contiguous, in_pieces

_MOST_AT_ONCE = 2**24  # samples


class Reordering(NamedTuple):
    """How the planes of a scan were rearranged for a model. The default changes nothing.

    Attributes:
        axis: −2 or −1 if the depth of each `volume` (D, H, W) was exchanged with that axis.
        frames: above 1 if, after that, so many frames were made to vary faster than the depth.
    """

    axis: int = 0
    volume: tuple[int, int, int] = (1, 1, 1)
    frames: int = 1

    def apply(self, planes: Tensor) -> Tensor:
        """For planes (n·D, ..., H, W)."""
        return _transposed(self._exchanged(planes, self.volume[0]), self.frames, self.volume[self.axis])

    def undo(self, planes: Tensor) -> Tensor:
        depth = self.volume[self.axis]
        return self._exchanged(_transposed(planes, depth, self.frames), depth)

    def _exchanged(self, planes: Tensor, depth: int) -> Tensor:
        return planes.unflatten(0, (-1, depth)).transpose(1, self.axis).flatten(0, 1) if self.axis else planes


def _transposed(planes: Tensor, slow: int, fast: int) -> Tensor:
    """Planes that are counted by two axes of these lengths, counted the other way round. One plane stands for all."""
    if 1 in (slow, fast, len(planes)):
        return planes
    return planes.unflatten(0, (-1, slow, fast)).transpose(1, 2).flatten(0, 2)


def is_split(geometry: Geometry, axes: str) -> bool:
    """Whether a model that takes images with these `axes`, out of "tdhw", needs this problem cut into several."""
    return (geometry.frames > 1 and "t" not in axes) or (geometry.depth > 1 and "d" not in axes)


def arranged(scan: Arrays, axes: str) -> tuple[Arrays, Reordering]:
    """The problems that a model solves, if it takes images with these `axes`. Doing it twice changes nothing more."""
    scan, order = _by_planes(scan)
    frames, depth, trajectory, by_plane = scan.geometry
    if not is_split(scan.geometry, axes):
        return scan, order
    if depth > 1 and "d" in axes:
        return scan._replace(maps=scan.maps_of_planes(), geometry=scan.geometry._replace(frames=1)), order
    if depth > 1 and not by_plane:
        raise InputError(
            "a learned regulariser and by_plane=true need 2-D planes, and this volume is not fully sampled along "
            "any axis; use classical, without by_plane"
        )
    if frames == 1 or "t" not in axes:
        return scan._replace(maps=scan.maps_of_planes(), geometry=Geometry(trajectory=trajectory)), order
    # Each plane of the volume is a series of its own.
    kspace, mask = (_transposed(each, frames, depth) for each in (scan.kspace, scan.mask))
    if trajectory is not None:
        trajectory = Trajectory(_transposed(trajectory.points, frames, depth), trajectory.shape)
    maps = None if scan.maps is None else torch.cat([scan.maps] * (scan.count * depth // len(scan.maps)))
    return Arrays(kspace, mask, maps, Geometry(frames, 1, trajectory), scan.unit_maps), order._replace(frames=frames)


def _by_planes(scan: Arrays) -> tuple[Arrays, Reordering]:
    """A volume that is fully sampled along one axis, with that axis as its depth and transformed along it.

    Each plane is then a 2-D scan, which the kernels serve. Any other scan stays as it is, but a stack of trajectories
    that differ becomes one 3-D trajectory.
    """
    geometry, depth = scan.geometry, scan.geometry.depth
    if depth == 1 or geometry.by_plane or geometry.measured_planes < geometry.planes:
        return scan, Reordering(volume=(depth, *scan.plane))
    mask = scan.mask.unflatten(0, (-1, depth if len(scan.mask) > 1 else 1))
    if geometry.trajectory:
        if (whole := with_one_trajectory(scan)) is not scan:
            return whole, Reordering()
        axis = 1
    elif (axis := next((each for each in (-2, 1, -1) if _is_constant(mask, each)), 0)) == 0:
        return scan, Reordering()
    order, kspace = Reordering(0 if axis == 1 else axis, (depth, *scan.plane)), scan.kspace.unflatten(0, (-1, depth))
    planes = in_pieces(ifftc, kspace.transpose(1, axis), (1,), axis=3, limit=_MOST_AT_ONCE).contiguous().flatten(0, 1)
    depth, mask = len(planes) // len(kspace), mask.transpose(1, axis)[:, 0]
    mask = mask.repeat_interleave(depth, 0) if len(mask) > 1 else mask
    maps = None if scan.maps is None else contiguous(order.apply(scan.maps))
    geometry = geometry._replace(depth=depth, by_plane=True)
    mask = mask.expand(-1, -1, planes.shape[-1])
    return Arrays(planes, mask if mask.requires_grad else as_lines(mask), maps, geometry, scan.unit_maps), order


def time_average(scan: Arrays, weights: Tensor | None = None) -> Arrays:
    """All frames' samples as one frame. On the grid, each is the mean over the frames that have it.

    That mean may have `weights`, which are shaped like the boolean mask, and add up to 1 over the frames.
    """
    geometry, frames = scan.geometry, scan.geometry.frames
    if frames == 1:
        return scan

    def by_frame(planes: Tensor) -> Tensor:
        return planes.expand(len(scan.kspace), *planes.shape[1:]).unflatten(0, (scan.count, frames, -1))

    kspace, mask, path = by_frame(scan.kspace), by_frame(scan.mask), geometry.trajectory
    if path is not None and len(path.points) > 1:
        mask, points = mask.expand(*mask.shape[:3], kspace.shape[-2], -1), by_frame(path.points)
        merged = Trajectory(points.movedim(1, 2).flatten(2, 3).flatten(0, 1), path.shape)
        path = path.derived(("frames", frames), merged)
        kspace, mask = (each.movedim(1, -3).flatten(-3, -2) for each in (kspace, mask))
    elif mask.is_floating_point():
        total = mask.sum(1)
        kspace = (mask[:, :, :, None] * kspace).sum(1) / torch.where(total > ROUNDING, total, 1)[:, :, None]
        mask = total.clamp_max(1)
    else:
        shares = mask if weights is None else by_frame(weights)
        kspace, mask = in_pieces(_mean_of_known, kspace, shares, axis=-2), mask.any(1)
    geometry = geometry._replace(frames=1, trajectory=path)
    return scan._replace(kspace=kspace.flatten(0, 1), mask=mask.flatten(0, 1), geometry=geometry)


def _mean_of_known(kspace: Tensor, shares: Tensor) -> Tensor:
    """Over axis 1, which counts the frames. `shares` is a mask, or weights whose sum is 1 or 0."""
    frames = zip(kspace.unbind(1), shares[:, :, :, None].unbind(1), strict=True)
    if shares.is_floating_point():
        return sum((torch.where(share > 0, share * each, 0) for each, share in frames), kspace.new_zeros(()))
    return sum(torch.where(known, each, 0) for each, known in frames) / shares.sum(1).clamp_min(1)[:, :, None]


def _is_constant(values: Tensor, axis: int) -> bool:
    """Weights that are being learned are constant only by their shape. Equal ones still need gradients of their own."""
    if values.requires_grad:
        return values.shape[axis] == 1 or values.stride(axis) == 0
    return bool((values == values.narrow(axis, 0, 1)).all())


def with_one_trajectory(scan: Arrays) -> Arrays:
    """A stack of 2-D trajectories or masks that differ, as one 3-D trajectory. Any other scan stays as it is."""
    path, depth, (count, _, readouts, samples) = scan.geometry.trajectory, scan.geometry.depth, scan.kspace.shape
    if path is None or len(path.shape) == 3 or scan.geometry.by_plane:
        return scan
    if all(len(each) == 1 or _is_constant(each.unflatten(0, (-1, depth)), 1) for each in (scan.mask, path.points)):
        return scan
    points = path.points.expand(count, -1, -1, -1).unflatten(0, (-1, depth))
    levels = (torch.arange(depth, dtype=points.dtype) - depth // 2)[:, None, None, None].expand_as(points[..., :1])
    merged = Trajectory(torch.cat([levels, points], -1).flatten(1, 2), (depth, *path.shape))
    path = path.derived(("depth", depth, count), merged)
    kspace = scan.kspace.unflatten(0, (-1, depth)).transpose(1, 2).flatten(2, 3)
    mask = scan.mask.expand(count, readouts, samples).reshape(len(kspace), -1, samples)
    return scan._replace(kspace=kspace, mask=mask, geometry=scan.geometry._replace(trajectory=path))
