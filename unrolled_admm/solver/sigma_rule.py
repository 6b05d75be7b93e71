"""The paper's rule for balancing the primal and the dual residual."""

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import PerSlice
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import dual_residual, primal_residual
from unrolled_admm.solver.state import State


def next_sigma(sigma: PerSlice, state: State, problem: Problem) -> Tensor:
    """Each slice's σ for the iteration after the one that gave `state`."""
    with torch.no_grad():
        ratio = primal_residual(state, problem) / dual_residual(state, problem)
    sigma = torch.as_tensor(sigma, dtype=ratio.dtype, device=ratio.device)
    lowered = torch.where(ratio >= 5, (0.8 * sigma).clamp_min(1e-5), sigma)
    return torch.where(ratio <= 1 / 5, (1.25 * sigma).clamp_max(1e-2), lowered)
