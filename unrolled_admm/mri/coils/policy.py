"""Which coil maps a scan gets when it brings none."""

import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.mri.coils import espirit


def coil_maps(kspace: Tensor, mask: Tensor) -> Tensor | None:
    """None for one coil, and else ESPIRiT's maps from this k-space (S, C, H, W). An empty slice gets zeros."""
    if kspace.shape[1] == 1:
        return None

    mask = mask.expand(len(kspace), -1, -1)

    def one_slice(index: int) -> Tensor:
        coils = kspace[index : index + 1]
        return espirit.estimate_maps(coils, mask[index : index + 1]) if coils.any() else torch.zeros_like(coils)

    return torch.cat(map_slices(one_slice, len(kspace), parallel=kspace.is_cpu))
