"""B: the differences whose isotropic norm is the total variation."""

import torch
from torch import Tensor

from unrolled_admm.operators.base import Operator, Stencil


class FiniteDifference(Operator):
    """Periodic backward differences u[i] − u[i − 1], vertical then horizontal: (S, H, W) → (S, 2, H, W)."""

    squared_norm = 8.0
    stencil = Stencil(torch.tensor([[[0, -1], [0, 1]], [[0, 0], [-1, 1]]], dtype=torch.float64), origin=1)

    def forward(self, image: Tensor) -> Tensor:
        return torch.stack([image - image.roll(1, -2), image - image.roll(1, -1)], dim=-3)

    def adjoint(self, dual: Tensor) -> Tensor:
        vertical, horizontal = dual.unbind(-3)
        return vertical - vertical.roll(-1, -2) + horizontal - horizontal.roll(-1, -1)
