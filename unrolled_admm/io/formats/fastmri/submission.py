"""fastMRI's submission format, written plane by plane."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np


class _Layout(io.BytesIO):
    """Notes what is written and where, without filling the gaps between."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        self.pieces.append((self.tell(), piece := bytes(data)))
        self.seek(len(piece), io.SEEK_CUR)
        return len(piece)


def write_submission(
    path: Path, planes: Iterable[np.ndarray], shape: tuple[int, ...], axes: str, *, keep_complex: bool
) -> None:
    """`reconstruction` always holds magnitudes, as fastMRI's tools expect; a complex image goes beside it."""
    # HDF5 crashes the process if one of its own writes fails. So it only lays the file out, in memory.
    layout, unfilled = _Layout(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    unfilled.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    unfilled.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    kinds = {"reconstruction": "f4"} | ({"reconstruction_complex": "c8"} if keep_complex else {})
    with h5py.File(layout, "w") as hdf5:
        if axes != "shw":
            hdf5.attrs["axes"] = axes
        starts = [hdf5.create_dataset(name, shape, kind, dcpl=unfilled).id.get_offset() for name, kind in kinds.items()]
    with path.open("wb") as file:
        for start, piece in layout.pieces:
            file.seek(start)
            file.write(piece)
        for index, plane in enumerate(planes):
            for start, values in zip(starts, (np.abs(plane), plane), strict=False):
                file.seek(start + index * values.nbytes)
                file.write(values.tobytes())
