"""The paper's rule for balancing the primal and the dual residual."""

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import PerSlice
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import data_violation, dual_residual
from unrolled_admm.solver.state import State
from unrolled_admm.solver.updates import norm_of_sum


def _adapted(sigma: float, primal: float, dual: float) -> float:
    if primal <= dual / 5:
        return min(1.25 * sigma, 1e-2)
    if primal >= 5 * dual:
        return max(0.8 * sigma, 1e-5)
    return sigma


@torch.no_grad()
def next_sigma(sigma: PerSlice, state: State, problem: Problem) -> Tensor:
    """Each slice's σ for the iteration after the one that gave `state`. No gradient passes through the rule."""
    duals = dual_residual(state, problem)
    # Plain numbers: a dozen tiny tensor operations would take a tenth of the iteration.
    violations = norm_of_sum(problem, data_violation(state, problem)).tolist()
    sigmas = sigma.expand_as(duals).tolist() if isinstance(sigma, Tensor) else [sigma] * len(violations)
    rows = zip(sigmas, violations, problem.data_norms, duals.tolist(), strict=True)
    return duals.new_tensor([_adapted(old, violation / (1 + size), dual) for old, violation, size, dual in rows])
