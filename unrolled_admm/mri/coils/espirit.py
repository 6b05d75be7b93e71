"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014), with one set of maps.

Patches of the calibration region span a subspace. In the image, the projection onto it acts on each pixel as a C × C
matrix, whose leading eigenvector holds the coils' sensitivities there. That matrix is a trigonometric polynomial of
low degree, so the eigenvectors are found on a coarse grid and interpolated.
"""

import math

import torch
from torch import Tensor

from unrolled_admm.mri.coils.calibration import calibration_region
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import energy

_KERNEL = 6
_THRESHOLD = 1e-3  # on the squared singular values, relative to the largest
_GRID = 32
_SQUARINGS = 3
_POWER_STEPS = 4


@torch.no_grad()
def estimate_maps(kspace: Tensor, mask: Tensor) -> Tensor:
    """Maps (S, C, H, W) with unit sum of squares, from centred k-space and its boolean mask (S, H or 1, W).

    They are not cropped to the object. Their phase is relative to the strongest virtual coil.
    """
    slices, _, height, width = kspace.shape
    maps = torch.zeros_like(kspace, memory_format=torch.contiguous_format)
    with torch.autocast(kspace.device.type, enabled=False):
        for coils, sampled, result in zip(kspace, mask.expand(slices, height, width), maps, strict=True):
            rows, columns = calibration_region(sampled)
            block = coils[None, :, rows, columns]
            if block.any():
                result.copy_(_slice_maps(divided(block, largest_part(block))[0], (height, width)))
    return maps


def _slice_maps(block: Tensor, shape: tuple[int, int]) -> Tensor:
    kernel = [min(_KERNEL, (length + 1) // 2) for length in block.shape[1:]]
    grid = [min(_GRID, length) for length in shape]
    matrices = _pixel_matrices(_projector(block, kernel), kernel, grid)
    samples = block.flatten(1)
    strongest = torch.linalg.eigh(samples @ samples.mH).eigenvectors[:, -1]
    coarse = _leading(matrices, strongest).T.reshape(-1, *grid)
    rows, columns = (_interpolation(fine, points).to(block.real) for fine, points in zip(shape, grid, strict=True))
    planes = rows @ (torch.stack([coarse.real, coarse.imag]) @ columns.T)
    planes *= _inverse_root(planes.square().sum((0, 1)))
    return torch.complex(planes[0], planes[1])


def _inverse_root(squares: Tensor) -> Tensor:
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).rsqrt()


def _projector(block: Tensor, kernel: list[int]) -> Tensor:
    """The projection onto the span of the block's patches, from the smaller of their two Gram matrices."""
    patches = block.unfold(1, kernel[0], 1).unfold(2, kernel[1], 1).permute(0, 3, 4, 1, 2).flatten(3).flatten(0, 2)
    tall = patches.shape[0] > patches.shape[1]
    values, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    kept = values > _THRESHOLD * values[-1]
    basis = patches @ vectors[:, kept] / values[kept].sqrt() if tall else vectors[:, kept]
    return basis @ basis.mH


def _pixel_matrices(projector: Tensor, kernel: list[int], grid: list[int]) -> Tensor:
    """The projection's C × C matrix at each point of the grid: a Fourier sum over pairs of places in a patch."""

    def waves(points: int, taps: int) -> Tensor:
        lags = (torch.arange(taps)[:, None] - torch.arange(taps)).flatten()
        angles = (torch.arange(points, dtype=torch.float64) / points - 0.5)[:, None] * lags * (2 * math.pi)
        return torch.polar(torch.full_like(angles, 1 / taps), angles).to(projector)

    coils = len(projector) // math.prod(kernel)
    pairs = projector.reshape(coils, *kernel, coils, *kernel).permute(1, 4, 2, 5, 0, 3)
    rows, columns = map(waves, grid, kernel)
    half = columns @ pairs.reshape(kernel[0] ** 2, kernel[1] ** 2, -1)
    return (rows @ half.flatten(1)).reshape(-1, coils, coils)


def _leading(matrices: Tensor, guide: Tensor) -> Tensor:
    """The leading eigenvectors, by power iteration from `guide`, which also fixes their phase.

    Each is weighted by its overlap with the guide, so that those of uncertain phase count little when interpolated.
    """
    for _ in range(_SQUARINGS):
        matrices = matrices @ matrices
    vectors = guide[:, None]
    for _ in range(_POWER_STEPS):
        vectors = matrices @ vectors
        vectors = vectors * _inverse_root(energy(vectors).sum(1, keepdim=True))
    return vectors[..., 0] * (vectors[..., 0].conj() * guide).sum(1, keepdim=True).abs()


def _interpolation(fine: int, points: int) -> Tensor:
    """The matrix of periodic cubic (Catmull-Rom) interpolation from `points` samples to `fine` pixels."""
    position = ((torch.arange(fine, dtype=torch.float64) - fine // 2) / fine + 0.5) * points
    d = ((position[:, None] - torch.arange(points) + points / 2) % points - points / 2).abs()
    return torch.where(d < 1, (1.5 * d - 2.5) * d * d + 1, torch.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))
