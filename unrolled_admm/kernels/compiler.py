"""How the loops are compiled, and how tensors reach them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import PerSlice

# Reordering sums lets them vectorise. NaN and Inf keep their meaning, so that a diverged run shows.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}

_PARTS = {letter: np.dtype(letter.lower()) for letter in "fdFD"}

inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always", **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def pixels(values: Tensor) -> np.ndarray:
    """The tensor as a C-ordered array, without a copy where that can be."""
    try:
        return np.ascontiguousarray(values.numpy())
    except RuntimeError:  # it wants a gradient or is lazily conjugated; forcing every time costs several times more
        return np.ascontiguousarray(values.numpy(force=True))


def floats(values: Tensor) -> np.ndarray:
    """`pixels` as a real array, with real and imaginary parts alternating along the last axis."""
    array = pixels(values)
    return array.view(_PARTS[array.dtype.char])


def per_slice(like: np.ndarray, *values: PerSlice) -> np.ndarray:
    """A row for each value, with a number for each slice of `like`, in its precision."""
    numbers = np.empty((len(values), len(like)), like.dtype)
    for row, value in enumerate(values):
        numbers[row] = value if isinstance(value, float) else pixels(torch.as_tensor(value))
    return numbers
