"""K: coil maps, then the FFT, then the mask."""

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import energy
from unrolled_admm.operators.base import Operator

_PLANE = (-2, -1)


def fft2c(image: Tensor) -> Tensor:
    """The centred orthonormal FFT over the last two axes, as in fastMRI."""
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(image, _PLANE), norm="ortho"), _PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    """The inverse of `fft2c`."""
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, _PLANE), norm="ortho"), _PLANE)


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
        coils = image[:, None] if self.maps is None else self.maps * image[:, None]
        return self._transform(coils) * self.mask

    def adjoint(self, dual: Tensor) -> Tensor:
        coils = self._inverse(dual * self.mask)
        image = coils[:, 0] if self.maps is None else (self.maps.conj() * coils).sum(1)
        return image.real.contiguous() if self.real else image

    def _transform(self, coils: Tensor) -> Tensor:
        return fft2c(coils)

    def _inverse(self, kspace: Tensor) -> Tensor:
        return ifft2c(kspace)


class UncentredFourier(Fourier):
    """UK for a unitary U that saves work: no shifts, and no transform along the columns under a line mask.

    UKu = Ub has the same solutions, image iterates and residual norms as Ku = b. `convert` applies U to the data.
    """

    def __init__(self, mask: Tensor, maps: Tensor | None = None, *, real: bool = False) -> None:
        super().__init__(mask, maps, real=real)
        lines = bool((self.mask == self.mask[..., :1, :]).all())
        self.axes = (-1,) if lines else _PLANE
        self.mask = torch.fft.ifftshift(self.mask[..., :1, :] if lines else self.mask, _PLANE).contiguous()

    def convert(self, kspace: Tensor) -> Tensor:
        """Ub, from centred k-space."""
        return (self._transform(ifft2c(kspace)) * self.mask).contiguous()

    def _transform(self, coils: Tensor) -> Tensor:
        return torch.fft.fftn(coils, dim=self.axes, norm="ortho")

    def _inverse(self, kspace: Tensor) -> Tensor:
        return torch.fft.ifftn(kspace, dim=self.axes, norm="ortho")
