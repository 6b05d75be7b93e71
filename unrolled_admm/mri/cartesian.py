"""K on the Cartesian grid, in the forms that a model solves with.

Each is UK for an isometry U that saves work: it makes no shifts, and under a line mask it does not transform along the
columns. UKu = Ub has the same solutions, image iterates and residual norms as Ku = b.
"""

import math

import torch
from torch import Tensor

from unrolled_admm.mri.encoding import Encoding
from unrolled_admm.mri.noise_level import coil_level, outer_level
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.operators.base import PLANE


class Cartesian(Encoding, builtin=True):
    """Images → (S, C, H·W), zero where nothing is sampled. No shape depends on a value, which suits a GPU.

    `mask` is boolean and centred: (S or 1, H, W), or (S or 1, 1, W) for whole columns.
    """

    def __init__(
        self,
        mask: Tensor,
        shape: tuple[int, int],
        maps: Tensor | None = None,
        *,
        real: bool,
        squared_norm: float | None,
    ) -> None:
        super().__init__(maps, real=real, squared_norm=squared_norm)
        self.mask, self.shape, self.orthonormal_rows = mask, shape, maps is None and not real
        self.axes = (-1,) if mask.shape[1] == 1 else PLANE
        self.unit = math.prod([shape[axis] for axis in self.axes]) ** -0.5
        self._sampled = torch.fft.ifftshift(mask, PLANE).expand(-1, *shape).flatten(1)
        self.counts = self._sampled.sum(1)

    def pack(self, kspace: Tensor) -> Tensor:
        spectrum = torch.fft.ifftshift(kspace, PLANE)
        if len(self.axes) == 1:
            spectrum = torch.fft.fftshift(torch.fft.ifft(spectrum, dim=-2, norm="ortho"), -2)
        # The plain FFT sees the image half a field of view from its origin, which turns the phase.
        turns = kspace.real.new_zeros(self.shape)
        for axis in self.axes:
            length = self.shape[axis]
            steps = torch.arange(length, device=kspace.device) * (length // 2) % length
            turns = turns + (steps.to(turns) / length).reshape(-1, *[1] * (-1 - axis))
        turns = self._keep(turns.flatten()[None, None]) * (-2 * math.pi)
        return self._keep(spectrum.flatten(2)) * torch.complex(turns.cos(), turns.sin())

    def noise_level(self, kspace: Tensor, *, between_coils: bool) -> Tensor:
        rows, columns = ((torch.arange(n, device=kspace.device) - n // 2) / n for n in self.shape)
        distance = (rows[:, None].square() + columns.square())[None, None]
        samples, distance = (self._keep(torch.fft.ifftshift(each, PLANE).flatten(2)) for each in (kspace, distance))
        if not samples.shape[2]:
            return kspace.real.new_zeros(len(kspace))
        return (coil_level if between_coils else outer_level)(samples, distance[:, 0])

    def under(self, mask: Tensor) -> Encoding:
        return type(self)(mask, self.shape, self.maps, real=self.real, squared_norm=self.squared_norm)

    def _sample(self, coils: Tensor) -> Tensor:
        return scaled(self._keep(torch.fft.fftn(coils, dim=self.axes).flatten(2)), self.unit)

    def _fill(self, samples: Tensor) -> Tensor:
        spectrum = self._spread(scaled(samples, self.unit)).unflatten(2, self.shape)
        return torch.fft.ifftn(spectrum, dim=self.axes, norm="forward")

    def _keep(self, spectrum: Tensor) -> Tensor:
        """The samples of a flat, uncentred spectrum."""
        return torch.where(self._sampled[:, None], spectrum, 0)

    def _spread(self, samples: Tensor) -> Tensor:
        """The adjoint of `_keep`."""
        return self._keep(samples)


class CompactCartesian(Cartesian, builtin=True):
    """Images → (S, C, P): only the samples, in the order of the CPU's kernel, with a few zeros for padding."""

    def __init__(
        self,
        mask: Tensor,
        shape: tuple[int, int],
        maps: Tensor | None = None,
        *,
        real: bool,
        squared_norm: float | None,
    ) -> None:
        super().__init__(as_lines(mask), shape, maps, real=real, squared_norm=squared_norm)
        from unrolled_admm.kernels.tiles import SampledFFT  # and with it LLVM, which no other device needs

        self.sampled_fft = SampledFFT(shape, self._sampled, maps, lines=len(self.axes) == 1, real=real, unit=self.unit)
        places = self.sampled_fft.places
        self._places, self._filled = places.clamp_min(0), None if (places >= 0).all() else places[:, None] >= 0

    def _keep(self, spectrum: Tensor) -> Tensor:
        spectrum = spectrum.expand(max(len(spectrum), len(self._places)), -1, -1)
        return self._unpadded(spectrum.gather(2, self._places[:, None].expand(*spectrum.shape[:2], -1)))

    def _spread(self, samples: Tensor) -> Tensor:
        spectrum = samples.new_zeros(*samples.shape[:2], math.prod(self.shape))
        return spectrum.scatter_add_(2, self._places[:, None].expand_as(samples), self._unpadded(samples))

    def _unpadded(self, samples: Tensor) -> Tensor:
        return samples if self._filled is None else torch.where(self._filled, samples, 0)
