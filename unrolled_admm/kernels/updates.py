"""The twins of the functions in `solver.updates`, for arguments that `dispatch.kernels_for` has accepted."""

from typing import Any

from torch import Tensor

from unrolled_admm.kernels import filtering, fourier
from unrolled_admm.kernels.gradients import wants_gradient
from unrolled_admm.kernels.pointwise import combine, next_sigma, norm_of_sum
from unrolled_admm.operators.arithmetic import Bracket, PerSlice, scaled
from unrolled_admm.operators.phase_split import PhaseSplit

__all__ = ["combine", "data_step", "energies", "next_sigma", "norm_of_sum", "projected_step"]


def energies(operator: Any, image: Tensor) -> Tensor:
    if isinstance(operator, PhaseSplit):
        return energies(operator.bank, operator.split(image)).flatten(-4, -3)
    return filtering.energies(operator.stencil, image)


def projected_step(
    operator: Any, dual: Tensor, bracket: Tensor | Bracket, step: PerSlice, radius: Tensor
) -> tuple[Tensor, Tensor]:
    if isinstance(operator, PhaseSplit):
        parts = operator.split(_summed(bracket, step))
        dual, parts = projected_step(operator.bank, operator.by_part(dual), parts, 1.0, operator.by_part(radius))
        return dual.flatten(-4, -3), operator.join(parts)
    if dual.ndim > 4 and radius.shape[:-3].numel() > 1:
        radius = radius.expand(*dual.shape[:-3], -1, -1, -1)
    stencil = operator.stencil
    if wants_gradient(dual, bracket, step, radius, stencil.taps):
        return filtering.differentiable_step(stencil, dual, _summed(bracket, step), radius)
    return filtering.projected_step(stencil, dual, bracket, step, radius)


def data_step(
    encoding: Any, dual: Tensor, bracket: Tensor | Bracket, data: Tensor, *weights: PerSlice
) -> tuple[Tensor, Tensor]:
    form = encoding.sampled_fft
    if wants_gradient(dual, bracket, data, weights):
        return fourier.differentiable_step(form, dual, _summed(bracket), data, *weights)
    return fourier.data_step(form, dual, bracket, data, *weights)


def _summed(bracket: Tensor | Bracket, weight: PerSlice = 1.0) -> Tensor:
    if isinstance(bracket, Tensor):
        return scaled(bracket, weight)
    return combine(bracket.terms, weight, bracket.last, weight * bracket.factor)
