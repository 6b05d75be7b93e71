"""Simulated measurement noise."""

from collections.abc import Sequence

import numpy as np


def complex_noise(shape: tuple[int, ...], deviation: float, seed: int | Sequence[int]) -> np.ndarray:
    """Independent complex64 Gaussian samples with E|n|² = deviation², half of it in each of the two parts."""
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    parts *= np.float32(deviation * 0.5**0.5)
    return parts.view(np.complex64)[..., 0]
