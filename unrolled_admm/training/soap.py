"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight tensor's gradient covariance."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_RENEW_EVERY = 10  # steps between eigendecompositions


def _rotated(values: Tensor, bases: list[Tensor], *, back: bool = False) -> Tensor:
    for basis in bases:  # each product moves the first axis to the end
        values = torch.tensordot(values, basis, ([0], [int(back)]))
    return values


def _eigenbasis(covariance: Tensor) -> Tensor:
    exact = covariance.cpu().double()  # not every device has double precision
    ridge = 1e-9 * torch.eye(len(exact))  # unused channels would leave it singular
    return (
        torch.linalg.eigh(exact / (exact.trace() + 1e-30) + ridge)
        .eigenvectors.to(covariance.dtype)
        .to(covariance.device)
    )


class Soap(torch.optim.AdamW):
    """AdamW, but in a rotated basis for groups with `rotate=True`, whose tensors need three axes or more."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, betas=(0.9, 0.99), foreach=True, weight_decay=0.0)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        for group in groups:
            for weights in group["params"] if group.get("rotate") else ():
                if weights.grad is not None:
                    self._rotated_step(weights, weights.grad.reshape(*weights.shape[:2], -1), group)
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
            state["covariances"] = [gradient.new_zeros(size, size) for size in gradient.shape]
        step = int(state["step"].add_(1))
        for axis, covariance in enumerate(state["covariances"]):
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.lerp_(rows @ rows.T, 1 - second)
        if step < _RENEW_EVERY or step % _RENEW_EVERY == 0:
            state["bases"] = [_eigenbasis(covariance) for covariance in state["covariances"]]
        state["mean"].lerp_(gradient, 1 - first)
        state["squares"].lerp_(_rotated(gradient, state["bases"]).square(), 1 - second)
        direction = _rotated(state["mean"], state["bases"]) / (state["squares"].sqrt() + 1e-9)
        rate = group["lr"] * (1 - second**step) ** 0.5 / (1 - first**step)
        weights.mul_(1 - group["lr"] * group["weight_decay"])
        weights.sub_(_rotated(direction, state["bases"], back=True).reshape(weights.shape), alpha=rate)
