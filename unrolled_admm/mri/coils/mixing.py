"""Linear mixes of the coils, applied to the data and the maps alike."""

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.scale import divided, largest_part


def _mixed(matrix: Tensor, kspace: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
    def mixed(array: Tensor) -> Tensor:
        each = matrix[:, None] if array.ndim == 5 and matrix.ndim == 3 else matrix  # every set of a slice alike
        return (each.to(array) @ array.flatten(-2)).unflatten(-1, array.shape[-2:])

    return mixed(kspace), mixed(maps)


def whiten(kspace: Tensor, noise: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
    """Make the coils' noise uncorrelated and equally strong, from noise samples (C, N). Its mean power stays."""
    coils = kspace.shape[1]
    if len(noise) != coils or noise.shape[1] < 2 * coils:
        raise InputError(f"a noise scan of shape {tuple(noise.shape)} cannot whiten {coils} coils; give whiten=false")
    if not noise.any():
        return kspace, maps
    noise = noise.to(torch.complex128)
    powers, directions = torch.linalg.eigh(noise @ noise.mH)
    # A dead channel has no noise, and must not get a huge weight for it.
    gains = torch.where(powers > 1e-6 * powers.mean(), (powers.mean() / powers).sqrt(), 0)
    return _mixed(directions * gains @ directions.mH, kspace, maps)


def compress(kspace: Tensor, count: int, maps: Tensor) -> tuple[Tensor, Tensor]:
    """Keep each slice's `count` strongest virtual coils."""
    samples = divided(kspace, largest_part(kspace)).flatten(2)
    directions = torch.linalg.eigh(samples @ samples.mH).eigenvectors
    return _mixed(directions[..., -count:].flip(-1).mH, kspace, maps)
