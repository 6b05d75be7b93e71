"""The non-uniform FFT: its definition, its gradient, and the choice of a back end by the device."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.mri.geometry import Trajectory
from unrolled_admm.mri.nufft_finufft import FinufftPlan, uses_finufft
from unrolled_admm.mri.nufft_torch import TorchPlan


class Nufft:
    """Σₓ u(x)·exp(−i·angle·x) on images of `shape`, where x is 0 at the index n // 2.

    `angles` are (N or 1, components, M), in radians a pixel. The plans are made on first use, and kept.
    """

    def __init__(self, angles: np.ndarray, shape: tuple[int, ...]) -> None:
        self.angles = angles
        self.shape = shape
        self._plans: dict[tuple[torch.device, torch.dtype], FinufftPlan | TorchPlan] = {}

    @classmethod
    def along(cls, trajectory: Trajectory) -> "Nufft":
        """For the samples of all readouts, one after the other."""
        angles = trajectory.points.flatten(1, 2).double().numpy() * (2 * math.pi) / trajectory.shape
        return cls(np.ascontiguousarray(angles.transpose(0, 2, 1)), trajectory.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_plans": {}}  # a plan belongs to one process

    def sample(self, images: Tensor) -> Tensor:
        """(N, C, *shape) → (N, C, M)."""
        return _Transform.apply(_as_complex(images), self, False)

    def spread(self, samples: Tensor) -> Tensor:
        """The adjoint of `sample`."""
        return _Transform.apply(_as_complex(samples), self, True)

    def plan_for(self, values: Tensor) -> FinufftPlan | TorchPlan:
        """FINUFFT's plan on a CPU that has it, and else the one in PyTorch, on the device of the values."""
        key = values.device, values.dtype
        if key not in self._plans:
            if uses_finufft(values.device):
                self._plans[key] = FinufftPlan(self.angles, self.shape, values.dtype)
            else:
                self._plans[key] = TorchPlan(self.angles, self.shape, values.dtype, values.device)
        return self._plans[key]


def sampled_along(images: Tensor, trajectory: Trajectory) -> Tensor:
    """The k-space (N, C, readouts, samples) of the coils' images (N, C, *shape), on the scale of `fft2c`."""
    samples = Nufft.along(trajectory).sample(images)
    return samples.unflatten(2, trajectory.points.shape[1:3]) / math.sqrt(math.prod(trajectory.shape))


class _Transform(torch.autograd.Function):
    """Each direction is the other's backward pass."""

    @staticmethod
    def forward(values: Tensor, nufft: Nufft, adjoint: bool) -> Tensor:
        plan = nufft.plan_for(values)
        stacks = values.reshape(len(nufft.angles), -1, *values.shape[2:])  # one stack for each trajectory
        result = plan.spread(stacks) if adjoint else plan.sample(stacks)
        return result.reshape(*values.shape[:2], *result.shape[2:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.arguments = inputs[1:]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        nufft, adjoint = ctx.arguments
        return _Transform.apply(incoming, nufft, not adjoint), None, None


def _as_complex(values: Tensor) -> Tensor:
    return values if values.is_complex() else values + 0j
