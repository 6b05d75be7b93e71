"""The twins of the functions in `solver.updates`, for arguments that `dispatch.kernels_for` has accepted."""

import math
from typing import Any

from torch import Tensor

from unrolled_admm.kernels import basis, convolution, filtering, fourier, turning, volume
from unrolled_admm.kernels.arguments import image_of
from unrolled_admm.kernels.dispatch import serves_basis
from unrolled_admm.kernels.gradients import wants_gradient
from unrolled_admm.kernels.pointwise import combine, distance, next_sigma, norm_of_sum
from unrolled_admm.operators.arithmetic import Bracket, PerSlice, scaled
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.operators.temporal import InBasis

__all__ = ["combine", "data_step", "distance", "energies", "next_sigma", "norm_of_sum", "projected_step"]


def energies(operator: Any, image: Tensor) -> Tensor:
    if isinstance(operator, PhaseSplit):
        parts = (
            operator.split(image)
            if wants_gradient(image, operator.phase)
            else turning.split(image, 1.0, operator.phase)
        )
        return energies(operator.bank, parts).flatten(-4, -3)
    if isinstance(operator, InBasis):
        components = basis.split(operator, image, 1.0) if serves_basis(operator, image) else operator.split(image)
        return energies(operator.bank, components)
    return volume.energies(operator, image) if operator.cube else filtering.energies(operator.stencil, image)


def projected_step(
    operator: Any, dual: Tensor, bracket: Tensor | Bracket, step: PerSlice, radius: Tensor
) -> tuple[Tensor, Tensor]:
    if isinstance(operator, PhaseSplit):
        plain = wants_gradient(dual, bracket, step, radius, operator.phase, operator.bank.filters)
        parts = operator.split(_summed(bracket, step)) if plain else turning.split(bracket, step, operator.phase)
        dual, parts = projected_step(operator.bank, operator.by_part(dual), parts, 1.0, operator.by_part(radius))
        return dual.flatten(-4, -3), operator.join(parts) if plain else turning.join(parts, operator.phase)
    if isinstance(operator, InBasis):
        plain = not serves_basis(operator, image_of(bracket))
        parts = operator.split(_summed(bracket, step)) if plain else basis.split(operator, bracket, step)
        dual, parts = projected_step(operator.bank, dual, parts, 1.0, radius)
        return dual, operator.join(parts) if plain else basis.join(operator, parts)
    axis = operator.component_axis
    if dual.ndim + axis > 1 and radius.shape[:axis].numel() > 1:
        radius = radius.expand(*dual.shape[:axis], *[-1] * -axis)
    if operator.cube:
        return volume.projected_step(operator, dual, bracket, step, radius)
    stencil = operator.stencil
    if wants_gradient(dual, bracket, step, radius, stencil.taps):
        return filtering.differentiable_step(stencil, dual, _summed(bracket, step), radius)
    return filtering.projected_step(stencil, dual, bracket, step, radius)


def data_step(
    encoding: Any, dual: Tensor, bracket: Tensor | Bracket, data: Tensor, *weights: PerSlice
) -> tuple[Tensor, Tensor]:
    form, (step, data_weight, factor) = encoding.sampled_fft, weights
    if form is None:  # the Toeplitz form, whose x₃ is its own image
        source = _summed(bracket) if wants_gradient(bracket) else bracket
        product = convolution.apply(encoding.convolution, source, math.prod(encoding.outer))
        dual = combine((dual,), factor, combine((product,), step, data, data_weight), factor)
        return dual, dual
    if wants_gradient(dual, bracket, data, weights):
        return fourier.differentiable_step(form, dual, _summed(bracket), data, *weights)
    return fourier.data_step(form, dual, bracket, data, *weights)


def _summed(bracket: Tensor | Bracket, weight: PerSlice = 1.0) -> Tensor:
    if isinstance(bracket, Tensor):
        return scaled(bracket, weight)
    return combine(bracket.terms, weight, bracket.last, weight * bracket.factor)
