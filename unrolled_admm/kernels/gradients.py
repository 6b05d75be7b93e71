"""When a kernel needs its backward pass, and what those passes share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import as_real


def wants_gradient(*inputs: object) -> bool:
    """Whether any of these tensors, numbers and tuples of them needs a gradient."""
    return torch.is_grad_enabled() and any(
        wants_gradient(*value) if isinstance(value, tuple) else getattr(value, "requires_grad", False)
        for value in inputs
    )


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ for each slice, without an array of products."""
    pairs = zip(as_real(first).flatten(1), as_real(second).flatten(1), strict=True)
    return torch.stack([one @ other for one, other in pairs])


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.view_as(gradient)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError("the fused kernels give first derivatives only: set fused=False for higher ones")


def first_order(backward: Callable[..., tuple[Tensor | None, ...]]) -> Callable[..., tuple[Tensor | None, ...]]:
    """For `backward(ctx, saved, *gradients)`, where `saved[0]` is an output: refuse to differentiate it again.

    PyTorch's `once_differentiable` stays silent when the incoming gradients are constants, and so loses terms.
    """

    def guarded(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        with torch.no_grad():
            gradients = backward(ctx, saved, *incoming)
        if not torch.is_grad_enabled():
            return gradients
        return tuple(None if each is None else _Final.apply(each, saved[0], *incoming) for each in gradients)

    return guarded
