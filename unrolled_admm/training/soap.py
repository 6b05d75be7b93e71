"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight tensor's gradient covariance."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import as_real

_RENEW_EVERY = 10  # steps between eigendecompositions
_LONGEST_AXIS = 1024  # a longer one is not rotated: its covariance would cost more than the rest of the step


def _rotated(values: Tensor, bases: list[Tensor | None], *, back: bool = False) -> Tensor:
    for basis in bases:  # each product moves the first axis to the end
        values = values.movedim(0, -1) if basis is None else torch.tensordot(values, basis, ([0], [int(back)]))
    return values


def _eigenbasis(covariance: Tensor) -> Tensor:
    exact = covariance.cpu().double()  # not every device has double precision
    ridge = 1e-9 * torch.eye(len(exact))  # unused channels would leave it singular
    return (
        torch.linalg.eigh(exact / (exact.trace() + 1e-30) + ridge)
        .eigenvectors.to(covariance.dtype)
        .to(covariance.device)
    )


def _with_three_axes(values: Tensor) -> Tensor:
    """Outputs, inputs, and all the rest. The two parts of a complex number belong to the rest."""
    lengths = (*values.shape, 1, 1)
    return as_real(values).reshape(*lengths[:2], -1)


class Soap(torch.optim.AdamW):
    """AdamW, but in a rotated basis for groups with `rotate=True`.

    The second moments stay as they are when the basis changes, so a step can then be far longer than any of Adam's.
    A group with `bounded=True` keeps to Adam's limit.
    """

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, betas=(0.9, 0.99), foreach=True, weight_decay=0.0)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        for group in groups:
            for weights in group["params"] if group.get("rotate") else ():
                if weights.grad is not None and weights.numel():
                    self._rotated_step(weights, _with_three_axes(weights.grad), group)
        self.param_groups = [group for group in groups if not group.get("rotate")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        return loss

    @torch.no_grad()
    def _rotated_step(self, weights: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (first, second) = self.state[weights], group["betas"]
        if not state:
            state.update(step=torch.tensor(0.0), mean=torch.zeros_like(gradient), squares=torch.zeros_like(gradient))
            state["covariances"] = [
                gradient.new_zeros(size, size) if size <= _LONGEST_AXIS else None for size in gradient.shape
            ]
        step = int(state["step"].add_(1))
        for axis, covariance in enumerate(state["covariances"]):
            if covariance is not None:
                rows = gradient.movedim(axis, 0).flatten(1)
                covariance.lerp_(rows @ rows.T, 1 - second)
        if step < _RENEW_EVERY or step % _RENEW_EVERY == 0:
            state["bases"] = [None if each is None else _eigenbasis(each) for each in state["covariances"]]
        state["mean"].lerp_(gradient, 1 - first)
        state["squares"].lerp_(_rotated(gradient, state["bases"]).square(), 1 - second)
        direction = _rotated(state["mean"], state["bases"]) / (state["squares"].sqrt() + 1e-9)
        rate = group["lr"] * (1 - second**step) ** 0.5 / (1 - first**step)
        if group.get("bounded"):
            limit = (1 - first) / ((1 - second) * (1 - first**2 / second)) ** 0.5
            direction = direction.clamp(-limit, limit)
        parts = torch.view_as_real(weights) if weights.is_complex() else weights
        parts.mul_(1 - group["lr"] * group["weight_decay"])
        parts.sub_(_rotated(direction, state["bases"], back=True).reshape(parts.shape), alpha=rate)
