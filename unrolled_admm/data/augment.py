"""Random changes to a fully sampled slice, made before it is undersampled."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torchvision.transforms.v2.functional import InterpolationMode, affine

from unrolled_admm.data import anatomy
from unrolled_admm.data.config import AugmentConfig
from unrolled_admm.data.fields import grid, log_uniform, smooth_field
from unrolled_admm.data.motion import animated
from unrolled_admm.data.simulation import folded, interpolated, with_coil_noise, with_coils, with_noise
from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.operators.arithmetic import root_sum_of_squares

_CROP_TRIES = 4
_LARGEST_ZOOM = 2.7


class CoilImages(NamedTuple):
    """Coil images (T, C, H, W) that peak near 1, and their maps, (C, H, W) or (sets, C, H, W), where those are known.

    A still image has one frame.
    """

    coils: Tensor
    maps: Tensor | None


class _Rim(NamedTuple):
    """Whether the rim follows the object's own outline, and how many pixels will become one."""

    own_outline: bool
    zoom: float


def chosen(rng: np.random.Generator, share: float) -> bool:
    """Whether this sample is among the `share` that get a change."""
    return bool(rng.random() < share)


def switched_on(rng: np.random.Generator, share: float) -> bool:
    """`chosen`, but a share of 0 draws no number, and so leaves the other changes as they are."""
    return share > 0 and chosen(rng, share)


def augment(
    rng: np.random.Generator,
    source: CoilImages,
    config: AugmentConfig,
    crop: tuple[int, int] | None,
    *,
    real: bool,
    frames: int = 1,
) -> CoilImages:
    """The changes to the object and to its coils, and the noise of its scan. A real image stays real.

    With several `frames`, a still image is set in motion.
    """
    has_one_coil = source.coils.shape[1] == 1
    zoom = log_uniform(rng, 1, _LARGEST_ZOOM) if crop and switched_on(rng, config.resolution) else 1.0
    generates = has_one_coil and switched_on(rng, config.coils)
    real = real or (has_one_coil and not generates and switched_on(rng, config.magnitude))
    estimates = generates and chosen(rng, config.estimated_maps)
    width = crop[1] if crop and estimates and chosen(rng, config.fold_over) else None
    if crop and width:
        crop = (crop[0], round(width * rng.uniform(1.15, 1.45)))
    if crop:
        zoom = max(min(zoom, *(min(source.coils.shape[2:]) / side for side in crop)), 1.0)
    whole = crop is not None and switched_on(rng, config.whole)
    size = crop if whole else crop and (round(zoom * crop[0]), round(zoom * crop[1]))
    coils, maps = _moved(rng, source, config, size, whole=whole)
    zoom = coils.shape[3] / crop[1] if crop and whole else zoom
    has_rim = has_one_coil and len(coils) == 1 and switched_on(rng, config.rim)
    coils = _repainted(rng, coils, config, real=real, rim=_Rim(whole, zoom) if has_rim else None)
    if len(coils) == 1 < frames:
        coils = _in_motion(rng, coils[0], maps, frames, zoom, real=real)
    if crop and (whole or zoom > 1):
        coils, maps = _coarser(coils, maps, crop)
        coils = coils.abs().to(coils.dtype) if real and has_one_coil else coils
    if generates:
        few, shaded = switched_on(rng, config.few_coils), switched_on(rng, config.shading)
        distant = not (few or shaded) and switched_on(rng, config.distant_coils)
        coils, maps = with_coils(rng, coils[:, 0], cut=not (whole or has_rim), few=few, shaded=shaded, distant=distant)
        coils = folded(coils, width) if width and width < coils.shape[3] else coils
    if coils.shape[1] == 1 and switched_on(rng, config.interpolated):
        coils = interpolated(rng, coils)
        coils = coils.abs().to(coils.dtype) if real else coils
    elif chosen(rng, config.scan_noise):
        if coils.shape[1] > 1:
            coils = with_coil_noise(rng, coils.transpose(0, 1), log_uniform(rng, 0.001, 0.03)).transpose(0, 1)
        else:
            coils = with_noise(rng, coils, log_uniform(rng, 0.004, 0.03))
            coils = coils.abs().to(coils.dtype) if real else coils
    return CoilImages(coils, None if estimates else maps)


def _moved(
    rng: np.random.Generator, source: CoilImages, config: AugmentConfig, crop: tuple[int, int] | None, *, whole: bool
) -> CoilImages:
    """Flips, rotations and the crop, which move the maps with the coil images. A `whole` crop may be larger."""
    planes = source.coils.flatten(0, 1)
    count = len(planes)
    planes = planes if source.maps is None else torch.cat([planes, source.maps.flatten(0, -3)])
    planes = planes.flip([axis for axis in (1, 2) if chosen(rng, config.flip)])
    planes = planes.mT if chosen(rng, config.transpose) else planes
    if chosen(rng, config.affine):
        how = (rng.uniform(-180, 180), [0, 0], log_uniform(rng, 0.6, 1.2), [0.0], InterpolationMode.BILINEAR)
        planes = torch.complex(*affine(torch.cat([planes.real, planes.imag]), *how).chunk(2))
    if crop and whole:
        (top, height), (left, width) = anatomy.around_object(rng, root_sum_of_squares(planes[:count]), crop)
        planes = pad(planes, (-left, left + width - planes.shape[2], -top, top + height - planes.shape[1]))
    elif crop:
        planes = _crop(rng, planes, count, crop, len(source.coils))
    maps = None if source.maps is None else planes[count:].unflatten(0, source.maps.shape[:-2])
    return CoilImages(planes[:count].unflatten(0, source.coils.shape[:2]).contiguous(), maps)


def _repainted(
    rng: np.random.Generator, coils: Tensor, config: AugmentConfig, *, real: bool, rim: _Rim | None
) -> Tensor:
    """The changes to the object, which every coil sees alike."""
    shape = tuple(coils.shape[2:])
    if chosen(rng, config.contrast):
        coils = coils * _contrast_gain(rng, _magnitude(coils))
    if chosen(rng, config.texture):
        strength = rng.uniform(0.02, 0.12) * (0.7 * smooth_field(rng, shape, 25)).exp()
        coils = coils * (strength * smooth_field(rng, shape, log_uniform(rng, 1.3, 4))).exp()
    for _ in range(rng.integers(1, 6) if chosen(rng, config.spots) else 0):
        coils = coils * _spot_gain(rng, shape)
    fat_phase = anatomy.fat_phase(rng) if not real and switched_on(rng, config.fat) else 1.0
    image = _magnitude(coils)
    if fat_phase != 1 and chosen(rng, 0.6):
        coils = coils * (1 + (fat_phase - 1) * anatomy.inner_fat(rng, image))
    if rim:
        inside = anatomy.tissue_of(image) if rim.own_outline else anatomy.curved_outline(rng, shape)
        kept, fat = anatomy.rim_of_fat(rng, image, inside, rim.zoom)
        coils = coils * kept + fat_phase * fat
    if chosen(rng, config.phase) and not real:
        phase = log_uniform(rng, 0.05, 2.5) * smooth_field(rng, shape, log_uniform(rng, 30, 120))
        phase = phase + log_uniform(rng, 0.02, 0.5) * smooth_field(rng, shape, log_uniform(rng, 4, 20))
        if chosen(rng, 0.25):  # fat is out of phase with water, and is often the brightest tissue
            phase = phase + rng.normal() * ((_magnitude(coils) - rng.uniform(0.3, 0.8)) * 20).sigmoid()
        coils = coils * torch.polar(torch.ones(shape), phase)
    return coils


def _magnitude(coils: Tensor) -> Tensor:
    """The root mean square (H, W) over the frames."""
    return root_sum_of_squares(coils.flatten(0, 1)) / len(coils) ** 0.5


def _in_motion(
    rng: np.random.Generator, coils: Tensor, maps: Tensor | None, frames: int, zoom: float, *, real: bool
) -> Tensor:
    """The object moves, and the coils stay. Of several sets of maps, only the first one's image moves."""
    first = torch.ones_like(coils) if maps is None else maps.reshape(-1, *coils.shape)[0]
    image = (first.conj() * coils).sum(0)
    series = coils + first * (animated(rng, image, frames, zoom, real=real) - image)[:, None]
    return series * (coils.abs().max() / series.abs().max().clamp_min(1e-12))


def _coarser(coils: Tensor, maps: Tensor | None, shape: tuple[int, int]) -> CoilImages:
    """The same field of view with fewer pixels. Edges ring, as a scanner's do."""
    top, left = (old // 2 - new // 2 for old, new in zip(coils.shape[2:], shape, strict=True))
    spectrum = fft2c(coils)[..., top : top + shape[0], left : left + shape[1]]
    if maps is not None:
        rows, columns = (
            ((torch.arange(new) - new // 2) * (old / new) + old // 2).round().long().clamp(0, old - 1)
            for old, new in zip(coils.shape[2:], shape, strict=True)
        )
        maps = maps[..., rows[:, None], columns]
    return CoilImages(ifft2c(spectrum) * (spectrum.numel() / coils.numel()) ** 0.5, maps)


def _crop(rng: np.random.Generator, planes: Tensor, coils: int, size: tuple[int, int], frames: int) -> Tensor:
    """The first of a few random crops that is not mostly air."""
    height, width = min(size[0], planes.shape[1]), min(size[1], planes.shape[2])
    for _ in range(_CROP_TRIES):
        top, left = rng.integers(planes.shape[1] - height + 1), rng.integers(planes.shape[2] - width + 1)
        piece = planes[:, top : top + height, left : left + width]
        if (root_sum_of_squares(piece[:coils]) > 0.1 * frames**0.5).float().mean() > 0.2:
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
