"""What follows from a trajectory alone: its density weights D, the convolution FᴴDF, and a bound on its norm."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled_admm.kernels.dispatch import may_fuse
from unrolled_admm.kernels.failure import plain_on_failure
from unrolled_admm.mri.geometry import Arrays, Trajectory
from unrolled_admm.mri.nufft import Nufft
from unrolled_admm.mri.nufft_finufft import uses_finufft
from unrolled_admm.mri.volumes import time_average, with_one_trajectory
from unrolled_admm.operators.probing import largest_eigenvalues

_EXACT = 1e-3  # the relative residual at which a spectrum with few values counts as found


class Gridding:
    """For the samples of a trajectory that `mask` (n, M) keeps. F is the NUFFT over √pixels. All is made on the CPU.

    Attributes:
        nufft: F without its factor.
        weights: D, (n, M): 1 for a sample that is alone, less where samples crowd, and 0 outside the mask.
    """

    def __init__(self, trajectory: Trajectory, mask: Tensor, dtype: torch.dtype, *, weighted: bool = True) -> None:
        self.shape, self.dtype, self.pixels = trajectory.shape, dtype, math.prod(trajectory.shape)
        self.nufft = Nufft.along(trajectory)
        self.axes = tuple(range(-len(self.shape), 0))
        self.weights = mask.expand(max(len(mask), len(trajectory.points)), -1).to(dtype.to_real())
        if weighted:
            self.weights = self.weights / self._crowding(self.weights).clamp_min(1)
        self._squared_norm: float | None = None
        self._spectra: dict[torch.device, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_spectra": {}}  # another process may not have the device

    @property
    def rate(self) -> Tensor:
        """The share of k-space that the samples cover, (n,)."""
        return self.weights.sum(1) / self.pixels

    @cached_property
    def spectrum(self) -> Tensor:
        """(n, ...): FᴴDF is a convolution, which an FFT on a grid twice as wide makes a product with this."""
        return self.spectrum_of(self.weights)

    def spectrum_of(self, weights: Tensor) -> Tensor:
        """The same for another D."""
        from scipy.fft import next_fast_len  # it would slow the start of every Cartesian run

        kernel = self._lags(weights, self._doubled()).clone()
        grid = [next_fast_len(2 * side, real=True) for side in self.shape]
        for axis, side in zip(self.axes, self.shape, strict=True):
            kernel.select(axis, 0).zero_()  # no two pixels are that far apart
            kernel = pad(kernel, [0, 0] * (-1 - axis) + [0, grid[axis] - 2 * side]).roll(-side, axis)
        return torch.fft.fftn(kernel, dim=self.axes).real.contiguous()

    @plain_on_failure
    def squared_norm(self, *, fused: bool) -> float:
        """A bound on ‖FᴴDF‖. The peak of the spectrum is one too, but for lone spokes it is twice too high.

        It is computed once. `fused` allows the CPU's kernel for that, which changes only the rounding.
        """
        if self._squared_norm is None:
            generator = torch.Generator().manual_seed(0)
            start = torch.randn(len(self.weights), *self.shape, dtype=self.dtype, generator=generator, device="cpu")
            with torch.no_grad():
                self._squared_norm = largest_eigenvalue(self._normal(fused=fused), start) or 1.0
        return self._squared_norm

    def prefers_toeplitz(self, device: torch.device) -> bool:
        """Whether `convolve` beats F and then Fᴴ. Only FINUFFT is quicker than the FFT of eight times a volume."""
        return len(self.shape) == 2 or not uses_finufft(device)

    def convolve(self, images: Tensor) -> Tensor:
        """FᴴDF of images (N, C, ...), on their device."""
        spectrum = self._spectrum_on(images.device)[:, None]
        whole = torch.fft.ifftn(torch.fft.fftn(images, spectrum.shape[2:], self.axes) * spectrum, dim=self.axes)
        return whole[..., *map(slice, self.shape)]

    def _spectrum_on(self, device: torch.device) -> Tensor:
        """The spectrum, which is copied to each device once."""
        if device not in self._spectra:
            spectrum = self.spectrum
            with torch.inference_mode(False):  # autograd refuses a tensor that was made in inference mode
                self._spectra[device] = spectrum.to(device, copy=spectrum.is_inference())
        return self._spectra[device]

    def _normal(self, *, fused: bool) -> Callable[[Tensor], Tensor]:
        if not self.prefers_toeplitz(self.weights.device):
            weights = self.weights[:, None] / self.pixels
            return lambda u: self.nufft.spread(self.nufft.sample(u[:, None]) * weights)[:, 0]
        if not (fused and len(self.shape) == 2 and may_fuse(self.spectrum)):
            return lambda u: self.convolve(u[:, None])[:, 0]
        from unrolled_admm.kernels import convolution

        form = convolution.Convolution((self.shape[0], self.shape[1]), self.spectrum, None, real=False)
        return lambda u: convolution.apply(form, u)

    def _doubled(self) -> Nufft:
        """The NUFFT of an image twice as wide. Its plans are large and seldom needed, so it is not kept."""
        return Nufft(self.nufft.angles, tuple(2 * side for side in self.shape))

    def _lags(self, weights: Tensor, doubled: Nufft) -> Tensor:
        """The kernel of FᴴDF, for all distances from −side to side − 1."""
        return doubled.spread(weights[:, None] / self.pixels)[:, 0]

    def _crowding(self, kept: Tensor) -> Tensor:
        """Σⱼ |⟨fᵢ, fⱼ⟩|² over the rows f of F, after Ong, Uecker and Lustig, IEEE Trans. Med. Imaging 39, 2020."""
        doubled = self._doubled()
        kernel = self._lags(kept, doubled)
        for axis, side in zip(self.axes, self.shape, strict=True):
            pairs = 1 - (torch.arange(2 * side, dtype=kept.dtype) / side - 1).abs()  # of pixels at each distance
            kernel *= pairs.reshape(-1, *[1] * (-1 - axis))
        return doubled.sample(kernel[:, None])[:, 0].real


def gridding_of(trajectory: Trajectory, mask: Tensor, dtype: torch.dtype) -> Gridding:
    """For a mask (n, readouts or 1, samples). Slices with the same trajectory and mask share it."""
    kept = mask.expand(-1, *trajectory.points.shape[1:3]).flatten(1).cpu()
    kept = kept[:1] if (kept == kept[:1]).all() else kept
    return trajectory.remembered(kept, dtype, lambda: Gridding(trajectory, kept, dtype))


def prepare_trajectory(scan: Arrays, device: torch.device, *, fused: bool) -> None:
    """Compute now what K on `device` will need of the scan's trajectory, which keeps it, also when it is pickled."""
    scan = with_one_trajectory(scan)
    trajectory = scan.geometry.trajectory
    if trajectory is None:
        return
    gridding = gridding_of(trajectory, scan.mask, scan.kspace.dtype)
    gridding.squared_norm(fused=fused)
    if gridding.prefers_toeplitz(device):
        _ = gridding.spectrum
    if scan.geometry.frames > 1 and len(trajectory.points) > 1:  # the first image of a series needs all frames as one
        prepare_trajectory(time_average(scan), device, fused=fused)


def largest_eigenvalue(operator: Callable[[Tensor], Tensor], start: Tensor) -> float:
    """An upper bound for positive operators on all of the images `start`, which are white noise."""
    least, margin = largest_eigenvalues(operator, start, _EXACT)
    return margin * float(least.max())
