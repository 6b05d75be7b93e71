"""Smooth random fields, from which phantoms, phases and textures are made."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def white(rng: np.random.Generator, *shape: int) -> Tensor:
    """Standard normal numbers in single precision."""
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], length: float) -> Tensor:
    """A field (H, W) of about unit variance that changes over `length` pixels."""
    coarse = white(rng, 1, 1, *(int(n / length) + 2 for n in shape))
    return interpolate(coarse, scale_factor=max(length, 1.0), mode="bicubic")[0, 0, : shape[0], : shape[1]]


def grid(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Row and column numbers that broadcast to `shape`."""
    return torch.arange(shape[0])[:, None].float(), torch.arange(shape[1])[None].float()
