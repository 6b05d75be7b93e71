"""Sampling Cartesian data along a generated trajectory."""

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.data.fields import log_uniform, white
from unrolled_admm.data.simulation import with_noise
from unrolled_admm.mri.fft import ifft2c
from unrolled_admm.mri.geometry import Arrays, Geometry, Trajectory
from unrolled_admm.mri.nufft import sampled_along
from unrolled_admm.mri.sampling.trajectories import TrajectoryConfig, make_trajectory


def generated(config: TrajectoryConfig, plane: tuple[int, int], geometry: Geometry, turn: float = 0.0) -> Trajectory:
    """For one problem, or for any number of slices. The planes of a volume share theirs, as in a stack of stars."""
    points = torch.from_numpy(make_trajectory(config, plane, geometry.frames, turn))
    return Trajectory(points.repeat_interleave(geometry.depth, 0) if geometry.frames > 1 else points, plane)


def resampled(kspace: Tensor, trajectory: Trajectory, geometry: Geometry) -> Arrays:
    """The scan that this trajectory measures of the object with fully sampled k-space (N, C, H, W)."""
    samples = sampled_along(ifft2c(kspace), trajectory)
    everything = torch.ones(1, 1, samples.shape[-1], dtype=torch.bool)
    return Arrays(samples, everything, None, geometry._replace(trajectory=trajectory))


def as_acquired(rng: np.random.Generator, kspace: Tensor, geometry: Geometry) -> Arrays:
    """`resampled` on random spokes or a random spiral, with the small errors that a scanner's readouts have."""
    kind = str(rng.choice(["golden_angle", "golden_angle", "radial", "spiral"]))
    acceleration = log_uniform(rng, 1.5, 4) if kind == "spiral" else log_uniform(rng, 2.5, 12)
    acceleration *= geometry.frames**0.4  # the frames fill each other's gaps
    plane = (kspace.shape[-2], kspace.shape[-1])
    nominal = generated(TrajectoryConfig(kind, acceleration), plane, geometry, rng.random())
    if rng.random() < 0.5:
        return resampled(kspace, nominal, geometry)
    steps = nominal.points.diff(dim=-2, append=nominal.points[..., -1:, :])
    true = Trajectory(nominal.points + log_uniform(rng, 0.01, 0.15) * white(rng, 2) * steps, plane)
    scan = resampled(kspace, true, geometry)
    gains = with_noise(
        rng, scan.kspace.new_ones(len(kspace), 1, scan.kspace.shape[2], 1), log_uniform(rng, 0.002, 0.03)
    )
    return scan._replace(kspace=scan.kspace * gains, geometry=geometry._replace(trajectory=nominal))
