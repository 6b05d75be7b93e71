"""The gradient of a solution, without the iterations that led to it.

A solution is a fixed point ω = F(ω, θ) of one iteration. With J = ∂F/∂ω, a gradient g for ω becomes vᵀ ∂F/∂θ for θ,
where v = g + Jᵀv. The sum v = Σ (Jᵀ)ᵏ g needs the graph of only one iteration. The dual variables are not unique, so
I − J is singular. The sum still converges where the image is unique, because g is zero for the dual variables.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import norm
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.stopping import Stopping

_TESTED = (4, 6)  # the places of x₃ and of u in `_arrays`


def with_implicit_gradient(solution: State, iterate: Callable[[State], State], stopping: Stopping) -> Tensor:
    """The solution's image, with a gradient for all that `iterate` depends on. The sum has the limits of `stopping`."""
    before = [each.detach().requires_grad_() for each in _arrays(solution)]
    after = _arrays(iterate(State(Block(*before[:2]), Block(*before[2:4]), Block(*before[4:6]), before[6])))
    return _FixedPoint.apply(solution.image.detach(), before, stopping, *after)


def _arrays(state: State) -> list[Tensor]:
    return [*state.tv, *state.wavelet, *state.data, state.image]


class _FixedPoint(torch.autograd.Function):
    """Its backward pass hands v to the outputs of the one iteration, and autograd goes on from there."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, before: list[Tensor], stopping: Stopping, *after: Tensor) -> Tensor:
        ctx.save_for_backward(*after)
        ctx.before = before
        ctx.stopping = stopping
        return image.clone()

    @staticmethod
    def backward(ctx: Any, to_image: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("implicit differentiation gives first derivatives only")
        return None, None, None, *_summed(ctx.saved_tensors, ctx.before, to_image, ctx.stopping)


def _summed(after: Sequence[Tensor], before: list[Tensor], to_image: Tensor, stopping: Stopping) -> list[Tensor]:
    """v. It stops when the last term is small beside the sum, for x₃ and for u in each slice.

    x₁ and x₂ are not tested: short of the exact solution, their terms never vanish along the directions that are free.
    """
    terms: Sequence[Tensor] = [*map(torch.zeros_like, before[:-1]), to_image]
    sums = list(terms)
    for done in range(1, stopping.count[0] + 1):
        terms = torch.autograd.grad(after, before, terms, retain_graph=True, materialize_grads=True)
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
        if stopping.kkt is not None and done % stopping.kkt_every == 0:
            small = [norm(terms[at]) <= stopping.kkt * norm(sums[at]) for at in _TESTED]
            if torch.stack(small).all():
                break
    return sums
