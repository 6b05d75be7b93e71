"""A first image for an ill-conditioned K."""

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import inner
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.steps import combine, misfit


def least_squares(problem: Problem, adjoint: Tensor, ridge: Tensor, iterations: int) -> Tensor:
    """Conjugate gradients on ‖Ku − b‖² + ridge · ‖u‖² for each slice, given `adjoint` = Kᵀb."""

    image, residual, direction = torch.zeros_like(adjoint), adjoint, adjoint
    size = inner(residual, residual)
    # Past this the residual is rounding error, and steps would divide noise by noise.
    floor = size * torch.finfo(size.dtype).eps ** 2 + torch.finfo(size.dtype).tiny ** 0.5
    for _ in range(iterations):
        product = combine(problem, (misfit(problem, direction, 0.0).image,), 1.0, direction, ridge)
        step = size / (inner(direction, product) + floor)
        image = combine(problem, (image,), 1.0, direction, step)
        residual = combine(problem, (residual,), 1.0, product, -step)
        size, before = inner(residual, residual), size
        direction = combine(problem, (residual,), 1.0, direction, size / (before + floor))
    return image
