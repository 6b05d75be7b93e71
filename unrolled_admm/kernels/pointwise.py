"""Sums of images and their norms, each in one pass over memory."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled_admm.kernels.buffers import empty_like, floats
from unrolled_admm.kernels.compiler import compiled, per_slice
from unrolled_admm.operators.arithmetic import PerSlice

_RUN = 1024  # squares are summed in runs of this length, and the runs in double precision


def _flat(values: Tensor) -> ndarray:
    array = floats(values)
    return array.reshape(len(array), -1)


@compiled
def _combine(terms: tuple[ndarray, ...], last: ndarray, weights: ndarray, out: ndarray) -> None:
    for s in range(len(out)):
        factor, last_factor = weights[s, 0], weights[s, 1]
        for j in range(out.shape[1]):
            total = out.dtype.type(0)
            for index in range(len(terms)):
                total += terms[index][s, j]
            out[s, j] = factor * total + last_factor * last[s, j]


@compiled
def _norm_of_sum(terms: tuple[ndarray, ...], out: ndarray) -> None:
    length = terms[0].shape[1]
    for s in range(len(out)):
        squares = 0.0
        for start in range(0, length, _RUN):
            run = out.dtype.type(0)
            for j in range(np.uint64(start), np.uint64(min(start + _RUN, length))):
                total = out.dtype.type(0)
                for index in range(len(terms)):
                    total += terms[index][s, j]
                run += total * total
            squares += run
        out[s] = np.sqrt(squares)


def combine(terms: tuple[Tensor, ...], weight: PerSlice, last: Tensor, last_weight: PerSlice) -> Tensor:
    """weight · Σ terms + last_weight · last."""
    out = empty_like(last)
    flat = _flat(out)
    _combine(tuple(map(_flat, terms)), _flat(last), per_slice(flat, weight, last_weight), flat)
    return out


def norm_of_sum(terms: tuple[Tensor, ...]) -> Tensor:
    """‖Σ terms‖ for each slice."""
    arrays = tuple(map(_flat, terms))
    out = np.empty(len(arrays[0]), arrays[0].dtype)
    _norm_of_sum(arrays, out)
    return torch.from_numpy(out)
