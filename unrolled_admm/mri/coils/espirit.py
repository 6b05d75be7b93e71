"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014), with one or two sets.

Patches of the calibration region span a subspace. In the image, the projection onto it acts on each pixel as a C × C
matrix. Its eigenvectors with an eigenvalue near 1 are the coils' sensitivities there: one in the object, none in the
air, and two where the object folds over itself. That matrix is a trigonometric polynomial of low degree, so the
eigenvectors are found on a coarse grid and interpolated. That grid has a margin, so that the maps need not be periodic.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import modulus, real_dtype, sum_of_squares
from unrolled_admm.operators.spreading import in_pieces

_MOST_COILS = 16  # more are compressed to this many first
_FLOOR = 1e-5  # of the patches' squared singular values, relative to the largest: anything below is left out
_NOISE_MARGIN = 3.0  # and so is anything below this multiple of the largest that noise alone would give
_MIXED_FLOOR = 3e-4  # for a volume's thick planes and for ghosts. Both mix sensitivities, which looks like a fold
_USUAL = 1e-3  # the threshold of the original method. Only a very noisy scan gets a higher one
_GRID = 32
MARGIN = 4  # points of the coarse grid beyond each edge of the field of view
_SQUARINGS = 3
_POWER_STEPS = 4
#: The eigenvalues between which each set fades in, on a scan whose object has eigenvalue 1.
_FADES = ((0.6, 0.85), (0.8, 0.95))


class Eigenmaps(NamedTuple):
    """ESPIRiT on the coarse grid.

    Attributes:
        vectors: the two leading eigenvectors, (2, C, h, w). Each is longer where its phase is more certain.
        values: their eigenvalues, (2, h, w). They are raised so that the first is 1 in the object.
        brightness: the low-resolution image's share of the energy at each point, (h, w).
    """

    vectors: Tensor
    values: Tensor
    brightness: Tensor


def eigenmaps(
    patches: Tensor, grid: list[int], *, one_set: bool, virtual: Tensor | None = None, ghosts: bool = False
) -> Eigenmaps:
    """For calibration patches (C, height, width, count) near unit scale, at so many points of their field of view.

    The phase of each set is relative to one of the strongest virtual coils, which the planes of a volume must
    share. For `one_set` the subspace is kept small, so that the first eigenvector stands out from the second.

    In an average of frames with other lines, all that changes leaves faint `ghosts`, each with an eigenvalue near 1.
    The search then starts from the eigenvectors that hold the most signal.
    """
    samples = patches.flatten(1)
    floor = _USUAL if one_set else _FLOOR if virtual is None and not ghosts else _MIXED_FLOOR
    virtual = virtual_coils(samples) if virtual is None else virtual
    patches = (virtual.mH @ samples).unflatten(1, patches.shape[1:])
    kernel = patches.shape[1:3]
    basis, powers = _signal_space(patches.flatten(0, 2), floor)
    signal = _pixel_matrices((basis * powers) @ basis.mH, kernel, grid) if ghosts else None
    vectors, values = _leading_pair(_pixel_matrices(basis @ basis.mH, kernel, grid), signal)
    by_coil = (basis * powers.sqrt()).unflatten(0, (len(patches), -1)).transpose(0, 1).flatten(1)
    brightness = _pixel_matrices(by_coil @ by_coil.mH, kernel, grid).real.flatten().clamp_min(0)
    brightness = brightness / brightness.sum()
    # Few patches leave the subspace incomplete, and the eigenvalues low even in the object.
    order = values[:, 0].argsort()
    usual = values[order[(brightness[order].cumsum(0) < 0.1).sum()], 0]
    values = values / usual
    return Eigenmaps(
        (virtual @ vectors).permute(2, 1, 0).unflatten(2, grid), values.T.unflatten(1, grid), brightness.reshape(grid)
    )


def coarse_grid(shape: tuple[int, int]) -> list[int]:
    return [min(_GRID, length) for length in shape]


def with_margin(planes: Tensor, grid: Sequence[int]) -> Tensor:
    """Planes on this coarse grid, continued periodically along each axis that has no margin yet."""
    for axis, points in zip((-2, -1), grid, strict=True):
        if planes.shape[axis] == points:
            planes = planes.index_select(axis, torch.arange(-MARGIN, points + MARGIN, device=planes.device) % points)
    return planes


def virtual_coils(samples: Tensor) -> Tensor:
    """The strongest combinations (C, n) of the coils, for their samples (C, count)."""
    return torch.linalg.eigh(samples @ samples.mH).eigenvectors.flip(1)[:, :_MOST_COILS]


def along_depth(planes: Tensor, depth: int) -> Tensor:
    """Interpolate a stack of coarse planes to this many."""
    weights = _interpolation(depth, len(planes)).to(real_dtype(planes))
    return (weights.to(planes.dtype) @ planes.flatten(1)).unflatten(1, planes.shape[1:])


def interpolated_maps(vectors: Tensor, values: Tensor, shape: tuple[int, int], kept: slice = slice(None)) -> Tensor:
    """Maps (S, sets, C, H, W) from the first sets of `Eigenmaps` with their margin, on their device: the `kept` rows.

    At each pixel the sets are orthogonal. Each has length 1 where its eigenvalue is high, and fades to 0 below that.
    """
    rows, columns = (
        _interpolation(fine, points, MARGIN).to(real_dtype(vectors)).to(vectors.device)
        for fine, points in zip(shape, vectors.shape[-2:], strict=True)
    )
    rows = rows[kept]
    # Real matrix products are the quick ones: the parts go through the columns apart, and through the rows together.
    wide = torch.complex(vectors.real @ columns.T, vectors.imag @ columns.T)
    size = wide.numel() * len(rows) // wide.shape[-2]
    return in_pieces(partial(_rows_of_maps, wide, values, columns), rows, axis=-2, size=size)


def _rows_of_maps(wide: Tensor, values: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    """For vectors that are interpolated along W already."""
    fine = torch.view_as_complex((rows @ torch.view_as_real(wide).flatten(-2)).unflatten(-1, (-1, 2)))
    for index, (value, (low, high)) in enumerate(zip((rows @ values @ columns.T).unbind(1), _FADES, strict=False)):
        vector, first = fine[:, index], fine[:, 0]
        if index:
            vector.addcmul_(first, (first.conj() * vector).sum(1, keepdim=True), value=-1)
        share = ((value - low) / (high - low)).clamp(0, 1)
        gain = share.square() * (3 - 2 * share) / modulus(sum_of_squares(vector))
        torch.view_as_real(vector).flatten(-2).mul_(gain.repeat_interleave(2, -1)[:, None])
    return fine


def _signal_space(matrix: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The left singular vectors that stand out of the noise, and their squared singular values."""
    tall = matrix.shape[0] > matrix.shape[1]
    powers, vectors = torch.linalg.eigh(matrix.mH @ matrix if tall else matrix @ matrix.mH)
    # The weakest values are noise, and the Marchenko-Pastur law tells from them how far up the noise reaches.
    aspect, top = min(matrix.shape) / max(matrix.shape), float(powers[-1])
    least, likely = (float(powers[int(at * len(powers))]) / _noise_quantile(aspect, at) for at in (0.1, 0.3))
    # With few coils even the weak values hold signal, so a high threshold must be backed by the weakest.
    ceiling = max(_USUAL * top, min(1.3 * least, 0.1 * top))
    kept = powers > max(floor * top, min(_NOISE_MARGIN * likely, ceiling))
    return matrix @ vectors[:, kept] / powers[kept].sqrt() if tall else vectors[:, kept], powers[kept]


def _noise_quantile(aspect: float, share: float) -> float:
    """That quantile of the squared singular values of a noise matrix, over the largest."""
    low, high = (1 - aspect**0.5) ** 2, (1 + aspect**0.5) ** 2
    values = np.linspace(low, high, 1002)[1:-1]
    mass = np.cumsum(np.sqrt((high - values) * (values - low)) / values)
    return float(values[np.searchsorted(mass, share * mass[-1])] / high)


def _pixel_matrices(projector: Tensor, kernel: torch.Size, grid: list[int]) -> Tensor:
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


def _leading_pair(matrices: Tensor, signal: Tensor | None) -> tuple[Tensor, Tensor]:
    """Two eigenvectors (n, C, 2) and their eigenvalues, by subspace iteration from the first two coils.

    Unlike an exact decomposition it changes smoothly where the two eigenvalues meet, and it fixes the phase.
    The coils' covariance at each point, `signal`, turns the start toward the strongest.
    """

    def unit(vectors: Tensor) -> Tensor:
        return vectors / modulus(sum_of_squares(vectors, 1))[:, None]

    def of_unit_trace(each: Tensor) -> Tensor:
        return each / each.diagonal(0, 1, 2).real.sum(1).clamp_min(1e-12)[:, None, None]

    power = of_unit_trace(matrices)
    for _ in range(_SQUARINGS):
        power = power @ power
    vectors = torch.eye(matrices.shape[1], 2, dtype=matrices.dtype)
    start = () if signal is None else (of_unit_trace(signal), power, of_unit_trace(signal))
    for matrix in (*start, *[power] * _POWER_STEPS):
        first, second = (matrix @ vectors).unbind(2)
        first = unit(first)
        # Where the second eigenvalue is small, one pass leaves only rounding error, which may point along the first.
        for _ in range(2):
            second = unit(second - first * (first.conj() * second).sum(1, keepdim=True))
        vectors = torch.stack([first, second], 2)
    values = (vectors.conj() * (matrices @ vectors)).sum(1).real
    return vectors * vectors.diagonal(0, 1, 2).abs()[:, None], values


@lru_cache(maxsize=16)
def _interpolation(fine: int, points: int, margin: int = 0) -> Tensor:
    """The matrix of periodic cubic (Catmull-Rom) interpolation from `points` samples, less the margins, to `fine`."""
    position = ((np.arange(fine) - fine // 2) / fine + 0.5) * (points - 2 * margin) + margin
    d = np.abs((position[:, None] - np.arange(points) + points / 2) % points - points / 2)
    weights = np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))
    return torch.from_numpy(weights)
