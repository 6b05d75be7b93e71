"""From measured k-space to K and b at unit scale."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled_admm.mri.cartesian import Cartesian, CompactCartesian
from unrolled_admm.mri.encoding import Encoding, squared_gain
from unrolled_admm.mri.scale import divided, largest_part, or_one, peak
from unrolled_admm.operators.arithmetic import scaled


@dataclass(frozen=True)
class Measurement:
    """K and b, with what a model needs to know about them. The tensors after `data` are (S,).

    Attributes:
        scale: the factor that takes the solver's image back to the input's scale.
        noise: the noise level of b, or zero if the model has no use for it.
        rate: the share of k-space that is sampled.
    """

    encoding: Encoding
    data: Tensor
    scale: Tensor
    noise: Tensor
    rate: Tensor

    def result(self, image: Tensor) -> Tensor:
        """The solver's image as the user gets it: (S, H, W), in the input's scale."""
        return scaled(self.encoding.joined(image), self.scale)


def measure(
    kspace: Tensor, mask: Tensor, maps: Tensor | None, *, real: bool, normalise: bool, noise: bool, compact: bool
) -> Measurement:
    """The measurement of arrays that `shapes.fit_scan` has fitted.

    With `normalise`, ‖K‖ ≤ 1 and the first image peaks at 1. `noise` asks for the noise level.
    """
    slices, _, height, width = kspace.shape
    kspace = torch.where(mask[:, None], kspace, 0)
    scale = kspace.real.new_ones(slices)
    if normalise:
        scale = largest_part(kspace)
        kspace = divided(kspace, scale)
        if maps is not None:
            gain = largest_part(maps)
            gain = gain * or_one(squared_gain(divided(maps, gain)).sqrt())
            maps, scale = divided(maps, gain), scale / gain
    maps = None if maps is None else maps.contiguous()
    kind = CompactCartesian if compact else Cartesian
    encoding = kind(mask, (height, width), maps, real=real, squared_norm=1.0 if normalise else None)
    data = encoding.pack(kspace)
    level = encoding.noise_level(kspace) if noise else torch.zeros_like(scale)
    if normalise:
        brightest = peak(encoding.first_image(data.detach()).reshape(slices, -1, height, width))
        data, level, scale = divided(data, brightest), level / brightest, scale * brightest
    rate = encoding.counts.to(scale).expand(slices) / math.prod(encoding.shape)
    return Measurement(encoding, data, scale, level, rate)
