"""The centred orthonormal FFT."""

import torch
from torch import Tensor

from unrolled_admm.operators.base import PLANE


def fftc(image: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The centred orthonormal FFT, as in fastMRI."""
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, axes), dim=axes, norm="ortho"), axes)


def ifftc(kspace: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The inverse of `fftc`."""
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes)


def fft2c(image: Tensor) -> Tensor:
    """`fftc` over the last two axes."""
    return fftc(image, PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    """The inverse of `fft2c`."""
    return ifftc(kspace, PLANE)
