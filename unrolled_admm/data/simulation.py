"""What a scanner adds to an image: its coil array, fold-over, noise, and the gaps in its sampling."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.data.fields import log_uniform, smooth_field, white
from unrolled_admm.errors import InputError
from unrolled_admm.mri.coils.contrasts import MOST_ECHOES
from unrolled_admm.mri.coils.policy import with_maps
from unrolled_admm.mri.coils.synthetic import loop_fields
from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.operators.arithmetic import root_sum_of_squares

_COIL_COUNTS = (2, 3, 4, 4, 6, 6, 8, 8, 8, 8, 8, 10, 12, 12, 12, 16, 16, 16, 20, 32)
_FEW_COILS = (3, 4, 4, 4, 5, 6)
_CALIBRATION_SIDE = 24


def with_noise(rng: np.random.Generator, coils: Tensor, level: float) -> Tensor:
    """Add complex noise with this standard deviation."""
    return coils + torch.view_as_complex(white(rng, *coils.shape, 2)) * (level / 2**0.5)


def with_coil_noise(rng: np.random.Generator, coils: Tensor, level: float) -> Tensor:
    """Add noise that is correlated between the coils, as that of an array which was not whitened."""
    count = len(coils)
    mixing = with_noise(rng, torch.eye(count, dtype=coils.dtype), rng.uniform(0, 0.5) / count**0.5)
    noise = mixing @ with_noise(rng, torch.zeros_like(coils), level).flatten(1)
    return coils + noise.reshape(coils.shape) * (count**0.5 / mixing.norm())


def with_uneven_noise(rng: np.random.Generator, images: Tensor, level: float, length: float) -> Tensor:
    """Add noise whose level changes over `length` pixels, as that of images from parallel imaging."""
    levels = level * (0.5 * smooth_field(rng, tuple(images.shape[-2:]), length)).exp()
    return images + levels * with_noise(rng, torch.zeros_like(images), 1.0)


def interpolated(rng: np.random.Generator, images: Tensor) -> Tensor:
    """Frames (T, ..., H, W) as a scanner stores them: with more pixels and frames than it acquired.

    Their noise is then alike in neighbouring pixels and frames.
    """
    spectrum = fft2c(with_uneven_noise(rng, images, log_uniform(rng, 0.005, 0.07), 50))
    rows, columns = ((2 * (torch.arange(n) - n // 2) / n / rng.uniform(0.55, 1.1)).abs() for n in images.shape[-2:])
    images = ifft2c(spectrum * (20 * (1 - (rows[:, None] ** 4 + columns**4) ** 0.25)).sigmoid())
    if len(images) <= MOST_ECHOES:
        return images
    neighbours = torch.cat([images[:1], images[:-1]]) + torch.cat([images[1:], images[-1:]])
    return images + rng.uniform(0, 0.25) * (neighbours - 2 * images)


def with_coils(
    rng: np.random.Generator,
    image: Tensor,
    *,
    cut: bool = True,
    few: bool = False,
    shaded: bool = False,
    distant: bool = False,
) -> tuple[Tensor, Tensor]:
    """Images (..., H, W) as (..., C, H, W) in a random array of 2 to 32 loops, or a `few`, and its maps.

    With `cut`, the image is cut to an oval, so that it lies inside the array. A strip is then a narrow band of a
    square field of view. `distant` loops see the object more alike, as those of a rigid head array do.
    """
    height, width = image.shape[-2:]
    columns, reach = torch.linspace(-1, 1, width), rng.uniform(0.7, 0.95, 2)
    if cut and 2 * height <= width:
        # The band goes there and back, so that the maps do not jump where the FFT joins its edges.
        rows = (
            rng.uniform(-0.5, 0.5) + height / (math.pi * width) * (torch.arange(height) * (2 * math.pi / height)).sin()
        )
        radius = (columns / reach[1]).abs()
    else:
        rows, power = torch.linspace(-1, 1, height), rng.uniform(2, 3.5)
        radius = ((rows[:, None] / reach[0]).abs() ** power + (columns / reach[1]).abs() ** power) ** (1 / power)
    if distant:
        size = rng.uniform(0.4, 0.75)
        rows, columns = size * rows, size * columns
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    fields = loop_fields(int(rng.choice(_FEW_COILS if few else _COIL_COUNTS)), rows, columns, generator)
    strength = root_sum_of_squares(fields)
    if cut:
        image = image * ((1 - radius) * width / 2).clamp(0, 1)
    image = image * strength ** (rng.uniform(0.45, 0.9) if shaded else rng.uniform(0, 0.5))
    maps = fields / strength
    return maps * image.unsqueeze(-3) / image.abs().max().clamp_min(1e-12), maps


def folded(coils: Tensor, width: int) -> Tensor:
    """The coil images in a field of view of this width, into which the rest of them folds."""
    columns = (torch.arange(coils.shape[-1]) - (coils.shape[-1] - width) // 2) % width
    return coils.new_zeros(*coils.shape[:-1], width).index_add_(-1, columns, coils)


def regular_mask(rng: np.random.Generator, shape: tuple[int, int], coils: int) -> Tensor:
    """Every second to fourth column, with no centre, as with a separate calibration scan."""
    step = int(rng.integers(2, min(max(coils // 2, 2), 4) + 1))
    return (torch.arange(shape[1]) % step == int(rng.integers(step))).expand(shape)


def partial_fourier(rng: np.random.Generator, mask: Tensor) -> Tensor:
    """The mask without an eighth to three eighths of k-space, on one side."""
    axis = int(rng.random() < 0.8)
    kept = torch.arange(mask.shape[axis - 2]) >= log_uniform(rng, 1 / 8, 3 / 8) * mask.shape[axis - 2]
    kept = kept.flip(0) if rng.random() < 0.5 else kept
    return mask & (kept if axis else kept[:, None])


def estimated_maps(kspace: Tensor, mask: Tensor) -> Tensor:
    """ESPIRiT's maps of full k-space (T, C, H, W) under these masks, or from its centre if they keep too little."""
    geometry = Geometry(frames=len(kspace))
    try:
        maps = with_maps(Arrays(kspace, mask, None, geometry)).maps
    except InputError:
        rows, columns = ((2 * (torch.arange(n) - n // 2) + 1).abs() < _CALIBRATION_SIDE for n in kspace.shape[2:])
        maps = with_maps(Arrays(kspace, (rows[:, None] & columns)[None], None, geometry)).maps
    assert maps is not None
    return maps[0]
