"""Which coil maps a scan gets when it brings none."""

import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.mri.coils import espirit
from unrolled_admm.mri.coils.calibration import calibration_patches
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import as_real, full_precision
from unrolled_admm.options import MapSets

_FOLDED = 0.9  # a second eigenvalue above this marks a point where the object folds over itself
_FOLDED_SHARE = 0.01  # a slice gets two sets if such points hold this share of its energy


def without_empty_sets(maps: Tensor | None) -> Tensor | None:
    """A volume's maps have two sets if any slice needs them. The other slices are solved at half the cost."""
    return maps[:, 0] if maps is not None and maps.ndim == 5 and not maps[:, 1:].any() else maps


@torch.no_grad()
def coil_maps(kspace: Tensor, mask: Tensor, sets: MapSets = "auto") -> Tensor | None:
    """None for one coil, and else ESPIRiT's maps from this k-space (S, C, H, W) and its mask (S or 1, H or 1, W).

    They are (S, C, H, W), or (S, 2, C, H, W) if any slice has two sets. A set that a slice does not have is zero.
    """
    slices, coils, *plane = kspace.shape
    if coils == 1:
        return None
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
        return torch.zeros_like(kspace)
    empty = espirit.Eigenmaps(*map(torch.zeros_like, example))
    vectors, values, _ = map(torch.stack, zip(*(each or empty for each in found), strict=True))
    count = 2 if values[:, 1].any() else 1
    with full_precision(kspace):
        maps = espirit.interpolated_maps(
            vectors[:, :count].to(kspace.device), values[:, :count].to(kspace.device), shape
        )
    return maps if count == 2 else maps[:, 0]
