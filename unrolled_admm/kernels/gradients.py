"""When a kernel needs its backward pass, and what those passes share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def wants_gradient(*inputs: object) -> bool:
    """Whether any of these tensors, numbers and tuples of them needs a gradient."""
    return torch.is_grad_enabled() and any(
        wants_gradient(*value) if isinstance(value, tuple) else getattr(value, "requires_grad", False)
        for value in inputs
    )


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
