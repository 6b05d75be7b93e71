"""The noise level of a slice, from its measured data alone."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.scale import divided, largest_part, or_one
from unrolled_admm.mri.soft_masks import ROUNDING
from unrolled_admm.operators.arithmetic import energy, root

_DEAD = 1e-5  # of the strongest channel's power
_ORDER = 12
_OVERSAMPLED = 0.75  # cells between the samples of a readout


def outer_level(samples: Tensor, distance: Tensor) -> Tensor:
    """The standard deviation of complex noise, (S,), from the median of the outermost samples.

    `samples` are (S, C, P), and `distance` (S or 1, P) grows from the centre of k-space. The signal that is left out
    there makes this an upper estimate.
    """
    return median_level(samples, _outermost(samples, distance))


def median_level(samples: Tensor, chosen: Tensor) -> Tensor:
    """The standard deviation of complex noise that has the median of the `chosen` (S, 1, P) of these samples."""
    medians = lower_median(torch.where(chosen, energy(samples), math.nan))
    # The squared modulus of complex Gaussian noise is exponential, with median σ²·ln 2.
    return root(torch.where(chosen.any(2)[:, 0], medians.mean(1) / math.log(2), 0))


def coil_level(samples: Tensor, distance: Tensor) -> Tensor:
    """The same from what the other coils cannot predict of each coil's outermost samples.

    The coils see the same signal, so far less of it is left in this estimate. It is the median over the coils.
    """
    outer, coils = _outermost(samples, distance), samples.shape[1]
    samples = torch.where(outer, samples, 0)
    covariance, count = samples @ samples.mH, outer.sum(2)
    powers = covariance.diagonal(0, 1, 2).real
    ridge = _DEAD * powers.amax(1, keepdim=True) + torch.finfo(powers.dtype).tiny ** 0.5
    # As a real matrix of twice the size, since not every device can invert a complex one.
    real, imaginary = covariance.real + torch.diag_embed(ridge.expand_as(powers)), covariance.imag
    inverse = torch.linalg.inv_ex(torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1))[0]
    unexplained = (1 / inverse.diagonal(0, 1, 2)[:, :coils] - ridge) / (count - coils + 1).clamp_min(1)
    # A dead channel has no noise, and says nothing of the others'.
    return root(lower_median(torch.where(powers > ridge, unexplained, math.nan)).nan_to_num(0).clamp_min(0))


def lower_median(values: Tensor) -> Tensor:
    """The values of `nanmedian` along the last axis, which CUDA refuses if algorithms must be deterministic."""
    if is_eager_cpu(values) and not values.requires_grad:  # NumPy sorts with vector instructions, and puts NaN last
        ordered = np.sort(values.numpy(force=True))
        places = np.maximum((~np.isnan(ordered)).sum(-1, keepdims=True) - 1, 0) // 2
        return torch.from_numpy(np.take_along_axis(ordered, places, -1)[..., 0])
    missing = values.isnan()
    middle = ((~missing).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    medians = torch.where(missing, math.inf, values).sort(-1).values.gather(-1, middle)
    return torch.where(missing.all(-1), math.nan, medians[..., 0])


def share_of_noise(scan: Arrays) -> Tensor:
    """How much of the `outer_level` of each problem along a trajectory is noise, (S,). 1 if that cannot be told.

    Along an oversampled readout the signal is smooth and the noise is not, so differences of a high order keep only
    the noise.
    """
    assert scan.geometry.trajectory is not None
    points, kspace = scan.geometry.trajectory.points, scan.kspace
    if points.shape[2] <= 2 * _ORDER or float(points.diff(dim=2).norm(dim=-1).mean()) > _OVERSAMPLED:
        return kspace.real.new_ones(scan.count)
    samples = divided(torch.where(scan.mask[:, None] > ROUNDING, kspace, 0), largest_part(kspace))
    is_whole = (samples != 0).any(1, keepdim=True).unfold(3, _ORDER + 1, 1).all(4)
    rough = torch.where(is_whole, samples.diff(n=_ORDER), 0) / math.comb(2 * _ORDER, _ORDER) ** 0.5
    distance = points.square().sum(3).float().to(kspace.device)
    whole = outer_level(samples.flatten(2), distance.flatten(1))
    noise = outer_level(rough.flatten(2), distance[..., _ORDER // 2 : -_ORDER // 2].flatten(1))
    return lower_median(torch.where(noise > 0, noise / or_one(whole), 1).reshape(scan.count, -1))


def _outermost(samples: Tensor, distance: Tensor) -> Tensor:
    """Marks the outermost fifth of the non-zero samples, (S, 1, P)."""
    present = (samples != 0).any(1)
    distance = torch.where(present, distance, math.inf)
    inner = ((4 * present.sum(1, keepdim=True) + 4) // 5 - 1).clamp_min(0)
    return (present & (distance >= distance.sort(1).values.gather(1, inner)))[:, None]
