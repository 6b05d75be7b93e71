"""A still image as a series: a beating heart, breathing, flow, the uptake of contrast, or a train of echoes."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from unrolled_admm.data import anatomy
from unrolled_admm.data.fields import grid, log_uniform, smooth_field, white
from unrolled_admm.data.simulation import with_uneven_noise
from unrolled_admm.mri.coils.contrasts import MOST_ECHOES


def animated(rng: np.random.Generator, image: Tensor, frames: int, zoom: float, *, real: bool) -> Tensor:
    """Frames (T, H, W) from a complex image that peaks near 1. `zoom` of its pixels make one of the scan."""
    if frames <= MOST_ECHOES and rng.random() < 2.2 / frames:
        return _echoes(rng, image, frames, zoom, real=real)
    series, shift = image.expand(frames, -1, -1), torch.zeros(frames, 2, *image.shape)
    kind = rng.random()
    if kind > 0.6:
        series = series * _uptake(rng, image.abs(), frames, zoom)
    if kind < 0.7:
        heart = _Heart(rng, image.abs(), frames, zoom)
        series = heart.through_plane(series) * heart.flow(real=real)
        shift = shift + heart.contraction()
    if rng.random() < (0.25 if kind < 0.6 else 0.7):
        fields = torch.stack([smooth_field(rng, tuple(image.shape), 70 * zoom) for _ in range(2)])
        breath = _waves(rng, frames, log_uniform(rng, 0.3, 4))
        shift = shift + breath[:, None, None, None] * fields * (zoom * log_uniform(rng, 0.1, 1.5))
    if rng.random() < 0.15:  # the heart rate changes, and with it the recovery of the signal
        series = series * (white(rng, frames, 1, 1) * log_uniform(rng, 0.02, 0.4)).exp()
    series = _warped(series, shift)
    if rng.random() < 0.35:
        series = with_uneven_noise(rng, series, zoom * log_uniform(rng, 0.005, 0.05), 50 * zoom)
    return series


class _Heart:
    """A round region that contracts once or so, and whose bright parts are blood."""

    def __init__(self, rng: np.random.Generator, image: Tensor, frames: int, zoom: float) -> None:
        self.rng, self.image, self.frames, self.zoom = rng, image, frames, zoom
        self.shape = tuple(image.shape)
        rows, columns = grid(self.shape)
        chances = image.double().flatten().numpy() + 1e-9
        row, column = divmod(int(rng.choice(len(chances), p=chances / chances.sum())), self.shape[1])
        self.offsets = torch.stack(torch.broadcast_tensors(rows - row, columns - column))
        self.radius = zoom * rng.uniform(12, 36)
        distance = self.offsets.norm(dim=0) / self.radius * (0.2 * smooth_field(rng, self.shape, 25 * zoom)).exp()
        self.region = torch.exp(-0.5 * distance ** rng.uniform(2, 6))
        self.beats = 1.0 if rng.random() < 0.7 else log_uniform(rng, 0.4, 2.5)
        phase = (torch.arange(frames) * self.beats / frames + rng.random()) % 1
        systole = rng.uniform(0.3, 0.5)
        phase = torch.where(phase < systole, phase / systole, 1 + ((phase - systole) / (1 - systole)) ** 0.7)
        self.squeeze = (0.5 - 0.5 * (math.pi * phase).cos())[:, None, None]

    def contraction(self) -> Tensor:
        """The displacements (T, 2, H, W): toward the centre, around it, and in some uneven ways."""
        rng = self.rng
        turned = torch.stack([-self.offsets[1], self.offsets[0]])
        shift = self.squeeze[:, None] * (rng.uniform(0.05, 0.4) * self.offsets + 0.07 * rng.normal() * turned)
        for cycles in (1, 2, 3):
            fields = torch.stack([smooth_field(rng, self.shape, self.zoom * rng.uniform(10, 30)) for _ in range(2)])
            wave = _waves(rng, self.frames, cycles * self.beats)[:, None, None, None]
            shift = shift + wave * fields * (self.zoom * rng.uniform(0, 1.6) / cycles)
        return shift * self.region

    def through_plane(self, series: Tensor) -> Tensor:
        """Other tissue moves into the slice."""
        steps = [round(self.zoom * self.rng.uniform(-5, 5)) for _ in range(2)]
        share = self.rng.uniform(0, 0.7) * self.squeeze * self.region
        return series + share * (series.roll(steps, (1, 2)) - series)

    def flow(self, *, real: bool) -> Tensor:
        """The factor by which inflow and eddies change the blood, and a few vessels that pulse."""
        rng, zoom = self.rng, self.zoom
        level = float((self.image * self.region).sum() / self.region.sum()) * rng.uniform(0.8, 1.4) + 1e-6
        blood = ((self.image / level - 1) * 8).sigmoid() * self.region
        blood = blood + (8 * (smooth_field(rng, self.shape, 7 * zoom) - rng.uniform(1.8, 3))).sigmoid()
        change = torch.zeros(self.frames, *self.shape)
        for number in range(6):
            wave = _waves(rng, self.frames, self.beats * (1 + number * rng.uniform(0.5, 2)))[:, None, None]
            change += wave * smooth_field(rng, self.shape, zoom * log_uniform(rng, 2.5, 16)) / (1 + number / 2)
        change = change * blood * log_uniform(rng, 0.03, 0.25)
        return change.exp() if real else torch.polar(change.exp(), change * rng.uniform(-2, 2))


def _waves(rng: np.random.Generator, frames: int, cycles: float) -> Tensor:
    return torch.sin(2 * math.pi * (torch.arange(frames) * cycles / frames + rng.random()))


def _uptake(rng: np.random.Generator, image: Tensor, frames: int, zoom: float) -> Tensor:
    """The factor by which some tissues brighten, each after its own delay, and wash out."""
    shape, times = tuple(image.shape), torch.linspace(0, 1, frames)[:, None, None]
    gain = torch.ones(frames, *shape)
    for _ in range(rng.integers(2, 6)):
        alike = torch.exp(-(((image / image.max().clamp_min(1e-6) - rng.uniform(0.1, 0.9)) / 0.15) ** 2))
        field = smooth_field(rng, shape, zoom * log_uniform(rng, 5, 50)) + rng.uniform(0, 1.5) * alike
        tissue = ((field - rng.uniform(0.3, 1.8)) * log_uniform(rng, 2, 15)).sigmoid()
        delay = rng.uniform(-0.1, 0.6) + 0.04 * smooth_field(rng, shape, 15 * zoom)
        since = (times - delay).clamp_min(0) / log_uniform(rng, 0.05, 0.5)
        curve = torch.lerp(since.square() * (2 - 2 * since).exp(), 1 - (-since).exp(), rng.random())
        gain += log_uniform(rng, 0.2, 2.5) * tissue * curve
    return gain


def _echoes(rng: np.random.Generator, image: Tensor, frames: int, zoom: float, *, real: bool) -> Tensor:
    """Each tissue decays at its own rate, the field turns the phase, and fat turns against water."""
    shape, size, times = tuple(image.shape), image.abs(), torch.arange(frames)[:, None, None].float()
    rates = np.interp((size / size.max().clamp_min(1e-6)).numpy(), np.linspace(0, 1, 6), rng.uniform(0, 1, 6))
    decay = torch.from_numpy(rates).float() * (0.4 * smooth_field(rng, shape, 25 * zoom)).exp()
    series = image * torch.exp(-times * decay * log_uniform(rng, 0.1, 1.5) / frames**0.5)
    if rng.random() < 0.6:
        turn = torch.tensor(anatomy.fat_phase(rng)) ** times
        series = series * (1 + anatomy.inner_fat(rng, size) * (turn - 1))
    field = rng.normal() + smooth_field(rng, shape, zoom * log_uniform(rng, 30, 100)) * log_uniform(rng, 0.1, 1.5)
    return series.abs() + 0j if real else series * torch.polar(torch.ones(()), times * field)


def _warped(series: Tensor, shift: Tensor) -> Tensor:
    """Each pixel takes its value from its place plus `shift` (T, 2, H, W)."""
    height, width = series.shape[1:]
    rows, columns = grid((height, width))
    places = torch.stack([(2 * (columns + shift[:, 1]) + 1) / width, (2 * (rows + shift[:, 0]) + 1) / height], -1) - 1
    parts = torch.view_as_real(series.contiguous()).movedim(-1, 1)
    return torch.complex(*grid_sample(parts, places, "bicubic", "border", align_corners=False).unbind(1))
