"""Generated coil maps."""

import math

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import root_sum_of_squares


def synthetic_maps(coils: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Smooth random maps (C, H, W) with unit sum of squares, of coils on a ring around the image."""
    turn, distance, depth, phase, twist = torch.rand(5, coils, 1, 1, generator=generator)
    angle = 2 * math.pi * (torch.arange(coils)[:, None, None] + turn) / coils
    rows = torch.linspace(-1, 1, shape[0])[:, None] - (1.1 + distance) * angle.sin()
    columns = torch.linspace(-1, 1, shape[1]) - (1.1 + distance) * angle.cos()
    squares = rows.square() + columns.square()
    maps = torch.polar(1 / (squares + 0.2 + depth), 2 * math.pi * phase + (3 * twist - 1.5) * squares.sqrt())
    return maps / root_sum_of_squares(maps)
