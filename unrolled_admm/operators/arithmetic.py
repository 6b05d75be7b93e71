"""Arithmetic that is the same for real and complex tensors, and avoids PyTorch's slow complex `abs` and `mul`."""

from typing import NamedTuple

import torch
from torch import Tensor

#: One number for all slices, or a tensor of shape () or (S,).
PerSlice = float | Tensor


class Bracket(NamedTuple):
    """The sum terms[0] + terms[1] + terms[2] + factor · last, left undone so that a kernel can do it on its way."""

    terms: tuple[Tensor, Tensor, Tensor]
    last: Tensor
    factor: PerSlice


def as_real(values: Tensor) -> Tensor:
    """A real view: complex tensors gain a last axis of length 2."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def energy(values: Tensor) -> Tensor:
    """The squared modulus of each entry."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def modulus(squares: Tensor) -> Tensor:
    """A square root whose gradient stays finite at zero."""
    return squares.clamp_min(torch.finfo(squares.dtype).tiny ** 0.5).sqrt()


def norm(values: Tensor) -> Tensor:
    """The 2-norm of each slice, (S,)."""
    return torch.linalg.vector_norm(as_real(values).flatten(1), dim=1)


def scaled(values: Tensor, factor: PerSlice) -> Tensor:
    """Each slice times its real factor."""
    parts = as_real(values)
    if isinstance(factor, Tensor):
        factor = factor.reshape(-1, *[1] * (parts.ndim - 1))
    return torch.view_as_complex(parts * factor) if values.is_complex() else parts * factor


def root_sum_of_squares(values: Tensor, axis: int = -3) -> Tensor:
    """The 2-norm along one axis: by default the coils of (..., C, H, W)."""
    return energy(values).sum(axis).sqrt()
