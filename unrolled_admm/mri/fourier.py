"""K: coil maps, then the FFT, then the mask."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from unrolled_admm.mri.fft import PLANE, fft2c, ifft2c
from unrolled_admm.operators.arithmetic import energy, scaled
from unrolled_admm.operators.base import Operator


class Fourier(Operator):
    """Mask · centred FFT · coil maps: (S, H, W) → (S, C, H, W), zero where nothing is sampled.

    `mask` is centred: (W,), (H, W) or (S, 1 or H, W). `maps` are (C, H, W) or (S, C, H, W); without them C = 1.
    With `real`, images are real and the adjoint takes the real part.
    """

    def __init__(self, mask: Tensor, maps: Tensor | None = None, *, real: bool = False) -> None:
        self.mask = (mask != 0).reshape(*[1] * (3 - mask.ndim), *mask.shape)[:, None]
        self.maps = maps if maps is None or maps.ndim == 4 else maps[None]
        self.real = real
        self.squared_norm = 1.0 if maps is None else float(energy(maps.detach()).sum(-3).max())
        self.orthonormal_rows = maps is None and not real

    def forward(self, image: Tensor) -> Tensor:
        return self._sample(image[:, None] if self.maps is None else self.maps * image[:, None])

    def adjoint(self, dual: Tensor) -> Tensor:
        coils = self._fill(dual)
        image = coils.squeeze(1) if self.maps is None else (self.maps.conj() * coils).sum(1)
        return image.real.contiguous() if self.real else image

    def _sample(self, coils: Tensor) -> Tensor:
        return fft2c(coils) * self.mask

    def _fill(self, samples: Tensor) -> Tensor:
        return ifft2c(samples * self.mask)


class CompactFourier(Fourier):
    """UK, for an isometry U that saves work: (S, H, W) → (S, C, P), where P is the largest number of samples.

    It keeps only the samples, makes no shifts, and under a line mask does not transform along the columns. UKu = Ub
    has the same solutions, image iterates and residual norms as Ku = b. `convert` applies U to the data.
    """

    def __init__(self, mask: Tensor, shape: tuple[int, int], maps: Tensor | None = None, *, real: bool = False) -> None:
        super().__init__(mask, maps, real=real)
        self.shape = shape
        self.axes = (-1,) if bool((self.mask == self.mask[..., :1, :]).all()) else PLANE
        sampled = torch.fft.ifftshift(self.mask, PLANE).expand(-1, -1, *shape).flatten(1)
        places = [row.nonzero()[:, 0] for row in sampled]
        #: Flat positions in the uncentred spectrum, (S or 1, P). Slices with fewer samples are padded.
        self.places = pad_sequence(places, batch_first=True)
        #: Where in `places` each row of the spectrum begins, and the last one ends: (S or 1, H + 1).
        self.starts = pad(sampled.unflatten(1, shape).sum(2).cumsum(1), (1, 0))
        self.counts = self.starts[:, -1]
        self.unit = math.prod(shape[axis] for axis in self.axes) ** -0.5

    def convert(self, kspace: Tensor) -> Tensor:
        """Ub, from centred k-space (S, C, H, W) that is zero where nothing is sampled."""
        return self._sample(ifft2c(kspace))

    def _sample(self, coils: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(coils, dim=self.axes).flatten(2)
        return self._weigh(spectrum.gather(2, self.places[:, None].expand(*spectrum.shape[:2], -1)))

    def _fill(self, samples: Tensor) -> Tensor:
        spectrum = samples.new_zeros(*samples.shape[:2], math.prod(self.shape))
        spectrum = spectrum.scatter_add_(2, self.places[:, None].expand_as(samples), self._weigh(samples))
        return torch.fft.ifftn(spectrum.unflatten(2, self.shape), dim=self.axes, norm="forward")

    def _weigh(self, samples: Tensor) -> Tensor:
        """Apply the FFT's normalisation, and clear the padding."""
        if len(self.counts) > 1:
            samples = samples * (torch.arange(samples.shape[2], device=samples.device) < self.counts[:, None, None])
        return scaled(samples, self.unit)
