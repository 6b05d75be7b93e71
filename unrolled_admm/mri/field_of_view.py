"""An object that reaches beyond the field of view of a 2-D trajectory, and the wider grid that holds it.

Off the Cartesian grid, what lies outside does not fold. No image on the stated grid fits its signal, and a solver
draws bright streaks in its place. Near DC the samples are dense enough to tell: a wider object fits them better.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm.mri.geometry import Arrays, Trajectory
from unrolled_admm.mri.local_fit import Waves, as_columns, spread_indices
from unrolled_admm.mri.scale import divided, largest_part

_WIDTHS = (1.0, 1.4, 2.0)  # fields of view. Finer steps miss the faint ends of the object, which still leave streaks
_RADIUS = 6.0  # cells from DC
_MOST_SAMPLES = 800
_FEWEST_SPARE = 30  # samples beyond those that a fit uses up. With fewer, its misfit is chance
_MOST_PROBLEMS = 3
_RIDGE = 1e-4
_HARMLESS = 0.04  # a misfit below this share of the data hardly counts
_CLEARLY_LOWER = 0.85


class _Centre(NamedTuple):
    """Samples near DC: their points (M, 2), weights (M, 1) and real, weighted `values` (M, n) of norm 1."""

    points: Tensor
    weights: Tensor
    values: Tensor


def needed_plane(read: Callable[[int], Arrays], count: int) -> tuple[int, int]:
    """The H and W that hold the object in a few of a scan's `count` problems, which `read` gives one by one."""
    planes = [_plane_of(read(index)) for index in spread_indices(count, _MOST_PROBLEMS).tolist()]
    heights, widths = zip(*planes, strict=True)
    return max(heights), max(widths)


def extended(scan: Arrays, plane: tuple[int, int]) -> Arrays:
    """The same scan, which has no coil maps yet, for an image of this H and W. Its pixels keep their size and scale."""
    path = scan.geometry.trajectory
    if path is None or plane == scan.plane:
        return scan
    widths = path.points.new_tensor([new / old for new, old in zip(plane, scan.plane, strict=True)])
    wider = path.derived(("plane", plane), Trajectory(path.points * widths, plane, path.delays))
    kspace = scan.kspace * sample_factor(scan.plane, plane)
    return scan._replace(kspace=kspace, geometry=scan.geometry._replace(trajectory=wider))


def sample_factor(stated: tuple[int, int], plane: tuple[int, int]) -> float:
    """The factor on k-space that keeps the image's scale, since K divides by the root of the number of pixels."""
    return math.sqrt(math.prod(stated) / math.prod(plane))


def _plane_of(scan: Arrays) -> tuple[int, int]:
    """Each step widens the axis that lowers the misfit most, while that is clearly lower."""
    centre = _centre(scan)
    if centre is None:
        return scan.plane

    @cache
    def misfit(steps: tuple[int, int]) -> float:
        return _misfit(centre, [_WIDTHS[each] for each in steps]) if max(steps) < len(_WIDTHS) else math.inf

    steps = (0, 0)
    while _HARMLESS < _CLEARLY_LOWER * misfit(steps) < math.inf:
        rows, columns = steps
        best = min((rows + 1, columns), (rows, columns + 1), key=misfit)
        if misfit(best) > _CLEARLY_LOWER * misfit(steps):
            best = (rows + 1, columns + 1)  # the object may reach out on all sides
        if misfit(best) > _CLEARLY_LOWER * misfit(steps):
            break
        steps = best
    # An even border keeps the centre on its pixel.
    height, width = (side + 2 * round(side * (_WIDTHS[at] - 1) / 2) for side, at in zip(scan.plane, steps, strict=True))
    return height, width


def _centre(scan: Arrays) -> _Centre | None:
    """Of one problem's middle frame. In a stack of stars it comes from the partition through DC."""
    path, frames = scan.geometry.trajectory, scan.geometry.frames
    if path is None or len(path.shape) == 3:
        return None
    partitions = scan.geometry.measured_planes // frames
    plane = frames // 2 * partitions + partitions // 2
    points = path.points[plane % len(path.points)]
    near = scan.mask[plane % len(scan.mask)].cpu() & (points.norm(dim=-1) < _RADIUS)
    rows, columns = near.nonzero().T
    chosen = spread_indices(len(rows), _MOST_SAMPLES)
    points = points[rows[chosen], columns[chosen]].double()
    samples = scan.kspace[plane][:, rows[chosen], columns[chosen]][None]
    if not samples.any():
        return None
    weights = (points.norm(dim=1, keepdim=True) + 0.25).sqrt()  # samples crowd at DC
    weights = weights / weights.max()
    values = as_columns(divided(samples, largest_part(samples))) * weights
    return _Centre(points, weights, values / values.norm())


def _misfit(centre: _Centre, widths: list[float]) -> float:
    """What an object of these widths leaves unexplained, as a share of the data. More freedom alone gains nothing."""
    rows, columns = (Waves(_RADIUS, width).at(centre.points[:, axis, None]) for axis, width in enumerate(widths))
    basis = ((rows * centre.weights)[:, :, None] * columns[:, None]).flatten(1)
    gram = basis.T @ basis
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + _RIDGE * torch.eye(len(gram), dtype=gram.dtype)))
    spare = len(basis) - float((inverse * gram).sum())
    if spare < _FEWEST_SPARE:
        return math.inf
    left = centre.values - basis @ (inverse @ (basis.T @ centre.values))
    usual = float(left.norm(dim=1).median())  # a spike hardly moves the median
    return math.hypot(usual * len(basis) / math.sqrt(spare), _HARMLESS)
