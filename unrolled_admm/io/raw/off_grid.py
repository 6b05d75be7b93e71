"""The readouts of a non-Cartesian raw file, in the order of their acquisition, with their trajectory."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.raw.encoding import Encoding
from unrolled_admm.io.raw.samples import Source, read_lines
from unrolled_admm.io.trajectory_files import StoredTrajectory, from_xyz, in_cycles


@dataclass(frozen=True, eq=False)
class Rows:
    """The SliceReader of readouts as rows. A plane with fewer than the others is filled up with zeros."""

    source: Source
    planes: list[np.ndarray]
    shape: tuple[int, int, int]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        stack = np.zeros((stop - start, *self.shape), np.complex64)
        for plane, table in zip(stack, self.planes[start:stop], strict=True):
            for row, line in enumerate(read_lines(self.source, table)):
                plane[:, row] = line
        return stack

    def mask(self) -> np.ndarray | None:
        """The rows that were measured, if not all were."""
        filled = np.arange(self.shape[1]) < np.array([len(table) for table in self.planes])[:, None]
        return None if filled.all() else np.repeat(filled[..., None], self.shape[2], 2)


class Placed(NamedTuple):
    """Points (planes or 1, readouts, samples, components) in cycles per field of view, the image's size, its crop."""

    points: np.ndarray
    shape: tuple[int, ...]
    crop: tuple[int, int]


def is_3d(table: np.ndarray, positions: Source, encoding: Encoding) -> bool:
    """Whether the readouts' own third component is a position. In a 2-D scan it is a density weight, if anything."""
    first = positions(table[:: max(len(table) // 16, 1)])
    return encoding.encoded.matrix[2] > 1 and any(len(each) > 2 and each[2].any() for each in first)


def find_path(
    path: Path,
    rows: Rows,
    positions: Source | StoredTrajectory,
    encoding: Encoding,
    options: ReadOptions,
    notes: list[str],
    *,
    volume: bool,
) -> Placed:
    """From the user's trajectory, or from the one in the file's readouts."""
    _, readouts, samples = rows.shape
    if isinstance(positions, StoredTrajectory):
        points = positions.points
        if points.shape[:-1] == (samples, readouts) and (samples != readouts or positions.array.order == "F"):
            points = points.swapaxes(0, 1)
        if points.shape[:-1] not in ((readouts, samples), (samples,) * (readouts == 1)):
            shapes = f"{positions.array.shape} does not fit its {readouts} readouts of {samples} samples"
            raise InputError(f"{path}: the trajectory's shape {shapes}")
        points = points.reshape(1, readouts, samples, -1)
    else:
        points = np.zeros((len(rows.planes), readouts, samples, 2 + volume), np.float32)
        for plane, table in zip(points, rows.planes, strict=True):
            for row, line in enumerate(read_lines(positions, table)):
                plane[row] = line[: 2 + volume].T
        points = from_xyz(points[:1] if (points == points[:1]).all() else points)

    # The recon matrix gives the resolution. An oversampled readout sees more than its field of view, and is given room.
    axes = [2, 0, 1][-points.shape[-1] :]
    recon, views = encoding.recon, encoding.encoded.field_of_view
    wider = max(min(views[0] / recon.field_of_view[0], 2), 1) if recon.field_of_view[0] else 1
    stated = (
        tuple(round(recon.matrix[axis] * wider) for axis in axes) if all(recon.matrix[axis] for axis in axes) else None
    )
    if stated and np.nan_to_num(np.abs(points).max()) > 3.5 and options.trajectory_units in (None, "fov"):
        stated = None  # the points tell which field of view they mean
    stated = positions.shape or stated if isinstance(positions, StoredTrajectory) else stated
    points, shape, note = in_cycles(path, points, stated, options)
    notes.append(note)
    sides = zip(shape[-2:], recon.matrix[:2], strict=True)
    height, width = (kept if kept and 1.2 * kept < side and not options.shape else side for side, kept in sides)
    return Placed(points, shape, (height, width))
