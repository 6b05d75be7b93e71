"""Image quality by fastMRI's rules: on magnitudes, per volume, relative to the target volume's maximum.

A volume is scored in two steps, so that it never has to be in one place: `slice_statistics` of any of its slices,
in any order or process, then `volume_metrics` of all the rows.
"""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

METRICS = ("psnr", "ssim", "nmse", "rlne", "paper_psnr")
_WINDOW = 7


def ssim(image: Tensor, target: Tensor, peak: Tensor | float) -> Tensor:
    """The SSIM of each of the real images (..., h, w), differentiable; NaN for images smaller than the window.

    `peak` is the data range L: a number, or one per image. Windows are uniform, 7×7 and fully inside the image.
    """
    if min(target.shape[-2:]) < _WINDOW:
        return target.new_full(target.shape[:-2], math.nan)
    unit = _unit(peak, target)
    x, y = image / unit, target / unit
    mean_x, mean_y = _window_mean(x), _window_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    covariance = unbiased * (_window_mean(x * y) - product)
    variances = unbiased * (_window_mean(x * x + y * y) - squares)
    c1, c2 = 0.01**2, 0.03**2
    return ((2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))).mean((-2, -1))


def slice_statistics(image: Tensor, target: Tensor, peak: Tensor | float) -> Tensor:
    """What `volume_metrics` needs of the slices (n, h, w): float64 (n, 3) on the CPU.

    The columns are the mean squared error and the target's mean square, both over peak², and the SSIM.
    `peak` is the maximum of the whole target volume.
    """
    x, y = (values.detach().abs().cpu().double() for values in (image, target))
    unit = _unit(peak, y)
    x, y = x / unit, y / unit
    # One slice at a time stays in the processor's cache.
    similarity = torch.stack([ssim(one, other, 1.0) for one, other in zip(x, y, strict=True)])
    return torch.stack([(x - y).square().mean((1, 2)), y.square().mean((1, 2)), similarity], dim=1)


def relative_errors(image: Tensor, target: Tensor, peak: float) -> Tensor:
    """The first column of `slice_statistics` alone, which is far cheaper than the SSIM."""
    return ((image.abs().double() - target) / (peak or 1)).square().mean((1, 2))


def psnr_of(error: float) -> float:
    """From the mean squared error over the squared peak."""
    return -10 * math.log10(error) if error != 0 else math.inf


def volume_metrics(statistics: Tensor) -> dict[str, float]:
    """METRICS from the rows of all of a volume's slices. An all-zero target has none, and gives NaN."""
    error, energy, similarity = statistics.mean(0).tolist()
    if energy == 0:
        return dict.fromkeys(METRICS, math.nan)
    values = (psnr_of(error), similarity, error / energy, math.sqrt(error / energy), paper_psnr(math.sqrt(error)))
    return dict(zip(METRICS, values, strict=True))


def score(image: Tensor, target: Tensor) -> dict[str, float]:
    """METRICS of a whole volume (S, h, w), or of one image (h, w)."""
    image, target = image.reshape(-1, *image.shape[-2:]), target.reshape(-1, *target.shape[-2:])
    return volume_metrics(slice_statistics(image, target, float(target.abs().max())))


def mean_metrics(volumes: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Each metric's mean over the volumes for which it is defined, all weighing the same."""
    volumes = list(volumes)
    defined = {name: [volume[name] for volume in volumes if not math.isnan(volume[name])] for name in METRICS}
    return {name: sum(values) / len(values) if values else math.nan for name, values in defined.items()}


def paper_psnr(rms_error: float) -> float:
    """The paper's 10·log₁₀(255·√d / ‖error‖), from the RMS error of an image in [0, 1]. Not the usual PSNR."""
    return 10 * math.log10(255 / rms_error) if rms_error != 0 else math.inf


def _unit(peak: Tensor | float, like: Tensor) -> Tensor:
    """`peak` as a divisor of images. Dividing first keeps squares within range at any scale."""
    unit = torch.as_tensor(peak, dtype=like.dtype, device=like.device)
    return torch.where(unit > 0, unit, 1)[..., None, None]


def _window_mean(values: Tensor) -> Tensor:
    # Shifted sums are several times quicker than pooling, and autocast leaves their precision alone.
    for axis in (-2, -1):
        length = values.shape[axis] - _WINDOW + 1
        total = values.narrow(axis, 0, length).clone()
        for shift in range(1, _WINDOW):
            total += values.narrow(axis, shift, length)
        values = total
    return values / _WINDOW**2
