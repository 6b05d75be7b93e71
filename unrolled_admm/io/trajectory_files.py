"""Trajectories in files: their components, their units, and the size of their image."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stored import StoredArray, choose
from unrolled_admm.io.formats import cfl
from unrolled_admm.io.options import MAX_SIDE, ReadOptions
from unrolled_admm.mri.sampling.reach import EDGES, UNIT_NAMES, check_reach, likely_units, reach_of

#: The names under which a trajectory is found beside the k-space.
NAMES = ("trajectory", "traj", "ktraj", "coords", "coord", "k")
_LEAST_RADIANS = 2.5  # a reach between half a cycle and this fits none of the units


class StoredTrajectory(NamedTuple):
    """Real `points` (..., 2 or 3), without axes of length 1 and in the file's units, and the `shape` that it states."""

    points: np.ndarray
    shape: tuple[int, ...] | None
    array: StoredArray


def named_trajectory(arrays: list[StoredArray], options: ReadOptions) -> StoredArray | None:
    """The array that the user names, or one with a usual name."""
    if options.trajectory_variable is not None:
        return choose(arrays, options.trajectory_variable, "read.trajectory_variable", usual="", min_axes=1)
    named = {array.name.rpartition("/")[2].lower(): array for array in arrays}
    return next((named[name] for name in NAMES if name in named and named[name].long_shape), None)


def read_trajectory(arrays: list[StoredArray], options: ReadOptions) -> StoredTrajectory:
    """Complex numbers, or real ones with the components on the last or on the first axis."""
    array = named_trajectory(arrays, options) or choose(arrays, None, "read.trajectory_variable", usual="", min_axes=2)
    values = array.read_all(options).squeeze()
    if array.format == cfl.FORMAT and values.shape[:1] == (3,):
        points = from_xyz(np.moveaxis(values.real, 0, -1))
    elif np.iscomplexobj(values):
        points = np.stack([values.real, values.imag], -1)
    elif values.ndim > 1 and (ends := [axis for axis in (-1, 0) if values.shape[axis] in (2, 3)]):
        points = np.moveaxis(values, ends[0], -1)
        points = points if points[..., 2:].any() else points[..., :2]
    else:
        raise InputError(
            f"{array.path}: a trajectory of shape {array.shape} must be complex, or have a first or last axis of 2 or 3"
        )
    return StoredTrajectory(points.astype(np.float64), stated_shape(arrays, options), array)


def stated_shape(arrays: list[StoredArray], options: ReadOptions) -> tuple[int, ...] | None:
    """The image's size in an array named `shape`."""
    for array in arrays:
        if array.name.rpartition("/")[2] == "shape" and array.long_shape in ((2,), (3,)):
            sides = array.read_all(options).real.flatten()
            if not (np.isfinite(sides).all() and (sides >= 1).all() and (sides % 1 == 0).all()):
                raise InputError(f"{array.path}: its shape {sides.tolist()} is not the size of an image")
            return tuple(int(side) for side in sides)
    return None


def from_xyz(points: np.ndarray) -> np.ndarray:
    """BART and ISMRMRD have the depth as their third component, which is zero in 2-D."""
    return points[..., [2, 0, 1]] if points[..., 2:].any() else points[..., :2]


def in_cycles(
    path: Path, points: np.ndarray, stated: tuple[int, ...] | None, options: ReadOptions
) -> tuple[np.ndarray, tuple[int, ...], str]:
    """Points (n, readouts, samples, components) in cycles per field of view, the image's size, and what was assumed."""
    try:
        reach, shape = reach_of(points), tuple(options.shape or stated or ())
        shape = shape[1:] if len(shape) == 3 and len(reach) == 2 else shape
        if shape and len(shape) != len(reach):
            raise InputError(f"a trajectory of {len(reach)} components does not fit an image of {shape}")
        units = options.trajectory_units or likely_units(reach.max(), max(shape, default=None))
        if not options.trajectory_units and units == "radians" and reach.max() < _LEAST_RADIANS:
            raise InputError(
                f"the trajectory reaches {reach.max():.3g}, which leaves its units open; give read.trajectory_units"
            )
        note = f"trajectory in {UNIT_NAMES[units]}" + " by its range (read.trajectory_units)" * (
            not options.trajectory_units
        )
        if not shape:
            shape, why = _smallest_matrix(reach) if units == "fov" else _matrix_of_spokes(points / (2 * EDGES[units]))
            note += f"; matrix {why} (read.shape)"
        if max(shape) > MAX_SIDE:
            raise InputError(f"the trajectory asks for a matrix of {shape}, beyond {MAX_SIDE} a side; check its units")
        points = points if units == "fov" else points * shape / (2 * EDGES[units])
        check_reach(points, shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return points.astype(np.float32), shape, note


def _smallest_matrix(reach: np.ndarray) -> tuple[tuple[int, ...], str]:
    sides = [2 * max(math.ceil(each - 0.01), 1) for each in reach]
    # No readout of a round pattern need point along an axis.
    return tuple(max(sides) if side > 0.9 * max(sides) else side for side in sides), "by its reach"


def _matrix_of_spokes(cycles: np.ndarray) -> tuple[tuple[int, ...], str]:
    readout = cycles[0, 0]
    length = np.linalg.norm(np.diff(readout, axis=0), axis=1).sum()
    if not 0 < 0.99 * length <= np.linalg.norm(readout[-1] - readout[0]):
        raise InputError("a trajectory in these units does not tell the image's size; give read.shape=[H,W]")
    return (2 * round((len(readout) - 1) / length / 2),) * cycles.shape[
        -1
    ], "so that a spoke's samples are one cell apart"
