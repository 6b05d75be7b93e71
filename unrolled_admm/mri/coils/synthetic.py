"""Generated coil arrays."""

import math

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import root_sum_of_squares


def loop_fields(
    coils: int, rows: Tensor, columns: Tensor, generator: torch.Generator, level: Tensor | float = 0.0
) -> Tensor:
    """The sensitivities (C, H, W) of a random array of loops around the square [−1, 1]², at these coordinates.

    Each falls as a power of the distance, and its phase turns once around the loop, as those of a head array do.
    `level` is the slice's height over each loop, (C, 1, 1).
    """
    ring, fall, size, start, stagger = torch.rand(5, generator=generator).tolist()
    turn, distance, phase, gain, twist = torch.rand(5, coils, 1, 1, generator=generator)
    number = torch.arange(coils)[:, None, None]
    angle = 2 * math.pi * (start + (number + 0.5 * turn) / coils)
    radius = 0.88 + 0.4 * ring + 0.15 * distance
    # A large array has two or three rings, and only one of them is near the slice.
    height = (0.15 + 0.3 * stagger) * (number % (1 + (coils > 8) + (coils > 16))) + level
    offset = torch.complex(
        *torch.broadcast_tensors(columns - radius * angle.cos(), rows[:, None] - radius * angle.sin())
    )
    squares = offset.real.square() + offset.imag.square() + height.square()
    strength = (0.7 + 0.6 * gain) / (squares + (0.15 + 0.35 * size) ** 2) ** (1 + 1.2 * fall) / (squares + 0.02).sqrt()
    return offset * torch.polar(strength, 2 * math.pi * phase + (2 * twist - 1) * squares.sqrt())


def synthetic_maps(coils: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Random maps (C, H, W) with unit sum of squares, of loops around the image."""
    fields = loop_fields(coils, torch.linspace(-1, 1, shape[0]), torch.linspace(-1, 1, shape[1]), generator)
    return fields / root_sum_of_squares(fields)
