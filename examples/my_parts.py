"""A weight model, a loss and a mask of your own. Copy this file, change it, and give it to both commands:

python train.py --plugin examples/my_parts.py output=run model=learned_regularizer model.regularizer.name=small \\
    loss.edges=0.5 mask=golden
python eval.py --plugin examples/my_parts.py input=run/data/val checkpoint=run/best.ckpt mask=golden
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled_admm import Factors, WeightModel, register_loss, register_mask, register_weight_model


@register_weight_model("small")
class Small(WeightModel):
    """Two convolutions that choose μ and Λ from the image and from the sizes of its coefficients."""

    def __init__(self, config: Any, runs: int, channels: int = 16) -> None:
        super().__init__(config, runs)
        self.body = nn.Sequential(
            nn.Conv2d(1 + config.filters, channels, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(channels, 1 + config.filters, 3, padding=1),
        )
        for values in self.body[-1].parameters():
            nn.init.zeros_(values)  # all factors start at 1

    def forward(self, image: Tensor, context: Any, memory: Any) -> Factors:
        coefficients = self.operator(context.measurement)(image)
        levels = (torch.cat([image[:, None], coefficients], 1).abs() + 1e-3).log() / 2 + 2
        factors = 100 * (self.body(levels) - np.log(99)).sigmoid()  # positive, and bounded
        return Factors(mu=factors[:, :1], lam=factors[:, 1:])


@register_loss("edges")
def edges(image: Tensor, target: Tensor) -> Tensor:
    """The mean absolute error of the differences between neighbouring pixels."""
    error = image - target
    return error.diff(dim=1).abs().mean((1, 2)) + error.diff(dim=2).abs().mean((1, 2))


@register_mask("golden")
def golden(shape: tuple[int, int], acceleration: float, rng: np.random.Generator, centre: float = 0.08) -> np.ndarray:
    """A fully sampled centre, and further columns in steps of the golden ratio."""
    width = shape[1]
    mask = np.abs(np.arange(width) - width // 2) <= centre * width / 2
    position = rng.random()
    while mask.mean() < 1 / acceleration:
        position = (position + (5**0.5 - 1) / 2) % 1
        mask[int(position * width)] = True
    return mask
