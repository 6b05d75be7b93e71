"""Where the edges of an image alias to, for any mask, trajectory and coil maps."""

import math

import torch
from torch import Tensor

from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.solver.problem import data_problem
from unrolled_admm.solver.steps import adjoint_of_data

_NEAR = 0.05  # of the field of view: the width of the point-spread function's central part. 8× aliases at 0.125


class Aliasing:
    """Kᵀb is the object blurred by the centre of the point-spread function, plus the ghosts that the rest of it makes.

    Given an estimate of the object, this takes the first part away. The ghosts remain, each as strong as the coils
    that see both of its places are alike. For 2-D slices.
    """

    def __init__(self, measurement: Measurement) -> None:
        encoding, first = measurement.encoding, measurement.first
        self.adjoint = measurement.data
        if not encoding.is_toeplitz:
            self.adjoint = adjoint_of_data(data_problem(encoding, measurement.data, fused=measurement.fused), 0 * first)
        spread = torch.fft.ifft2(encoding.transfer().to(measurement.scale))
        for axis, length in zip((-2, -1), encoding.shape, strict=True):
            lags = torch.fft.fftfreq(length, device=first.device, dtype=measurement.scale.dtype)
            spread = spread.index_select(axis, (lags * length).round().long() % spread.shape[axis])
            spread = spread * torch.exp(-0.5 * (lags / _NEAR).square()).reshape(-1, *[1] * (-1 - axis))
        self.gain = 1 / spread[:, 0, 0].real.clamp_min(1 / math.prod(encoding.shape)).expand(len(first))
        self.blur = torch.fft.fft2(spread).real.reshape(-1, *[1] * (first.ndim - 3), *encoding.shape)
        self.power = encoding.power()

    def __call__(self, image: Tensor) -> Tensor:
        """The ghosts. Under a regular mask and with one coil, they are as bright as their sources."""
        blurred = torch.fft.ifft2(torch.fft.fft2(image) * self.blur)
        return scaled(self.adjoint - self.power * (blurred if image.is_complex() else blurred.real), self.gain)
