"""Real arrays that hold complex numbers, with the real and imaginary parts along an axis."""

from dataclasses import replace
from functools import partial

import numpy as np

from unrolled_admm.io.arrays.stored import Index, StoredArray


def join_parts(array: StoredArray, axis: int) -> StoredArray:
    """The complex array of a real one whose parts alternate along `axis`, which becomes half as long."""
    shape = (*array.shape[:axis], array.shape[axis] // 2, *array.shape[axis + 1 :])
    return replace(array, shape=shape, fetch=partial(_fetch, array, axis))


def pair_axis(array: StoredArray) -> int | None:
    """The last long axis, if the array is real and that axis could hold pairs of parts."""
    axis = max((axis for axis, length in enumerate(array.shape) if length > 1), default=None)
    return None if axis is None or array.shape[axis] % 2 or array.is_complex else axis


def _fetch(array: StoredArray, axis: int, index: Index) -> np.ndarray:
    start, stop, _ = index[axis].indices(array.shape[axis] // 2)
    stored = array.read((*index[:axis], slice(2 * start, 2 * stop), *index[axis + 1 :]))
    pairs = np.moveaxis(stored, axis, -1).astype(np.result_type(stored.dtype.newbyteorder("="), np.float32), order="C")
    return np.moveaxis(pairs.view(np.result_type(pairs, np.complex64)), -1, axis)
