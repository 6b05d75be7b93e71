"""Which coil maps a scan gets when it brings none."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm._threads import spread
from unrolled_admm.errors import InputError
from unrolled_admm.mri.coils import centre, cut_ends, espirit
from unrolled_admm.mri.coils.calibration import calibration_patches
from unrolled_admm.mri.coils.contrasts import contrasts, has_changing_mask, steady_average
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.pieces import strips
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.mri.volumes import time_average
from unrolled_admm.operators.arithmetic import energy, full_precision, modulus
from unrolled_admm.operators.spreading import in_pieces
from unrolled_admm.options import MapSets

#: Raise this when the estimate changes, so that maps which were stored on disk are made anew.
MAPS_VERSION = 3

_MOST_AT_ONCE = 2**22  # pixels of maps
_FOLDED = 0.9  # a second eigenvalue above this marks a point where the object folds over itself
_FOLDED_SHARE = 0.01  # a slice gets two sets if such points hold this share of its energy


def without_empty_sets(maps: Tensor | None) -> Tensor | None:
    """A volume's maps have two sets if any slice needs them. The other slices are solved at half the cost."""
    return maps[:, 0] if maps is not None and maps.ndim == 5 and not maps[:, 1:].any() else maps


class CoarseMaps(NamedTuple):
    """ESPIRiT's vectors (S, sets, C, h, w) and their eigenvalues (S, sets, h, w), on its coarse grid and margin."""

    vectors: Tensor
    values: Tensor

    def fitted(self, shape: Sequence[int], device: torch.device | str = "cpu", rows: slice = slice(None)) -> Tensor:
        """These rows of the maps for k-space whose shape ends in (H, W)."""
        vectors, values = (each.to(device) for each in self)
        plane = shape[-2], shape[-1]
        size = math.prod([*vectors.shape[:3], *plane])
        with full_precision(vectors):
            maps = in_pieces(espirit.interpolated_maps, vectors, values, plane, rows, size=size, limit=_MOST_AT_ONCE)
        return maps if maps.shape[1] == 2 else maps[:, 0]


@torch.no_grad()
def with_maps(scan: Arrays, sets: MapSets = "auto") -> Arrays:
    """The scan with the coil maps that it is solved with: its own, in the number of `sets`, or estimated ones."""
    if (maps := scan.maps) is None:
        if scan.kspace.shape[1] == 1:
            return scan
        return scan._replace(maps=estimate(scan, sets).fitted(scan.plane, scan.kspace.device), unit_maps=True)
    if sets == 2 and maps.ndim == 4:
        raise InputError("map_sets=2, but the coil maps hold one set: give them as (S, 2, C, H, W)")
    if sets != "auto" and maps.ndim == 5:
        maps = maps[:, 0] if sets == 1 else maps[:, :2]
    return scan._replace(maps=without_empty_sets(maps))


def strip_with_maps(scan: Arrays, rows: slice, sets: MapSets) -> Arrays:
    """`with_maps` for these rows of the image. ESPIRiT sees all rows, since a cut edge would look like a fold."""
    estimates = scan.maps is None and scan.kspace.shape[1] > 1
    (strip,) = strips(scan, [rows.start], rows.stop - rows.start)
    if not estimates:
        return with_maps(strip, sets)
    return strip._replace(maps=estimate(scan, sets).fitted(scan.plane, scan.kspace.device, rows), unit_maps=True)


@torch.no_grad()
def estimate(scan: Arrays, sets: MapSets, depth: int | None = None) -> CoarseMaps:
    """For each plane of each problem. Its frames share them. `depth` is the image's, if partitions were left out."""
    geometry = scan.geometry
    if geometry.planes == 1 and geometry.trajectory is None:
        return _coarse_maps(scan.kspace, scan.mask, scan.plane, sets)
    return joined([_of_problem(scan.part(at, at + 1), sets, depth or geometry.depth) for at in range(scan.count)])


def _of_problem(scan: Arrays, sets: MapSets, depth: int) -> CoarseMaps:
    steady = steady_average(scan)
    averages, changes = contrasts(scan) if steady is None else [steady], has_changing_mask(scan)
    if len(averages) > 1:
        with suppress(InputError):  # only all frames together may have enough calibration lines
            return _of_contrasts(averages, sets, depth, ghosts=changes and len(averages) < scan.geometry.frames)
        averages = [time_average(scan)]
    return _of_contrasts(averages, sets, depth, ghosts=changes)


def _of_contrasts(averages: list[Arrays], sets: MapSets, depth: int, *, ghosts: bool) -> CoarseMaps:
    """One estimate from several images of the same object."""
    shape, has_trajectory = averages[0].plane, averages[0].geometry.trajectory is not None
    centres = [centre.gridded(each) if has_trajectory else (each.kspace, each.mask) for each in averages]
    if has_trajectory and sets != 2:
        # What lies outside the field of view is smeared, and does not fold. That misleads ESPIRiT more than this.
        images = espirit.along_depth(_combined(torch.stack([centre.blurred(*each) for each in centres])), depth)
        images = espirit.with_margin(images, images.shape[-2:])[:, None]
        return CoarseMaps(divided(images, largest_part(images[None])), torch.ones_like(images[:, :, 0].real))
    kspace, mask = centres[0]
    for more, known in centres[1:]:
        kspace = torch.cat([kspace, more], 1)
        mask = mask & known
    coarse_maps = partial(_coarse_maps, shape=shape, sets=sets, images=len(centres), ghosts=ghosts)
    if depth == 1:
        return coarse_maps(kspace, mask)
    planes = coarse_maps(*centre.coarse_planes(kspace, mask), together=True)
    return CoarseMaps(*(espirit.along_depth(each, depth) for each in planes))


def _combined(images: Tensor) -> Tensor:
    """The sum of coil images (n, planes, C, h, w), each turned to the phase of the first at every pixel."""
    if len(images) == 1:
        return images[0]
    images = divided(images, largest_part(images[None]))
    overlaps = (images.conj() * images[0]).sum(2, keepdim=True)
    return (images * overlaps).sum(0) / modulus(energy(overlaps).sum(0))


def coil_maps(kspace: Tensor, mask: Tensor, sets: MapSets = "auto") -> Tensor | None:
    """None for one coil, and else ESPIRiT's maps from this k-space (S, C, H, W) and its mask (S or 1, H or 1, W).

    They are (S, C, H, W), or (S, 2, C, H, W) if any slice has two sets. A set that a slice does not have is zero.
    """
    return with_maps(Arrays(kspace, mask, None), sets).maps


def _coarse_maps(
    kspace: Tensor,
    mask: Tensor,
    shape: tuple[int, int],
    sets: MapSets,
    *,
    together: bool = False,
    images: int = 1,
    ghosts: bool = False,
) -> CoarseMaps:
    """Planes that belong `together` get the same reference for their phase, and the same number of sets.

    The second axis of k-space holds the coils of so many `images`, one after the other. Their patches are pooled.
    """
    coils = kspace.shape[1] // images
    data = kspace.cpu()  # small eigenproblems suit the CPU, and MPS has no solver for them
    masks, virtual = mask.cpu().expand(len(data), *data.shape[2:]), None
    if together:
        samples = (data * masks[:, None]).unflatten(1, (images, coils)).movedim(2, 0).flatten(1)[None]
        virtual = espirit.virtual_coils(divided(samples, largest_part(samples))[0])

    grid = espirit.coarse_grid(shape)
    shared_axis = cut_ends.cut_axis(data, masks[0]) if together else None

    def one_slice(index: int) -> espirit.Eigenmaps | None:
        samples, known, points = data[index], masks[index], list(grid)
        if axis := shared_axis if together else cut_ends.cut_axis(samples[None], known):
            samples, known = cut_ends.padded(samples, known, axis, espirit.MARGIN / grid[axis])
            points[axis] += 2 * espirit.MARGIN
        if (patches := calibration_patches(samples, known)) is None:
            return None
        patches = torch.cat(patches.split(coils), -1)
        with full_precision(patches):
            return espirit.eigenmaps(patches, points, one_set=sets == 1, virtual=virtual, ghosts=ghosts)

    empty = data.new_zeros(2, coils, *grid), data.real.new_zeros(2, *grid)
    found = spread(one_slice, len(data))
    folded = [float(each.brightness[each.values[1] > _FOLDED].sum()) if each else 0.0 for each in found]
    if together:
        powers = energy(divided(data, largest_part(data[None])) * masks[:, None]).flatten(1).sum(1)
        folded = [float(powers @ powers.new_tensor(folded) / powers.sum())] * len(found)
    for each, share in zip(found, folded, strict=True):
        if each and (sets == 1 or (sets == "auto" and share < _FOLDED_SHARE)):
            each.values[1] = 0
    pairs = (each[:2] if each else empty for each in found)
    return joined([CoarseMaps(*(espirit.with_margin(part[None], grid) for part in pair)) for pair in pairs])


def joined(parts: list[CoarseMaps]) -> CoarseMaps:
    """With a second set only if some plane uses it."""
    pairs = [[each if each.shape[1] == 2 else torch.cat([each, 0 * each], 1) for each in part] for part in parts]
    vectors, values = map(torch.cat, zip(*pairs, strict=True))
    count = 2 if values[:, 1].any() else 1
    return CoarseMaps(vectors[:, :count], values[:, :count])
