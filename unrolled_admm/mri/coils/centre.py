"""The centre of k-space on the Cartesian grid, from a trajectory or from a volume, to make coil maps of."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled_admm.errors import InputError
from unrolled_admm.mri.coils.calibration import FEWEST_LINES, find_peak
from unrolled_admm.mri.coils.cut_ends import cut_axis
from unrolled_admm.mri.fft import fftc, ifftc
from unrolled_admm.mri.gap import filled
from unrolled_admm.mri.geometry import Arrays, Geometry, Trajectory
from unrolled_admm.mri.gridding import Gridding
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.mri.volumes import with_one_trajectory
from unrolled_admm.operators import Operator
from unrolled_admm.solver.least_squares import least_squares
from unrolled_admm.solver.problem import data_problem

_GRID = 32  # the side of the small image
_RADII = (4, 10)  # cells: the narrowest and the widest calibration region
_WIDEST_BLOCK = 12  # of a volume, from DC
_COVERED = 0.8  # the share of the region that its samples must cover
_ITERATIONS = 8
_RIDGE = 1.7e-3  # a thousandth of the usual norm of FᴴDF
_WINDOW = 48
_MOST_FRAMES = 32  # of one slice, in `central_series`
#: The planes along the depth on which a volume's maps are estimated.
COARSE_PLANES = 20


class _Normal(Operator):
    """FᴴDF in the place of K, as in the Toeplitz form. Conjugate gradients need no bound on its norm."""

    squared_norm = math.inf

    def __init__(self, gridding: Gridding) -> None:
        self.gridding = gridding

    def forward(self, image: Tensor) -> Tensor:
        return self.gridding.convolve(image[None])[0]

    def adjoint(self, dual: Tensor) -> Tensor:
        return dual


def gridded(scan: Arrays) -> tuple[Tensor, Tensor]:
    """K-space (planes, C, h, w) and its mask, from the samples near DC of one frame along a trajectory.

    They give each coil a small image by least squares. The mask is the ball in which they are dense enough for that.
    """
    scan = with_one_trajectory(filled(scan).scan)
    path = scan.geometry.trajectory
    assert path is not None
    shape, coils = tuple(min(side, _GRID) for side in path.shape), scan.kspace.shape[1]
    points, kspace, mask = path.points[0], scan.kspace.cpu(), scan.mask.cpu().expand(-1, *scan.kspace.shape[2:]).all(0)
    near = mask & (points.abs() < torch.tensor(shape) / 2).all(-1)
    if not near.any():
        raise InputError("the trajectory has no samples near the centre of k-space, for coil maps; give the maps")
    small = Trajectory(points[near][None, None], shape)
    samples = kspace[:, :, near].flatten(0, 1)[None]
    scale = largest_part(samples)
    # The model may forbid compiled code.
    gridding = Gridding(small, torch.ones(1, samples.shape[2], dtype=torch.bool), kspace.dtype, fused=False)
    known = gridding.nufft.spread(divided(samples, scale) * gridding.weights * gridding.pixels**-0.5)[0]
    problem = data_problem(_Normal(gridding), known, fused=False)
    images = least_squares(problem, known, known.real.new_full((1,), _RIDGE), _ITERATIONS)
    spectrum = fftc(images.reshape(-1, coils, *shape), gridding.axes) * scale

    distances, weights = _distances(shape), gridding.weights[0]
    radii, radius = small.points[0, 0].norm(dim=-1), _RADII[0]
    while radius < _RADII[1] and weights[radii <= radius + 1].sum() >= _COVERED * (distances <= radius + 1).sum():
        radius += 1
    if len(shape) == 3:
        return spectrum[0].transpose(0, 1), distances <= radius + 0.5
    return spectrum, (distances <= radius + 0.5).expand(len(spectrum), -1, -1)


def blurred(kspace: Tensor, mask: Tensor) -> Tensor:
    """Each coil's small image (planes, C, h, w) from `gridded`, under a Hann window that ends just outside the mask."""
    sides = mask.shape
    distances, radius = _distances(sides), int(mask[sides[0] // 2, :, sides[2] // 2].sum()) // 2 + 1
    window = torch.cos((distances / radius).clamp_max(1) * (math.pi / 2)).square()
    return ifftc(kspace * window[:, None], (0, 2, 3))


def coarse_planes(kspace: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Thick 2-D slices (COARSE_PLANES, C, h, w) and their mask, from the centre of 3-D k-space (D, C, H, W)."""
    depth, _, height, width = kspace.shape
    mask = mask.expand(depth, height, width)
    windows = [slice(at := max(side // 2 - _WINDOW // 2, 0), at + _WINDOW) for side in (height, width)]
    rows, columns = _with_cut_readout(windows, kspace[depth // 2], mask[depth // 2])
    kspace, mask = kspace[..., rows, columns].cpu(), mask[:, rows, columns].cpu()
    middle = [side // 2 for side in mask.shape]

    def block(reach: int) -> Tensor:
        return mask[max(middle[0] - reach, 0) : middle[0] + reach + 1].all(0)

    def calibrates(plane: Tensor, half: int) -> bool:
        return bool(plane[tuple(slice(max(at - half, 0), at + half + 1) for at in middle[1:])].all())

    # As deep as it can be while it stays about as wide.
    half, reach = max((each for each in range(_WIDEST_BLOCK) if calibrates(block(0), each)), default=0), 0
    while reach < min(COARSE_PLANES // 2 - 1, (depth - 1) // 2) and calibrates(
        block(reach + 1), max(min(half, reach + 1), FEWEST_LINES // 2)
    ):
        reach += 1
    taper = torch.cos(torch.arange(-reach, reach + 1) * (math.pi / 2 / (reach + 1)))[:, None, None, None]
    centre, before = kspace[middle[0] - reach : middle[0] + reach + 1] * taper, COARSE_PLANES // 2 - reach
    padded = pad(centre, (0, 0, 0, 0, 0, 0, before, COARSE_PLANES - before - len(centre)))
    return ifftc(padded, (0,)), block(reach)[None]


def central_series(problems: Iterable[Arrays]) -> Arrays:
    """The first few of these problems as the frames of one series, with only the samples that coil maps need.

    Each is cut as soon as it is read, so that memory does not grow with their number.
    """
    parts: list[Arrays] = []
    windows = None
    for scan in problems:
        windows = windows or _windows(scan)
        parts.append(_cut(scan, windows))
        if len(parts) * scan.geometry.frames >= _MOST_FRAMES:
            break
    frames, depth, path, _ = parts[0].geometry
    samples = max(part.kspace.shape[-1] for part in parts)

    def joined(arrays: Iterable[Tensor]) -> Tensor:
        return torch.cat([pad(each, (0, samples - each.shape[-1])) for each in arrays])

    if path is not None:
        points = joined(part.geometry.trajectory.points.mT for part in parts).mT  # type: ignore[union-attr]
        path = Trajectory(points[:1] if (points == points[:1]).all() else points, path.shape)
    kspace, mask = joined(part.kspace for part in parts), joined(part.mask for part in parts)
    return Arrays(kspace, mask, None, Geometry(frames * len(parts), depth, path))


def _windows(scan: Arrays) -> list[slice]:
    """Along the partitions, rows and columns of Cartesian k-space. In a slice they lie around its peak."""
    sides = (scan.geometry.measured_planes // scan.geometry.frames, *scan.kspace.shape[2:])
    middle = [side // 2 for side in sides]
    if scan.geometry.trajectory is None and sides[0] == 1:
        powers = divided(scan.kspace[:1], largest_part(scan.kspace[:1]))[0].abs().square().sum(0)
        middle[1:] = find_peak(powers, scan.mask[0].expand(sides[1:]))
    halves = (COARSE_PLANES // 2 + 2, _WINDOW // 2, _WINDOW // 2)
    windows = [slice(max(at - half, 0), at + half) for at, half in zip(middle, halves, strict=True)]
    if scan.geometry.trajectory is not None:
        return windows
    return _with_cut_readout(windows, scan.kspace[middle[0]], scan.mask.expand(len(scan.kspace), *sides[1:])[middle[0]])


def _with_cut_readout(windows: list[slice], kspace: Tensor, mask: Tensor) -> list[slice]:
    """A readout with the body at both ends stays whole, since fewer samples would blur its ends together."""
    axis = cut_axis(kspace[None].cpu(), mask.cpu())
    return [slice(None) if at == axis else window for at, window in enumerate(windows, -len(windows))]


def _cut(scan: Arrays, windows: list[slice]) -> Arrays:
    """A copy of the centre of one problem, with a mask and points for each plane."""
    frames, depth, path, _ = scan.geometry

    def central(planes: Tensor) -> Tensor:
        return planes.expand(len(scan.kspace), *planes.shape[1:]).unflatten(0, (frames, -1))[:, windows[0]]

    kspace, mask = central(scan.kspace), central(scan.mask.expand(-1, *scan.kspace.shape[2:]))
    if path is None or len(path.shape) == 2:
        depth = kspace.shape[1]
    if path is None:
        _, rows, columns = windows
        kspace, mask = kspace[..., rows, columns].clone(), mask[..., rows, columns].clone()
    else:
        points = central(path.points)
        near = (mask & (points.abs() < _GRID / 2).all(-1)).flatten(0, 2).any(0)
        kspace, mask = kspace[..., near], mask[..., near]
        path = Trajectory(points[..., near, :].flatten(0, 1), path.shape)
    return Arrays(kspace.flatten(0, 1), mask.flatten(0, 1), None, Geometry(frames, depth, path))


def _distances(shape: tuple[int, ...]) -> Tensor:
    """Of each cell from DC."""
    cells = torch.stack(torch.meshgrid(*(torch.arange(side) - side // 2 for side in shape), indexing="ij"), -1)
    return cells.float().norm(dim=-1)
