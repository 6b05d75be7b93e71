"""The non-uniform FFT, from FINUFFT. It runs on the CPU; tensors of other devices are copied there and back."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: The relative error that is asked for, by the type of the values.
TOLERANCES = {torch.complex64: 1e-4, torch.complex128: 1e-11}


def as_angles(points: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    """Points (n, readouts, samples, components) in cycles per field of view, as radians a pixel (n, components, M)."""
    return np.ascontiguousarray((points.flatten(1, 2).double().numpy() * (2 * math.pi) / shape).transpose(0, 2, 1))


def sample(images: Tensor, angles: np.ndarray) -> Tensor:
    """Σₓ u(x)·exp(−i·angle·x) for images (N, C, ...) and angles (N or 1, components, M). x is 0 at the index n // 2."""
    return _Transform.apply(images + 0j if not images.is_complex() else images, angles, tuple(images.shape[2:]), False)


def spread(samples: Tensor, angles: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """The adjoint of `sample`."""
    return _Transform.apply(samples + 0j if not samples.is_complex() else samples, angles, shape, True)


class _Transform(torch.autograd.Function):
    """Each direction is the other's backward pass."""

    @staticmethod
    def forward(values: Tensor, angles: np.ndarray, shape: tuple[int, ...], adjoint: bool) -> Tensor:
        import finufft

        stacks = np.ascontiguousarray(values.cpu().numpy(force=True)).reshape(len(angles), -1, *values.shape[2:])
        # On macOS, FINUFFT's OpenMP and PyTorch's do not get on.
        threads = 1 if sys.platform == "darwin" else torch.get_num_threads()
        options: dict[str, Any] = {"dtype": str(stacks.dtype), "nthreads": threads, "isign": 1 if adjoint else -1}
        plan = finufft.Plan(1 if adjoint else 2, shape, stacks.shape[1], TOLERANCES[values.dtype], **options)
        result = np.empty((*stacks.shape[:2], *(shape if adjoint else angles.shape[2:])), stacks.dtype)
        for own, stack, out in zip(angles.astype(stacks.real.dtype), stacks, result, strict=True):
            plan.setpts(*own)
            plan.execute(stack, out)
        return torch.from_numpy(result).reshape(*values.shape[:2], *result.shape[2:]).to(values.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.arguments = inputs[1:]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        angles, shape, adjoint = ctx.arguments
        return _Transform.apply(incoming, angles, shape, not adjoint), None, None, None
