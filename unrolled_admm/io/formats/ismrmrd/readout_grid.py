"""Where ISMRMRD readouts go in k-space, and which part of the image the header asks for."""

from dataclasses import dataclass

import numpy as np

from unrolled_admm.io.formats.ismrmrd.header import Encoding
from unrolled_admm.io.formats.ismrmrd.readouts import REVERSED, flagged


@dataclass(frozen=True)
class Grid:
    """The k-space's (H, W), the image's crop, and what to add to a phase-encode step to get its column."""

    shape: tuple[int, int]
    crop: tuple[int, int]
    column_offset: int


def place_imaging(table: np.ndarray, encoding: Encoding, notes: list[str]) -> Grid:
    """Fill in `row` and `column`. Where the header contradicts the readouts, the readouts win, and `notes` say so."""
    rows = _first_samples(table)
    centre = encoding.encoded.matrix[1] // 2 if encoding.centre is None else encoding.centre
    columns = table["line"] - centre
    height, crop_height, row_offset = _axis(encoding, 0, rows.min(), (rows + table["length"]).max(), notes)
    width, crop_width, column_offset = _axis(encoding, 1, columns.min(), columns.max() + 1, notes)
    table["row"], table["column"] = rows + row_offset, columns + column_offset
    return Grid((height, width), (crop_height, crop_width), column_offset - centre)


def place_calibration(table: np.ndarray, grid: Grid, *, own_numbering: bool) -> np.ndarray:
    """The calibration readouts that fit the grid, with `row` and `column` filled in.

    A separate calibration scan may number its lines from 0. With `own_numbering`, or if the imaging
    numbers would miss DC, its middle line is taken as DC.
    """
    height, width = grid.shape
    table["column"] = table["line"] + grid.column_offset
    first, stop = table["line"].min(), table["line"].max() + 1
    if own_numbering or not table["column"].min() - 1 <= width // 2 <= table["column"].max() + 1:
        table["column"] = table["line"] - (first + stop) // 2 + width // 2
    table["row"] = np.clip(_first_samples(table) + height // 2, 0, np.maximum(height - table["length"], 0))
    return table[(table["column"] >= 0) & (table["column"] < width) & (table["length"] <= height)]


def _first_samples(table: np.ndarray) -> np.ndarray:
    """The position of each readout's first kept sample relative to DC."""
    skipped = np.where(flagged(table, REVERSED), table["samples"] - table["skip"] - table["length"], table["skip"])
    # Converters that do not know the echo's position leave it 0.
    return skipped - np.where(table["centre"] > 0, table["centre"], table["samples"] // 2)


def _axis(encoding: Encoding, axis: int, first: int, stop: int, notes: list[str]) -> tuple[int, int, int]:
    """Length, crop and index of DC along one axis, for samples at [first, stop) relative to DC."""
    name, span = ("readout", "phase-encode")[axis], int(stop - first)
    encoded, recon = encoding.encoded.matrix[axis], encoding.recon.matrix[axis]
    encoded_view, recon_view = encoding.encoded.field_of_view[axis], encoding.recon.field_of_view[axis]
    length = max(encoded, span)
    if span > encoded:
        notes.append(f"{name} matrix of {encoded} in the header enlarged to the {span} acquired")
    dc = length // 2
    if first + dc < 0 or stop + dc > length:
        dc = int((length - span) // 2 - first)
        notes.append(f"{name} centre in the header does not fit the matrix, so the acquired range was centred")
    if not (recon and encoded and encoded_view and recon_view):
        return length, min(recon or length, length), dc
    kept = min(recon_view / encoded_view, 1.0)
    interpolated = round(recon * encoded_view / recon_view)
    # One more is a rounded field of view, not interpolation.
    if interpolated > length + 1:
        notes.append(f"{name} axis zero-filled from {length} to {interpolated}")
        return interpolated, min(recon, interpolated), dc + interpolated // 2 - length // 2
    crop = recon if abs(interpolated - encoded) <= 1 else max(round(encoded * kept), 1)
    return length, min(crop, length), dc
