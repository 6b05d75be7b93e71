"""The scale and the noise level of a slice, from its measured data alone."""

import math

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import as_real, energy

_OUTER_SHARE = 0.2


def divided(values: Tensor, scale: Tensor) -> Tensor:
    """Each slice over its scale. A true division, since 1/scale may overflow."""
    parts = as_real(values)
    parts = parts / scale.reshape(-1, *[1] * (parts.ndim - 1))
    return torch.view_as_complex(parts) if values.is_complex() else parts


def largest_part(values: Tensor) -> Tensor:
    """Each slice's largest real or imaginary part, or 1 if it is all zero.

    Dividing by this first keeps squares from overflowing or vanishing in single precision.
    """
    return _or_one(as_real(values.detach()).flatten(1).abs().amax(1))


def peak(images: Tensor) -> Tensor:
    """Each slice's largest root-sum-of-squares over axis 1 of (S, C, H, W), or 1 if it is all zero."""
    return _or_one(energy(images.detach()).sum(1).flatten(1).amax(1).sqrt())


def _or_one(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1)


def noise_level(kspace: Tensor) -> Tensor:
    """The standard deviation of each slice's complex noise, (S,), from centred k-space (S, C, H, W) near unit scale.

    It is read from the median of the outermost non-zero samples. The signal left there makes it an upper estimate.
    """
    rows, columns = ((torch.arange(n, device=kspace.device) - n // 2) / n for n in kspace.shape[-2:])
    distance = (rows[:, None].square() + columns.square()).flatten()
    levels = kspace.real.new_zeros(len(kspace))
    for index, samples in enumerate(kspace.detach().flatten(2)):
        places = (samples != 0).any(0).nonzero()[:, 0]
        if len(places):
            distances = distance[places]
            outer = places[distances >= distances.kthvalue(math.ceil((1 - _OUTER_SHARE) * len(places))).values]
            # The squared modulus of complex Gaussian noise is exponential, with median σ²·ln 2.
            levels[index] = (energy(samples[:, outer]).median(1).values.mean() / math.log(2)).sqrt()
    return levels
