"""How numbers and brackets reach the loops."""

import math

import numpy as np
from torch import Tensor

from unrolled_admm.kernels.buffers import floats
from unrolled_admm.operators.arithmetic import Bracket, PerSlice


def per_slice(like: np.ndarray, *values: PerSlice) -> np.ndarray:
    """A row of the values for each entry of `like`'s first axis, in its precision. A slice may have several."""
    if len(like) == 1 and set(map(type, values)) == {float}:
        return np.array([values], like.dtype)
    numbers = np.empty((len(like), len(values)), like.dtype)
    for column, value in enumerate(values):
        numbers[:, column] = floats(value).repeat(len(like) // value.numel()) if isinstance(value, Tensor) else value
    return numbers


def folded(values: Tensor, axes: int) -> np.ndarray:
    """`floats`, with the leading axes merged so that this many are left."""
    array = floats(values)
    return array if array.ndim == axes else array.reshape(math.prod(array.shape[: 1 - axes]), *array.shape[1 - axes :])


def bracket_arrays(source: Tensor | Bracket) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Its four arrays as stacks of planes, and the last one's factor for each plane. A lone image has no factors."""
    if isinstance(source, Tensor):
        array = folded(source, 3)
        return (array,) * 4, np.empty(0, array.dtype)
    first, second, third = source.terms
    arrays = (folded(first, 3), folded(second, 3), folded(third, 3), folded(source.last, 3))
    return arrays, per_slice(arrays[0], source.factor).ravel()


def image_of(source: Tensor | Bracket) -> Tensor:
    """An image with the shape and the type of the bracket."""
    return source if isinstance(source, Tensor) else source.last
