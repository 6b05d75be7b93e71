"""B: the differences whose isotropic norm is the total variation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled_admm.operators.base import PLANE, VOLUME, Bands, Stencil, is_builtin

_STENCIL = Stencil(torch.tensor([[[0, -1], [0, 1]], [[0, 0], [-1, 1]]], dtype=torch.float64), origin=1)


class FiniteDifference(Bands, builtin=True):
    """Periodic backward differences u[i] − u[i − 1] along each of `axes`. By default (S, H, W) → (S, 2, H, W)."""

    squared_norm, bands = 8.0, 2

    def __init__(self, axes: Sequence[int] = PLANE) -> None:
        self._act_on(axes)
        if self.axes == PLANE:
            self.stencil = _STENCIL
        else:
            self.squared_norm, self.bands = 4.0 * len(axes), len(axes)
        if self.axes == VOLUME and is_builtin(self):
            self._find_cube()

    def forward(self, image: Tensor) -> Tensor:
        return torch.stack([image - image.roll(1, axis) for axis in self.axes], dim=self.component_axis)

    def adjoint(self, dual: Tensor) -> Tensor:
        pairs = zip(dual.unbind(self.component_axis), self.axes, strict=True)
        first, *others = (part - part.roll(-1, axis) for part, axis in pairs)
        return sum(others, first)
