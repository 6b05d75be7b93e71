"""How the loops are compiled, and how tensors reach them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from torch import Tensor

from unrolled_admm.operators.arithmetic import PerSlice

# Reordering sums lets them vectorise. NaN and Inf keep their meaning, so that a diverged run shows.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}

inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always", **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def floats(values: Tensor) -> np.ndarray:
    """The tensor as a C-ordered real array, with real and imaginary parts alternating along the last axis."""
    array = np.ascontiguousarray(values.numpy(force=True))
    return array.view(array.real.dtype)


def per_slice(value: PerSlice, like: np.ndarray) -> np.ndarray:
    """One number for each slice of `like`, in its precision."""
    numbers = np.empty(len(like), like.dtype)
    numbers[:] = value.numpy(force=True) if isinstance(value, Tensor) else value
    return numbers
