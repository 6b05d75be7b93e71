"""The centred orthonormal FFT."""

import torch
from torch import Tensor

from unrolled_admm.operators.base import PLANE


def fft2c(image: Tensor) -> Tensor:
    """The centred orthonormal FFT over the last two axes, as in fastMRI."""
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(image, PLANE), norm="ortho"), PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    """The inverse of `fft2c`."""
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)
