"""The package's sGS layers, with a small CNN after each of them.

python train.py --plugin examples/sgs_with_cnn.py output=run model=sgs_cnn model.options.channels=16
python eval.py --plugin examples/sgs_with_cnn.py input=run/data/val mask=random checkpoint=run/best.ckpt
"""

from typing import Any

import torch
from torch import Tensor, nn

from unrolled_admm import HybridNetwork, load_model, register_model


def denoiser(channels: int, depth: int) -> nn.Sequential:
    """From the real and the imaginary part to their changes. These start at zero."""
    parts: list[nn.Module] = [nn.Conv2d(2, channels, 3, padding=1), nn.ReLU()]
    for _ in range(depth - 2):
        parts += [nn.Conv2d(channels, channels, 3, padding=1), nn.ReLU()]
    last = nn.Conv2d(channels, 2, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(*parts, last)


@register_model("sgs_cnn")
class SgsCnn(HybridNetwork):
    """Untrained, it equals `learned_scalars`."""

    def __init__(self, layers: int = 10, channels: int = 32, depth: int = 4) -> None:
        super().__init__(load_model("learned_scalars", layers=layers).config)
        self.denoisers = nn.ModuleList(denoiser(channels, depth) for _ in range(layers))

    def after_layer(self, image: Tensor, index: int, measurement: Any) -> Tensor:
        parts = torch.stack([image.real, image.imag if image.is_complex() else torch.zeros_like(image)], 1)
        change = self.denoisers[index](parts).to(parts.dtype)  # under mixed precision the CNN gives 16 bits
        return image + (torch.complex(change[:, 0], change[:, 1]) if image.is_complex() else change[:, 0])
