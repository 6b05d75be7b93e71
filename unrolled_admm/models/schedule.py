"""The weights μ, λ and γ of each layer's problem, and the choice of its data term."""

import torch
from torch import Tensor, nn

from unrolled_admm.models.config import ModelConfig
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.solver.data_terms import Ball, DataTerm, Equality, Penalty
from unrolled_admm.solver.scalars import Scalar

_FULL = 0.999  # not 1: a few samples of a full scan are zero by chance, and then count as missing
_QUIETEST = 0.1  # below this share of `coil_noise`, the errors of the coil maps exceed the noise
_OFF_GRID = 3.0  # added to `noise_gain` with a trajectory, whose readouts disagree a little where they cross
_LOUD = 0.04  # γ follows the noise above this, in place of μ and Λ, which would make the steps too long


def scalar_per_layer(config: ModelConfig, name: str) -> list[Scalar]:
    """This scalar for each layer. Layers that share it hold the same module."""
    start = getattr(config, name)
    if name == "lam":
        start = (config.lam_lowpass, *(start if isinstance(start, tuple) else [start] * (config.bands - 1)))
    sharing, count = config.learn[name], config.layers or 1
    bounded = config.bounded or (name == "tau3" and config.bound_tau3)
    scalars = [
        Scalar(name, start, learn=sharing != "fixed", bounded=bounded)
        for _ in range(count if sharing == "per_layer" else 1)
    ]
    return scalars if sharing == "per_layer" else scalars * count


def follows_noise(config: ModelConfig, measurement: Measurement) -> bool:
    """Whether `coil_noise` applies: it is set, and there are several coils or a trajectory."""
    return config.coil_noise is not None and not measurement.encoding.is_projection


def noise_factor(config: ModelConfig, measurement: Measurement) -> Tensor:
    """The factor on μ and Λ, (S,). It is in proportion to the noise in Kᵀb."""
    assert config.coil_noise is not None
    return (measurement.noise.clamp_max(_LOUD) * measurement.rate.sqrt() / config.coil_noise).clamp_min(_QUIETEST)


def volume_bands(lam: Tensor) -> Tensor:
    """The weights of a 2-D wavelet's bands for those of a 3-D one, by the number of directions that are high-pass."""
    edges = lam[1:].reshape(-1, 3)
    one, two = edges[:, :2].mean(1), edges[:, 2]
    return torch.cat([lam[:1], torch.stack([one, one, two, one, two, two, two], 1).flatten()])


class LayerWeights(nn.Module):
    """One layer's `mu` and `lam`, and the `gamma` and `noise_gain` of its data term if that uses them."""

    def __init__(self, config: ModelConfig, scalars: dict[str, Scalar]) -> None:
        super().__init__()
        self.config = config
        self.scalars = nn.ModuleDict(scalars)

    @staticmethod
    def names(config: ModelConfig) -> tuple[str, ...]:
        """The weights that a model with this config has."""
        return ("mu", "lam", *{"penalty": ("gamma",), "auto": ("gamma", "noise_gain")}.get(config.data_term, ()))

    def value(self, name: str, measurement: Measurement) -> float | Tensor:
        return self.scalars[name](measurement.data)

    def data_term(self, measurement: Measurement, gain: float = 1.0) -> DataTerm:
        """The configured term, with `gamma` and `noise_gain` times `gain`.

        `auto` is a penalty that follows the noise; with γ = 0 it is the equality.
        """
        config, noise = self.config, measurement.noise
        if config.data_term == "equality":
            return Equality()
        if config.data_term == "ball":
            samples = measurement.encoding.counts.to(noise) * measurement.encoding.coils
            return Ball((noise if config.epsilon is None else config.epsilon) * samples.sqrt())
        floor = gain * self.value("gamma", measurement)
        if config.data_term == "penalty":
            return Penalty(floor)
        gamma = gain * self.value("noise_gain", measurement) * noise.square()
        if not measurement.encoding.is_cartesian:
            gamma = gamma + _OFF_GRID * noise.square()
        if measurement.encoding.maps is not None or not measurement.encoding.is_cartesian:
            # Coil maps and trajectories are never exact, so Ku = b has no solution even without noise.
            if follows_noise(config, measurement):
                return Penalty(
                    torch.maximum(floor * (noise / _LOUD).clamp_min(1), gamma / noise_factor(config, measurement))
                )
            return Penalty(gamma + floor)
        # One fully sampled coil leaves nothing to reconstruct: the answer is its inverse FFT.
        return Penalty(torch.where(measurement.rate < _FULL, gamma, 0))
