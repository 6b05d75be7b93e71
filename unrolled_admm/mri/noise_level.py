"""The noise level of a slice, from its measured data alone."""

import math

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import energy


def outer_level(samples: Tensor, distance: Tensor) -> Tensor:
    """The standard deviation of complex noise, (S,), from the median of the outermost fifth of the non-zero samples.

    `samples` are (S, C, P), and `distance` (S or 1, P) grows from the centre of k-space. The signal that is left out
    there makes this an upper estimate.
    """
    if not samples.shape[2]:
        return samples.real.new_zeros(len(samples))
    present = (samples != 0).any(1)
    distance = torch.where(present, distance, math.inf)
    inner = ((4 * present.sum(1, keepdim=True) + 4) // 5 - 1).clamp_min(0)
    outer = present & (distance >= distance.sort(1).values.gather(1, inner))
    medians = torch.where(outer[:, None], energy(samples.detach()), math.nan).nanmedian(2).values
    # The squared modulus of complex Gaussian noise is exponential, with median σ²·ln 2.
    return torch.where(present.any(1), medians.mean(1) / math.log(2), 0).sqrt()
