"""The block updates that all three algorithms are made of.

Each function's last lines are its definition in plain PyTorch, which runs on any device. On the CPU a fused kernel
stands in for them. Numba is imported by the first such call, to keep it out of the package's start-up.
"""

import torch
from torch import Tensor

from unrolled_admm.mri.fourier import CompactFourier
from unrolled_admm.operators import Operator
from unrolled_admm.operators.arithmetic import Bracket, PerSlice, energy, modulus, norm, scaled
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.solver.data_terms import Ball, Penalty
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.state import Block


def _on_cpu(problem: Problem) -> bool:
    return problem.fused and problem.data.is_cpu


def _wants_gradient(*inputs: object) -> bool:
    return torch.is_grad_enabled() and any(
        _wants_gradient(*value) if isinstance(value, tuple) else getattr(value, "requires_grad", False)
        for value in inputs
    )


def combine(problem: Problem, terms: tuple[Tensor, ...], weight: PerSlice, last: Tensor, factor: PerSlice) -> Tensor:
    """weight · Σ terms + factor · last."""
    if _on_cpu(problem) and not _wants_gradient(*terms, weight, last, factor):
        from unrolled_admm.kernels import pointwise

        return pointwise.combine(terms, weight, last, factor)
    total = sum(terms[1:], terms[0])
    return _times(total, weight) + _times(last, factor)


def _times(values: Tensor, factor: PerSlice) -> Tensor:
    return values if isinstance(factor, float) and factor == 1 else scaled(values, factor)


def _summed(problem: Problem, bracket: Tensor | Bracket, weight: PerSlice = 1.0) -> Tensor:
    """weight · bracket."""
    if isinstance(bracket, Tensor):
        return _times(bracket, weight)
    return combine(problem, bracket.terms, weight, bracket.last, weight * bracket.factor)


def norm_of_sum(problem: Problem, *terms: Tensor) -> Tensor:
    """‖Σ terms‖ for each slice."""
    if _on_cpu(problem) and not _wants_gradient(*terms):
        from unrolled_admm.kernels import pointwise

        return pointwise.norm_of_sum(terms)
    return norm(sum(terms[1:], terms[0]))


def energies(problem: Problem, operator: Operator, image: Tensor) -> Tensor:
    """|A image|², entry by entry."""
    if isinstance(operator, PhaseSplit):
        return operator.by_slice(energies(problem, operator.bank, operator.split(image)))
    if _on_cpu(problem) and operator.stencil is not None:
        from unrolled_admm.kernels import filtering

        return filtering.energies(operator.stencil, image)
    return energy(operator(image))


def _projected_step(
    problem: Problem, operator: Operator, dual: Tensor, bracket: Tensor | Bracket, tau: PerSlice, radius: Tensor
) -> Block:
    """Π(x − A·bracket/τ), onto one ball per pixel if `radius` has one band, else onto one per coefficient."""
    if _on_cpu(problem) and isinstance(operator, PhaseSplit):
        parts = operator.split(_summed(problem, bracket, 1 / tau))
        new = _projected_step(problem, operator.bank, operator.by_part(dual), parts, 1.0, operator.by_part(radius))
        return Block(operator.by_slice(new.dual), operator.join(new.image))
    if _on_cpu(problem) and operator.stencil is not None:
        from unrolled_admm.kernels import filtering

        if _wants_gradient(dual, bracket, tau, radius, operator.stencil.taps):
            move = _summed(problem, bracket, -1 / tau)
            return Block(*filtering.differentiable_step(operator.stencil, dual, move, radius))
        return Block(*filtering.projected_step(operator.stencil, dual, bracket, -1 / tau, radius))
    dual = dual - operator(_summed(problem, bracket, 1 / tau))
    squares = energy(dual).sum(1, keepdim=True) if radius.shape[1] == 1 else energy(dual)
    dual = dual * (radius / modulus(squares)).clamp_max(1)
    return Block(dual, operator.adjoint(dual))


def tv_step(problem: Problem, old: Block, bracket: Tensor | Bracket, tau1: PerSlice) -> Block:
    """x₁ ← Π(x₁ − B·bracket/τ₁), onto the balls of radius μ."""
    return _projected_step(problem, problem.difference, old.dual, bracket, tau1, problem.tv_radius())


def wavelet_step(problem: Problem, old: Block, bracket: Tensor | Bracket, tau2: PerSlice) -> Block:
    """x₂ ← Π(x₂ − W·bracket/τ₂), onto the box of half-width Λ."""
    radius = problem.wavelet_radius(old.dual.shape[1])
    return _projected_step(problem, problem.wavelet, old.dual, bracket, tau2, radius)


def _has_fourier_kernel(problem: Problem) -> bool:
    if not (_on_cpu(problem) and isinstance(problem.encoding, CompactFourier)):
        return False
    from unrolled_admm.kernels import fourier

    return fourier.supports(problem.encoding) and not _wants_gradient(problem.encoding.maps)


def data_step(problem: Problem, old: Block, bracket: Tensor | Bracket, tau3: PerSlice, sigma: PerSlice) -> Block:
    """x₃ ← x₃ − K·bracket/τ₃ − b/(τ₃σ), then shrunk if the data term is not the equality."""
    encoding, term, step = problem.encoding, problem.data_term, 1 / (tau3 * sigma)
    factor = term.shrinkage(step) if isinstance(term, Penalty) else 1.0
    if not _wants_gradient(old.dual, bracket, problem.data, step, factor) and _has_fourier_kernel(problem):
        from unrolled_admm.kernels import fourier

        assert isinstance(encoding, CompactFourier)
        image = bracket if encoding.maps is None else _summed(problem, bracket)  # once, not for every coil
        new = Block(*fourier.data_step(encoding, old.dual, image, problem.data, -1 / tau3, -step, factor))
    else:
        moved = old.dual - scaled(encoding(_summed(problem, bracket)), 1 / tau3) - scaled(problem.data, step)
        dual = _times(moved, factor)
        new = Block(dual, encoding.adjoint(dual))
    if isinstance(term, Ball):
        factor = term.shrinkage(step, new.dual)
        return Block(scaled(new.dual, factor), scaled(new.image, factor))
    return new
