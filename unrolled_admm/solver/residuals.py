"""The paper's four KKT residuals, for each slice."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.operators import Operator
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.updates import energies, norm_of_sum, tv_step, wavelet_step

Array = TypeVar("Array", Tensor, np.ndarray)


def _largest(*values: Array) -> Array:
    if isinstance(values[0], Tensor):
        return torch.stack(values).amax(0)
    return np.max(values, axis=0)


class Residuals(NamedTuple, Generic[Array]):
    """η_P, η_D, η₁ and η₂ as the paper prints them, each (S,).

    The paper normalises all but η_D. `relative_dual` is η_D / (1 + ‖Bᵀx₁‖ + ‖Wᵀx₂‖ + ‖Kᵀx₃‖).
    """

    primal: Array
    dual: Array
    tv: Array
    wavelet: Array
    relative_dual: Array

    @property
    def rel_err(self) -> Array:
        """The paper's RelErr: the largest of its four residuals."""
        return _largest(self.primal, self.dual, self.tv, self.wavelet)

    @property
    def kkt(self) -> Array:
        """The largest of the four relative residuals."""
        return _largest(self.primal, self.relative_dual, self.tv, self.wavelet)


def data_violation(state: State, problem: Problem) -> Tensor:
    """Ku − b for the equality; for the other terms, what is left of their optimality condition."""
    misfit = problem.encoding(state.image) - problem.data if state.misfit is None else state.misfit
    return problem.data_term.violation(misfit, state.data.dual)


def primal_residual(state: State, problem: Problem) -> Tensor:
    """η_P = ‖Ku − b‖ / (1 + ‖b‖)."""
    return norm_of_sum(problem, data_violation(state, problem)) / (1 + norm_of_sum(problem, problem.data))


def dual_residual(state: State, problem: Problem) -> Tensor:
    """η_D = ‖Bᵀx₁ + Wᵀx₂ + Kᵀx₃‖."""
    return norm_of_sum(problem, state.tv.image, state.wavelet.image, state.data.image)


def kkt_residuals(state: State, problem: Problem) -> Residuals[Tensor]:
    """How far `state` is from solving `problem`."""

    def complementarity(block: Block, projected: Block, operator: Operator) -> Tensor:
        """‖x − Π(x + Au)‖ / (1 + ‖x‖ + ‖Au‖)."""
        size = norm_of_sum(problem, block.dual) + energies(problem, operator, state.image).flatten(1).sum(1).sqrt()
        return norm_of_sum(problem, block.dual - projected.dual) / (1 + size)

    # Π(x + Au) is the block's own step with u for the bracket and τ = −1.
    tv = complementarity(state.tv, tv_step(problem, state.tv, state.image, -1.0), problem.difference)
    wavelet = complementarity(state.wavelet, wavelet_step(problem, state.wavelet, state.image, -1.0), problem.wavelet)
    dual = dual_residual(state, problem)
    size = sum(norm_of_sum(problem, block.image) for block in (state.tv, state.wavelet, state.data))
    return Residuals(primal_residual(state, problem), dual, tv, wavelet, dual / (1 + size))
