"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014), with one set of maps.

Patches of the calibration region span a subspace. In the image, the projection onto it acts on each pixel as a C × C
matrix, whose leading eigenvector holds the coils' sensitivities there. That matrix is a trigonometric polynomial of
low degree, so the eigenvectors are found on a coarse grid and interpolated.
"""

import math

import torch
from torch import Tensor

from unrolled_admm.mri.calibration import calibration_region
from unrolled_admm.mri.scaling import divided, largest_part
from unrolled_admm.operators.arithmetic import energy

_KERNEL = 6
_THRESHOLD = 1e-3  # on the squared singular values, relative to the largest
_GRID = 32
_SQUARINGS = 3
_POWER_STEPS = 4
_MODE = "pc"


@torch.no_grad()
def estimate_maps(kspace: Tensor, mask: Tensor, *, calibration: Tensor | None = None) -> Tensor:
    if calibration is not None:
        kspace, mask = calibration, (calibration != 0).any(1)
    slices, _, height, width = kspace.shape
    maps = torch.empty_like(kspace, memory_format=torch.contiguous_format)
    with torch.autocast(kspace.device.type, enabled=False):
        for coils, sampled, result in zip(kspace, mask.expand(slices, height, width), maps, strict=True):
            rows, columns = calibration_region(sampled)
            block = coils[None, :, rows, columns]
            result.copy_(_slice_maps(divided(block, largest_part(block))[0], (height, width), (rows.start-height//2, columns.start-width//2)))
    return maps


def _slice_maps(block, shape, start):
    kernel = [min(_KERNEL, (length + 1) // 2) for length in block.shape[1:]]
    grid = [min(_GRID, length) for length in shape]
    matrices = _pixel_matrices(_projector(block, kernel), kernel, grid)
    if _MODE == "pc":
        samples = block.flatten(1)
        guide = torch.linalg.eigh(samples @ samples.mH).eigenvectors[:, -1]
        guide = guide.expand(len(matrices), -1)
    else:
        r, c = (_waves(g, torch.arange(n) + s, block) * torch.hann_window(n+2,periodic=False)[1:-1] for g, n, s in zip(grid, block.shape[1:], start))
        guide = (r @ block @ c.T).flatten(1).T
    coarse = _leading(matrices, guide).T.reshape(-1, *grid)
    rows, columns = (_interpolation(fine, points).to(block.real) for fine, points in zip(shape, grid, strict=True))
    planes = rows @ (torch.stack([coarse.real, coarse.imag]) @ columns.T)
    planes *= planes.square().sum((0, 1)).rsqrt()
    return torch.complex(planes[0], planes[1])


def _projector(block, kernel):
    patches = block.unfold(1, kernel[0], 1).unfold(2, kernel[1], 1).permute(0, 3, 4, 1, 2).flatten(3).flatten(0, 2)
    tall = patches.shape[0] > patches.shape[1]
    values, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    kept = values > _THRESHOLD * values[-1]
    basis = patches @ vectors[:, kept] / values[kept].sqrt() if tall else vectors[:, kept]
    return basis @ basis.mH


def _waves(points, frequencies, like):
    angles = (torch.arange(points, dtype=torch.float64) / points - 0.5)[:, None] * frequencies * (2 * math.pi)
    return torch.polar(torch.ones_like(angles), angles).to(like)


def _pixel_matrices(projector, kernel, grid):
    coils = len(projector) // math.prod(kernel)
    pairs = projector.reshape(coils, *kernel, coils, *kernel).permute(1, 4, 2, 5, 0, 3)
    rows, columns = (_waves(g, (torch.arange(n)[:, None] - torch.arange(n)).flatten(), projector) / n for g, n in zip(grid, kernel))
    half = columns @ pairs.reshape(kernel[0] ** 2, kernel[1] ** 2, -1)
    return (rows @ half.flatten(1)).reshape(-1, coils, coils)


def _leading(matrices, guide):
    for _ in range(_SQUARINGS):
        matrices = matrices @ matrices
    vectors = guide[..., None]
    for _ in range(_POWER_STEPS):
        vectors = matrices @ vectors
        vectors = vectors * energy(vectors).sum(1, keepdim=True).rsqrt()
    v = vectors[..., 0]
    return v * (v.conj() * guide).sum(1, keepdim=True).abs()


def _interpolation(fine, points):
    position = ((torch.arange(fine, dtype=torch.float64) - fine // 2) / fine + 0.5) * points
    d = ((position[:, None] - torch.arange(points) + points / 2) % points - points / 2).abs()
    return torch.where(d < 1, (1.5 * d - 2.5) * d * d + 1, torch.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))
