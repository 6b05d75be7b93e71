"""Which samples were acquired, and whether a scan is complete."""

from typing import Any

import numpy as np


def acquired_samples(kspace: Any) -> Any:
    """The boolean mask (S, H, W) of k-space (S, C, H, W) that comes without one. NumPy or torch, on any device."""
    return (kspace != 0).any(1)


def is_complete(sampled: np.ndarray) -> bool:
    """Whether the mask (H, W) has no gaps. Zero padding and partial Fourier, at the edges, are not gaps."""
    rows, columns = np.flatnonzero(sampled.any(axis=1)), np.flatnonzero(sampled.any(axis=0))
    box = sampled[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    # Data stored as integers hold a few exact zeros.
    return bool(box.mean() > 0.95 and 2 * box.shape[0] > sampled.shape[0] and 2 * box.shape[1] > sampled.shape[1])
