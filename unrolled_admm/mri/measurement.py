"""From measured k-space to K and b at unit scale."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled_admm.models.config import ModelConfig
from unrolled_admm.mri.fourier import CompactFourier
from unrolled_admm.mri.scale import divided, largest_part, noise_level, peak


@dataclass(frozen=True)
class Measurement:
    """K and b, with what a model needs to know about them. The tensors after `data` are (S,).

    Attributes:
        scale: the factor that takes the solver's image back to the input's scale.
        noise: the noise level of b, or zero if the model has no use for it.
        rate: the share of k-space that is sampled.
    """

    encoding: CompactFourier
    data: Tensor
    scale: Tensor
    noise: Tensor
    rate: Tensor


def measure(kspace: Tensor, mask: Tensor, maps: Tensor | None, config: ModelConfig, *, real: bool) -> Measurement:
    """With `config.normalise`, ‖K‖ ≤ 1 and the zero-filled image peaks at 1. Shapes are as in `Network.forward`."""
    slices, _, height, width = kspace.shape
    kspace = torch.where(mask[:, None], kspace, 0)
    scale = kspace.real.new_ones(slices)
    maps = None if maps is None else maps.to(kspace.dtype)
    if config.normalise:
        scale = largest_part(kspace)
        kspace = divided(kspace, scale)
        if maps is not None:
            gain = largest_part(maps)
            gain = gain * peak(divided(maps, gain))
            maps, scale = divided(maps, gain), scale / gain
    encoding = CompactFourier(mask, (height, width), None if maps is None else maps.contiguous(), real=real)
    data = encoding.convert(kspace)
    needs_noise = config.data_term == "auto" or (config.data_term == "ball" and config.epsilon is None)
    noise = noise_level(kspace) if needs_noise or config.regularizer else torch.zeros_like(scale)
    if config.normalise:
        brightest = peak(encoding.adjoint(data.detach())[:, None])
        data, noise, scale = divided(data, brightest), noise / brightest, scale * brightest
    return Measurement(encoding, data, scale, noise, encoding.counts.to(scale).expand(slices) / (height * width))
