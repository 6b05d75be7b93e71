"""From measured k-space to K and b at unit scale."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.mri.cartesian import Cartesian, CompactCartesian
from unrolled_admm.mri.encoding import Encoding, squared_gain
from unrolled_admm.mri.scale import divided, largest_part, or_one, peak
from unrolled_admm.mri.shapes import Arrays
from unrolled_admm.solver.least_squares import least_squares
from unrolled_admm.solver.problem import Problem

_DETAIL = 0.12  # the size of an image's fine detail beside its peak, which sets the ridge of the first image


@dataclass(frozen=True)
class Measurement:
    """K and b, with what a model needs to know about them. The tensors after `first` are (S,).

    Attributes:
        first: the image that a model may start from.
        scale: the factor that takes the solver's image back to the input's scale.
        data_scale: the same for b. It differs where the coil maps have been scaled too.
        noise: the noise level of b.
        rate: the share of k-space that is sampled.
    """

    encoding: Encoding
    data: Tensor
    first: Tensor
    scale: Tensor
    data_scale: Tensor
    noise: Tensor
    rate: Tensor


class Wishes(NamedTuple):
    """How a model wants its measurement.

    Attributes:
        normalise: whether ‖K‖ ≤ 1 and the first image peaks at 1.
        between_coils: whether the noise level is read by comparing the coils, where there are several.
        iterations: of conjugate gradients, for the first image of several coils. With 0, that image is Kᵀb.
        fused: whether the CPU kernels may be used.
    """

    normalise: bool
    between_coils: bool
    iterations: int
    fused: bool


def measure(arrays: Arrays, wishes: Wishes, *, real: bool) -> Measurement:
    """The measurement of a scan."""
    kspace, mask, maps, _ = arrays
    slices, coils, height, width = kspace.shape
    kspace = torch.where(mask[:, None], kspace, 0)
    scale = gain = kspace.real.new_ones(slices)
    if wishes.normalise:
        scale = largest_part(kspace)
        kspace = divided(kspace, scale)
        if maps is not None:
            gain = largest_part(maps)
            gain = gain * or_one(squared_gain(divided(maps, gain)).sqrt())
            maps = divided(maps, gain)
    maps = None if maps is None else maps.contiguous()
    kind = CompactCartesian if wishes.fused and is_eager_cpu(kspace) else Cartesian
    encoding = kind(mask, (height, width), maps, real=real, squared_norm=1.0 if wishes.normalise else None)
    data = encoding.pack(kspace)
    level = encoding.noise_level(kspace, between_coils=wishes.between_coils and coils > 1)
    first = encoding.first_image(data)
    if wishes.iterations and coils > 1:
        ridge = (level / (_DETAIL * _peak(first))).square()
        first = least_squares(Problem(encoding, data, fused=wishes.fused), first, ridge, wishes.iterations)
    if wishes.normalise:
        brightest = _peak(first)
        data, first, level, scale = (
            divided(data, brightest),
            divided(first, brightest),
            level / brightest,
            scale * brightest,
        )
    rate = encoding.counts.to(scale).expand(slices) / math.prod(encoding.shape)
    return Measurement(encoding, data, first, scale / gain, scale, level, rate)


def _peak(image: Tensor) -> Tensor:
    return peak(image.reshape(len(image), -1, *image.shape[-2:]))
