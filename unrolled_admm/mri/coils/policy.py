"""Which coil maps a scan gets when it brings none."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.mri.coils import espirit
from unrolled_admm.mri.coils.calibration import calibration_patches
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import as_real, full_precision
from unrolled_admm.options import MapSets

#: Raise this when the estimate changes, so that maps which were stored on disk are made anew.
MAPS_VERSION = 1

_FOLDED = 0.9  # a second eigenvalue above this marks a point where the object folds over itself
_FOLDED_SHARE = 0.01  # a slice gets two sets if such points hold this share of its energy


def without_empty_sets(maps: Tensor | None) -> Tensor | None:
    """A volume's maps have two sets if any slice needs them. The other slices are solved at half the cost."""
    return maps[:, 0] if maps is not None and maps.ndim == 5 and not maps[:, 1:].any() else maps


class CoarseMaps(NamedTuple):
    """ESPIRiT's vectors (S, sets, C, h, w) and their eigenvalues (S, sets, h, w), on its coarse grid."""

    vectors: Tensor
    values: Tensor

    def fitted(self, shape: Sequence[int], device: torch.device | str = "cpu") -> Tensor:
        """The maps for k-space whose shape ends in (H, W)."""
        vectors, values = (each.to(device) for each in self)
        with full_precision(vectors):
            maps = espirit.interpolated_maps(vectors, values, (shape[-2], shape[-1]))
        return maps if maps.shape[1] == 2 else maps[:, 0]


@torch.no_grad()
def coil_maps(kspace: Tensor, mask: Tensor, sets: MapSets = "auto") -> Tensor | None:
    """None for one coil, and else ESPIRiT's maps from this k-space (S, C, H, W) and its mask (S or 1, H or 1, W).

    They are (S, C, H, W), or (S, 2, C, H, W) if any slice has two sets. A set that a slice does not have is zero.
    """
    return None if kspace.shape[1] == 1 else coarse_maps(kspace, mask, sets).fitted(kspace.shape, kspace.device)


@torch.no_grad()
def coarse_maps(kspace: Tensor, mask: Tensor, sets: MapSets) -> CoarseMaps:
    """The costly part of `coil_maps`."""
    slices, coils, *plane = kspace.shape
    shape, data = (plane[0], plane[1]), kspace.cpu()  # small eigenproblems suit the CPU, and MPS has no solver for them
    masks = mask.cpu().expand(slices, *shape)

    def one_slice(index: int) -> espirit.Eigenmaps | None:
        measured = data[index, None] * masks[index]
        if not as_real(measured).any():
            return None
        patches = calibration_patches(divided(measured, largest_part(measured))[0], masks[index])
        if not patches.any():
            return None
        with full_precision(patches):
            found = espirit.eigenmaps(patches, shape, one_set=sets == 1)
        if sets == 1 or (sets == "auto" and found.brightness[found.values[1] > _FOLDED].sum() < _FOLDED_SHARE):
            found.values[1] = 0
        return found

    found = map_slices(one_slice, slices, parallel=True)
    if (example := next(filter(None, found), None)) is None:
        return CoarseMaps(data.new_zeros(slices, 1, coils, 1, 1), data.real.new_zeros(slices, 1, 1, 1))
    empty = espirit.Eigenmaps(*map(torch.zeros_like, example))
    vectors, values, _ = map(torch.stack, zip(*(each or empty for each in found), strict=True))
    count = 2 if values[:, 1].any() else 1
    return CoarseMaps(vectors[:, :count], values[:, :count])
