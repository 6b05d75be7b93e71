"""The frames of one slice, sorted into those that can be averaged. Echoes in opposed phase would cancel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled_admm.mri.geometry import Arrays, Trajectory
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.mri.volumes import time_average
from unrolled_admm.operators.arithmetic import energy

_ALIKE = 0.9  # the least correlation, near DC, of frames that are averaged
_MOST_CONTRASTS = 4
MOST_ECHOES = 8  # a longer series is one in time
_KEPT = 0.5  # the least share of the energy that the mean of such a series keeps, if its frames do not cancel
_COMPARED = 32  # the strongest samples
_NEAR = 0.25  # square cells: the width of the mean that stands for a sample along a trajectory


def contrasts(series: Arrays) -> list[Arrays]:
    """For one problem, the average of each group of frames that are alike. The strongest frame's group is first.

    Each is multiplied by the root of its share of the frames, so that a lone noisy frame counts for little.
    """
    frames = series.geometry.frames
    if frames == 1:
        return [series]
    groups = _groups(*_probes(series))
    if len(groups) == 1:
        return [time_average(series)]
    averages = [time_average(_chosen(series, group)) for group in groups]
    return [
        average._replace(kspace=average.kspace * math.sqrt(len(group) / frames))
        for average, group in zip(averages, groups, strict=True)
    ]


def steady_average(series: Arrays) -> Arrays | None:
    """For a long series whose frames have other samples and do not cancel, their average with the fewest ghosts.

    In a plain average each line stands for other times. Here each is interpolated in time, and all get the same window.
    """
    frames = series.geometry.frames
    if frames <= MOST_ECHOES or not has_changing_mask(series):
        return None
    values, known = _probes(series)
    coherent = (energy(values.sum(0)) / known.sum(0).clamp_min(1)).sum()
    if coherent < _KEPT * energy(values).sum():
        return None
    weights = _window_weights(series.mask.cpu().reshape(frames, -1)).reshape(series.mask.shape)
    return time_average(series, weights.to(series.kspace.real))


def has_changing_mask(series: Arrays) -> bool:
    """Whether the frames of one Cartesian problem differ in their samples."""
    if series.geometry.trajectory is not None or len(series.mask) == 1:
        return False
    masks = series.mask.reshape(series.geometry.frames, -1)
    return bool((masks != masks[:1]).any())


def _window_weights(known: Tensor) -> Tensor:
    """Weights (T, n) on the known samples that give the mean, under a Hann window, of their linear interpolation."""
    frames = len(known)
    times = torch.arange(frames)[:, None].expand_as(known)
    before = times.where(known, -1).cummax(0).values
    after = times.where(known, frames).flip(0).cummin(0).values.flip(0)
    before, after = before.where(before >= 0, after), after.where(after < frames, before)
    later = ((times - before) / (after - before).clamp_min(1)).where(after > before, 0)
    window = (math.pi * (times + 0.5) / frames).sin().square() * (2 / frames) * known.any(0)
    weights = torch.zeros(known.shape).scatter_add_(0, before.clamp(0, frames - 1), window * (1 - later))
    return weights.scatter_add_(0, after.clamp(0, frames - 1), window * later)


def _groups(values: Tensor, known: Tensor) -> list[list[int]]:
    """For `_probes`. Frames that share none count as alike."""
    powers = values.abs().square().sum(1)
    left = powers.sum(1).argsort(descending=True, stable=True)
    groups: list[list[int]] = []
    while len(left) and len(groups) < _MOST_CONTRASTS:
        first = left[0]
        products = (values[left] * values[first].conj()).real.sum((1, 2))
        norms = ((powers[left] * known[first]).sum(1) * (powers[first] * known[left]).sum(1)).sqrt()
        is_alike = products >= _ALIKE * norms
        groups.append(sorted(left[is_alike].tolist()))
        left = left[~is_alike]
    return groups


def _probes(series: Arrays) -> tuple[Tensor, Tensor]:
    """The frames' samples at the same few places, near unit scale and zero where a frame lacks them."""
    values, known = _near_dc(series)
    return divided(values, largest_part(values[None])) * known[:, None], known


def _near_dc(series: Arrays) -> tuple[Tensor, Tensor]:
    """Samples (T, C, n) in the partition through DC, and which of them (T, n) each frame has."""
    frames, path = series.geometry.frames, series.geometry.trajectory
    partitions = len(series.kspace) // frames
    middles = slice(partitions // 2, None, partitions)
    kspace = series.kspace[middles].flatten(2).cpu()
    known = series.mask.expand(len(series.kspace), *series.kspace.shape[2:])[middles].flatten(1).cpu()
    if path is None or len(path.points) == 1:
        sizes = (kspace.abs().sum(1) * known).sum(0)
        strongest = sizes.topk(min(_COMPARED, len(sizes))).indices
        return kspace[..., strongest], known[:, strongest]
    places = torch.cartesian_prod(*[torch.arange(-1, 2).to(path.points)] * len(path.shape))
    values = []
    for samples, kept, points in zip(kspace, known, path.points[middles].flatten(1, 2), strict=True):
        near = kept & (points.norm(dim=1) < 4)
        weights = (-(points[near, None] - places).square().sum(2) / _NEAR).softmax(0)
        values.append(samples[:, near] @ weights.to(samples.dtype))
    return torch.stack(values), torch.ones(frames, len(places), dtype=torch.bool)


def _chosen(series: Arrays, frames: Sequence[int]) -> Arrays:
    """The series of only these frames."""
    geometry, path = series.geometry, series.geometry.trajectory

    def kept(planes: Tensor) -> Tensor:
        return planes if len(planes) == 1 else planes.unflatten(0, (geometry.frames, -1))[list(frames)].flatten(0, 1)

    path = path and Trajectory(kept(path.points), path.shape)
    return Arrays(kept(series.kspace), kept(series.mask), None, geometry._replace(frames=len(frames), trajectory=path))
