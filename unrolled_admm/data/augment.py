"""Random changes to a fully sampled slice, made before it is undersampled."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import InterpolationMode, affine

from unrolled_admm.data.config import AugmentConfig
from unrolled_admm.data.fields import grid, log_uniform, smooth_field, white
from unrolled_admm.operators.arithmetic import root_sum_of_squares

_CROP_TRIES = 4


class Slice(NamedTuple):
    """Coil images (C, H, W) that peak near 1, and their maps if C > 1."""

    coils: Tensor
    maps: Tensor | None


def with_noise(rng: np.random.Generator, coils: Tensor, level: float) -> Tensor:
    """Add complex noise with this standard deviation."""
    return coils + torch.view_as_complex(white(rng, *coils.shape, 2)) * (level / 2**0.5)


def augment(
    rng: np.random.Generator, source: Slice, config: AugmentConfig, crop: tuple[int, int] | None, *, real: bool
) -> Slice:
    """Every change but `input_noise`. A real image stays real."""

    def chosen(share: float) -> bool:
        return bool(rng.random() < share)

    count = len(source.coils)
    planes = source.coils if source.maps is None else torch.cat([source.coils, source.maps])
    planes = planes.flip([axis for axis in (1, 2) if chosen(config.flip)])
    planes = planes.mT if chosen(config.transpose) else planes
    if chosen(config.affine):
        how = (rng.uniform(-180, 180), [0, 0], log_uniform(rng, 0.6, 1.2), [0.0], InterpolationMode.BILINEAR)
        planes = torch.complex(*affine(torch.cat([planes.real, planes.imag]), *how).chunk(2))
    planes = _crop(rng, planes, count, crop) if crop else planes
    coils, maps = planes[:count].contiguous(), None if source.maps is None else planes[count:]
    shape = tuple(coils.shape[1:])

    if chosen(config.contrast):
        coils = coils * _contrast_gain(rng, root_sum_of_squares(coils))
    if chosen(config.texture):
        strength = rng.uniform(0.02, 0.12) * (0.7 * smooth_field(rng, shape, 25)).exp()
        coils = coils * (strength * smooth_field(rng, shape, log_uniform(rng, 1.3, 4))).exp()
    for _ in range(rng.integers(1, 6) if chosen(config.spots) else 0):
        coils = coils * _spot_gain(rng, shape)
    if chosen(config.phase) and not real:
        phase = log_uniform(rng, 0.05, 2.5) * smooth_field(rng, shape, log_uniform(rng, 30, 120))
        phase = phase + log_uniform(rng, 0.02, 0.5) * smooth_field(rng, shape, log_uniform(rng, 4, 20))
        coils = coils * torch.polar(torch.ones(shape), phase)
    if chosen(config.coils) and maps is None:
        from unrolled_admm.mri.coils.synthetic import synthetic_maps

        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        maps = synthetic_maps(int(rng.integers(3, 7)), (shape[0], shape[1]), generator)
        coils = coils * maps
    if chosen(config.scan_noise):
        coils = with_noise(rng, coils, log_uniform(rng, 0.004, 0.03) / (1 if maps is None else 2))
        coils = coils.abs().to(coils.dtype) if real and maps is None else coils
    return Slice(coils, maps)


def _crop(rng: np.random.Generator, planes: Tensor, coils: int, size: tuple[int, int]) -> Tensor:
    """The first of a few random crops that is not mostly air."""
    height, width = min(size[0], planes.shape[1]), min(size[1], planes.shape[2])
    for _ in range(_CROP_TRIES):
        top, left = rng.integers(planes.shape[1] - height + 1), rng.integers(planes.shape[2] - width + 1)
        piece = planes[:, top : top + height, left : left + width]
        if (root_sum_of_squares(piece[:coils]) > 0.1).float().mean() > 0.2:
            break
    return piece


def _contrast_gain(rng: np.random.Generator, image: Tensor) -> Tensor:
    levels = np.linspace(0, 1, 9)
    mapped = levels ** log_uniform(rng, 0.7, 2)
    mapped[2:] = np.abs(mapped[2:] + rng.uniform(0, 1) ** 2 * (rng.uniform(0, 1, 7) - mapped[2:]))
    wanted = torch.from_numpy(np.interp(image.numpy(), levels, mapped / mapped.max())).float()
    return wanted / image.clamp_min(1e-6) * (0.2 * smooth_field(rng, tuple(image.shape), 80)).exp()


def _spot_gain(rng: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
    rows, columns = grid(shape)
    distance = ((rows - rng.uniform(0, shape[0])) ** 2 + (columns - rng.uniform(0, shape[1])) ** 2).sqrt()
    return 1 + (log_uniform(rng, 0.2, 2.5) - 1) * (rng.uniform(1, 4) - distance).clamp(0, 1)
