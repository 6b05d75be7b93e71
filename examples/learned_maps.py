"""A CNN corrects the coil maps, and the package's layers reconstruct with them. Both are trained together.

python train.py --plugin examples/learned_maps.py data.root=DIR output=run model=learned_maps
python eval.py --plugin examples/learned_maps.py input=DIR/val mask=random checkpoint=run/best.ckpt
"""

from typing import Any

import torch
from torch import Tensor, nn

from unrolled_admm import InputError, ifft2c, load_model, register_model


def smooth_coil_images(kspace: Tensor, width: float) -> Tensor:
    """From a Gaussian window of `width` samples around the centre of k-space, with a norm of 1 over the coils."""
    rows, columns = (torch.arange(side, device=kspace.device) - side // 2 for side in kspace.shape[-2:])
    images = ifft2c(kspace * torch.exp(-(rows[:, None] ** 2 + columns**2) / (2 * width**2)))
    return images / torch.linalg.vector_norm(images, dim=1, keepdim=True).clamp_min(1e-3)


@register_model("learned_maps")
class LearnedMaps(nn.Module):
    """The CNN sees one coil at a time, so the model takes any number of coils. Untrained, it keeps ESPIRiT's maps."""

    def __init__(self, layers: int = 10, channels: int = 8, width: float = 6.0) -> None:
        super().__init__()
        self.width = width
        self.network = load_model("learned_scalars", layers=layers)
        last = nn.Conv2d(channels, 2, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.cnn = nn.Sequential(nn.Conv2d(4, channels, 3, padding=1), nn.SiLU(), last)

    def forward(self, measurement: Any) -> Tensor:
        if measurement.trajectory is not None:
            raise InputError("learned_maps needs Cartesian k-space")
        kspace, maps = measurement.kspace, measurement.maps  # both (S, C, H, W)
        smooth = smooth_coil_images(kspace, self.width) * measurement.first[:, None].sgn().conj()
        parts = torch.stack([maps.real, maps.imag, smooth.real, smooth.imag], 2).flatten(0, 1)
        change = self.cnn(parts).to(parts.dtype).unflatten(0, kspace.shape[:2])
        maps = maps + torch.complex(change[:, :, 0], change[:, :, 1])
        maps = maps / (maps.real.square() + maps.imag.square()).sum(1, keepdim=True).clamp_min(1).sqrt()
        return self.network(kspace, measurement.mask, maps, real=not measurement.first.is_complex())
