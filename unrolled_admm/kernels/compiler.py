"""How the loops are compiled, and how tensors reach them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from unrolled_admm.kernels.buffers import floats
from unrolled_admm.operators.arithmetic import Bracket, PerSlice

# Reordering sums lets them vectorise. NaN and Inf keep their meaning, so that a diverged run shows.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}

inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always", **_OPTIONS)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def uncounted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled` for a function that makes no arrays, without the reference counts that would enter its inner loops."""
    return compiled(function, _nrt=False)


def per_slice(like: np.ndarray, *values: PerSlice) -> np.ndarray:
    """A row of the values for each slice of `like`, in its precision."""
    if len(like) == 1 and set(map(type, values)) == {float}:
        return np.array([values], like.dtype)
    numbers = np.empty((len(like), len(values)), like.dtype)
    for column, value in enumerate(values):
        numbers[:, column] = value if isinstance(value, float) else floats(torch.as_tensor(value))
    return numbers


def bracket_arrays(source: Tensor | Bracket) -> tuple[Tensor, tuple[np.ndarray, ...], np.ndarray]:
    """One of its images, its four arrays, and the last one's factor per slice. A lone image has no factors."""
    if isinstance(source, Tensor):
        array = floats(source)
        return source, (array,) * 4, np.empty(0, array.dtype)
    arrays = tuple(map(floats, (*source.terms, source.last)))
    return source.last, arrays, per_slice(arrays[0], source.factor).ravel()
