"""The learned regulariser: the filters of W, and a small network that chooses the maps μ and Λ."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, pad, silu

from unrolled_admm.models.config import RegularizerConfig
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.operators import FilterBank
from unrolled_admm.operators.arithmetic import energy, modulus
from unrolled_admm.operators.phase_split import PhaseSplit, smooth_phase
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.updates import energies

_QUIET = 1e-3  # coefficients far below this, on an image that peaks near 1, look alike to the network
_CEILING = 400.0  # the factors level off here, far above what already sets a coefficient to zero


def _cosine_filters(count: int, size: int) -> Tensor:
    """The `count` smoothest 2-D DCT filters, the constant one first."""
    waves = torch.cos(math.pi / size * torch.outer(torch.arange(size), torch.arange(size) + 0.5))
    waves = waves / waves.norm(dim=1, keepdim=True)
    pairs = sorted(((a, b) for a in range(size) for b in range(size)), key=lambda pair: math.hypot(*pair))
    return torch.stack([torch.outer(waves[a], waves[b]) for a, b in pairs[:count]])


def _fold(planes: Tensor) -> Tensor:
    """(S, C, H, W) as (S, 4C, H/2, W/2): `pixel_unshuffle`, at a third of its cost. Sides are first padded to 4n."""
    height, width = planes.shape[-2:]
    if height % 4 or width % 4:
        planes = pad(planes, (0, -width % 4, 0, -height % 4), mode="replicate")
    return planes.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4).flatten(1, 3)


def _unfold(folded: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of `_fold`. Making complex numbers is PyTorch's quickest way to interleave columns."""
    rows = torch.view_as_real(torch.complex(*folded.unflatten(1, (-1, 2, 2)).unbind(3))).flatten(4)
    return rows.transpose(2, 3).flatten(2, 3)[..., : shape[-2], : shape[-1]]


class _Convolution(nn.Conv2d):
    """A convolution that works in the precision of its input."""

    def forward(self, planes: Tensor) -> Tensor:
        assert self.bias is not None
        return conv2d(planes, self.weight.to(planes.dtype), self.bias.to(planes.dtype), self.stride, self.padding)


class Regularizer(nn.Module):
    """Holds W's filters, and maps the current image to factors on μ and Λ. It never writes pixels.

    The network sees only moduli, |u| and |Wu|, of an image at unit scale, and W turns with the image, so its
    choice ignores the input's scale and global phase. It works at half and quarter resolution, and hands its features
    on to its next run.

    Set `feedback` below 1 to damp the gradient that flows back through |Wu| into the image. Near a coefficient's zero
    it is steep, and over many runs it can grow until it drowns the rest.
    """

    def __init__(self, config: RegularizerConfig, runs: int) -> None:
        super().__init__()
        self.feedback = 1.0
        bands, width = 2 * config.filters, config.width
        self.filters = nn.Parameter(_cosine_filters(config.filters, config.size))
        self.encode = nn.Conv2d(2 + bands, width, 2, stride=2, bias=False)
        self.context = nn.Parameter(torch.zeros(runs, 4, width))
        self.gains = nn.Parameter(torch.ones(runs, 2, width, 1, 1))
        self.recall = nn.Parameter(torch.full((width, 1, 1), 0.5))
        self.fine = _Convolution(width, width, 3, padding=1)
        self.down = _Convolution(width, width, 2, stride=2)
        self.coarse = nn.ModuleList(_Convolution(width, width, 3, padding=1) for _ in range(config.depth))
        self.merge = _Convolution(width, width, 3, padding=1)
        self.decode = nn.Parameter(torch.zeros(width, bands + 1, 2, 2))
        # At the start this is reweighted ℓ₁: large coefficients get small weights.
        self.reweight = nn.Parameter(torch.full((runs, bands, 1, 1), -0.5))

    def kernels(self) -> list[nn.Parameter]:
        """The filters and the convolutions' weights."""
        weights = [value for name, value in self.named_parameters() if name.endswith(".weight")]
        return [self.filters, self.decode, *weights]

    def operator(self, measurement: Measurement) -> FilterBank | PhaseSplit:
        """W for these slices. Complex images are split by the smooth phase of the zero-filled image."""
        encoding = measurement.encoding
        bank = FilterBank(self.filters.to(measurement.scale), encoding.shape)
        return bank if encoding.real else PhaseSplit(bank, smooth_phase(encoding.adjoint(measurement.data)))

    def forward(
        self, run: int, image: Tensor, problem: Problem, measurement: Measurement, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The factors on μ (S, 1, H, W) and Λ (S, bands, H, W), and the memory for the next run."""
        dtype = image.dtype.to_real()
        seen = image if self.feedback == 1 or not image.requires_grad else image.detach().lerp(image, self.feedback)
        levels = _fold(energies(problem, problem.wavelet, seen)).add_(_QUIET**2).log().mul_(0.25).add_(2.5)
        brightness = _fold(modulus(energy(image))[:, None])
        brightness = torch.cat([4 * brightness - 1, (brightness + 10 * _QUIET).log() / 2 + 1], dim=1)
        noise, rate = measurement.noise, measurement.rate
        coils = torch.full_like(rate, float(measurement.encoding.maps is not None))
        facts = torch.stack([torch.ones_like(rate), (noise + _QUIET).log() + 4.5, (rate + 0.01).log() + 1.4, coils], 1)
        # A real image has no second part: its channels, which come last, are left out.
        bands, gains = levels.shape[1] // 4, self.gains[run].to(dtype)
        encode = self.encode.weight[:, : 2 + bands].flatten(1).T.to(dtype)
        features = brightness.flatten(2).mT @ encode[:8] + (facts @ self.context[run].to(dtype))[:, None]
        features = features.baddbmm(levels.flatten(2).mT, encode[8:].expand(len(image), -1, -1))
        features = features.unflatten(1, levels.shape[2:]).permute(0, 3, 1, 2)
        if memory is not None:
            features = features + self.recall.to(dtype) * memory
        features = features + self.fine(silu(features * gains[0]))
        coarse = self.down(silu(features))
        for convolution in self.coarse:
            coarse = coarse + convolution(silu(coarse))
        features = features + self.merge(silu(features + interpolate(coarse, scale_factor=2.0)))

        decode, hidden = self.decode[:, : 1 + bands].flatten(1).T.to(dtype), silu(features * gains[1]).flatten(2)

        def logits(rows: Tensor) -> Tensor:
            start = rate.new_tensor(-math.log(_CEILING - 1))  # a factor of 1
            return start.baddbmm(rows.expand(len(image), -1, -1), hidden).to(dtype).unflatten(2, levels.shape[2:])

        reweight = self.reweight[run, :bands].repeat_interleave(4, 0).to(dtype)
        tv, wavelet = logits(decode[:4]), torch.addcmul(logits(decode[4:]), reweight, levels)
        return (
            _unfold(_CEILING * tv.sigmoid(), image.shape),
            _unfold(_CEILING * wavelet.sigmoid_(), image.shape),
            features,
        )
