"""Sums of images and their norms, each in one pass over memory."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled_admm.kernels.arguments import per_slice
from unrolled_admm.kernels.buffers import empty_like, floats
from unrolled_admm.kernels.compiler import compiled
from unrolled_admm.kernels.gradients import inner, wants_gradient
from unrolled_admm.operators.arithmetic import PerSlice, scaled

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


@compiled
def _next_sigma(violation: ndarray, data: ndarray, terms: tuple[ndarray, ...], sigma: ndarray) -> None:
    misfit, size, dual = np.empty_like(sigma), np.empty_like(sigma), np.empty_like(sigma)
    _norm_of_sum((violation,), misfit)
    _norm_of_sum((data,), size)
    _norm_of_sum(terms, dual)
    for s in range(len(sigma)):
        primal = misfit[s] / (1 + size[s])
        if primal <= dual[s] / 5:
            sigma[s] = min(1.25 * sigma[s], 1e-2)
        elif primal >= 5 * dual[s]:
            sigma[s] = max(0.8 * sigma[s], 1e-5)


def combine(terms: tuple[Tensor, ...], weight: PerSlice, last: Tensor, last_weight: PerSlice) -> Tensor:
    """weight · Σ terms + last_weight · last."""
    if wants_gradient(terms, weight, last, last_weight):
        return _Combine.apply(weight, last_weight, last, *terms)
    out = empty_like(last)
    flat = _flat(out)
    _combine(tuple(map(_flat, terms)), _flat(last), per_slice(flat, weight, last_weight), flat)
    return out


class _Combine(torch.autograd.Function):
    """One node in place of five. Its backward pass is plain PyTorch, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, weight: PerSlice, last_weight: PerSlice, last: Tensor, *terms: Tensor) -> Tensor:
        tensors = [value if isinstance(value, Tensor) else None for value in (weight, last_weight)]
        ctx.save_for_backward(*tensors, last, *terms)
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in (weight, last_weight)]
        return combine(terms, weight, last, last_weight)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        weight, last_weight, last, *terms = ctx.saved_tensors
        to_weight = to_last_weight = None
        if ctx.needs_input_grad[0]:
            to_weight = torch.stack([inner(incoming, term) for term in terms]).sum_to_size(weight.shape)
        if ctx.needs_input_grad[1]:
            to_last_weight = inner(incoming, last).sum_to_size(last_weight.shape)
        weight, last_weight = (
            ctx.numbers[at] if value is None else value for at, value in enumerate((weight, last_weight))
        )
        return to_weight, to_last_weight, scaled(incoming, last_weight), *[scaled(incoming, weight)] * len(terms)


def norm_of_sum(terms: tuple[Tensor, ...]) -> Tensor:
    """‖Σ terms‖ for each slice."""
    arrays = tuple(map(_flat, terms))
    out = np.empty(len(arrays[0]), arrays[0].dtype)
    _norm_of_sum(arrays, out)
    return torch.from_numpy(out)


def next_sigma(sigma: PerSlice, violation: Tensor, data: Tensor, terms: tuple[Tensor, ...]) -> Tensor:
    """The σ rule in one call: a dozen tiny tensor operations would take a tenth of the iteration."""
    arrays = tuple(map(_flat, terms))
    out = per_slice(arrays[0], sigma).ravel()
    _next_sigma(_flat(violation), _flat(data), arrays, out)
    return torch.from_numpy(out)
