"""DICOM images, one file or a folder holding a series, through pydicom (the extra `dicom`)."""

import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stored import Index, StoredArray
from unrolled_admm.io.failures import import_extra, reading
from unrolled_admm.io.scan import count

_MR_IMAGE_CLASSES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1")


def list_arrays(path: Path, files: list[Path]) -> list[StoredArray]:
    """One array (S, rows, columns) per series in `files`; where there are several, named by series number."""
    series: dict[str, list[tuple[Path, Any]]] = defaultdict(list)
    # Scanners break the standard in harmless ways, and pydicom warns of each.
    with warnings.catch_warnings(action="ignore"):
        for file in files:
            header = _read_header(file)
            if "Rows" in header:
                series[str(header.get("SeriesInstanceUID"))].append((file, header))
            elif not header.get("SOPClassUID") or header.SOPClassUID in _MR_IMAGE_CLASSES:
                raise InputError(f"{file}: holds no image; it may be truncated")
        names = [str(members[0][1].get("SeriesNumber")) for members in series.values()]
        if len(set(names)) < len(names):
            names = list(series)
        others = len(files) - sum(map(len, series.values()))
        notes = (f"{count(others, 'file')} without an image left out",) if others else ()
        return [
            _series_array(path, name if len(series) > 1 else "", members, notes)
            for name, members in zip(names, series.values(), strict=True)
        ]


def are_unrelated(files: list[Path]) -> bool:
    """Whether no two of the readable files belong to one series."""
    series = []
    with warnings.catch_warnings(action="ignore"):
        for file in files:
            try:
                series.append(_read_header(file).get("SeriesInstanceUID"))
            except InputError:
                continue  # Opening the scan reports it.
    known = [uid for uid in series if uid]
    return bool(series) and len(set(known)) == len(known)


def _read_header(file: Path) -> Any:
    pydicom = import_extra("pydicom", "dicom", file)
    with reading(file):
        return pydicom.dcmread(file, stop_before_pixels=True)


def _series_array(path: Path, name: str, members: list[tuple[Path, Any]], notes: tuple[str, ...]) -> StoredArray:
    depths = {file: _depth(header) for file, header in members}
    located = [depth for depth in depths.values() if depth is not None]
    by_position = len(located) == len(members)
    members.sort(key=lambda m: (depths[m[0]] if by_position else 0, int(m[1].get("InstanceNumber") or 0)))
    first = members[0][1]
    size = (int(first.Rows), int(first.Columns))
    frames = tuple((file, int(header.get("NumberOfFrames") or 1)) for file, header in members)
    if len(members) > 1:
        notes += (f"{len(members)} files in order of {'position' if by_position else 'instance number'}",)
    measures = _functional_group(first, "PixelMeasuresSequence", 0)
    gaps = np.diff(np.unique(np.round(located, 3)))
    step = np.median(gaps) if gaps.size else measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    spacing = measures.get("PixelSpacing")
    return StoredArray(
        path,
        "DICOM",
        name,
        (sum(number for _, number in frames), *size),
        partial(_fetch, frames, size),
        axes="shw",
        is_image=True,
        other_files=tuple(file for file, _ in members if file != path),
        voxel_size=(float(step or 1), float(spacing[0]), float(spacing[1])) if spacing else None,
        notes=notes,
    )


def _depth(header: Any) -> float | None:
    """The slice's position along its normal."""
    position, directions = header.get("ImagePositionPatient"), header.get("ImageOrientationPatient")
    if not (position and directions):
        return None
    return float(np.cross(*np.array(directions, float).reshape(2, 3)) @ np.array(position, float))


def _functional_group(header: Any, name: str, frame: int) -> Any:
    """Where a frame's attributes are: enhanced files nest them, classic files have them at the top."""
    for key, position in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        groups = header.get(key)
        if groups and groups[position].get(name):
            return groups[position].get(name)[0]
    return header


def _fetch(frames: tuple[tuple[Path, int], ...], size: tuple[int, int], index: Index) -> np.ndarray:
    every = [(file, frame) for file, number in frames for frame in range(number)]
    chosen = np.arange(len(every))[index[0]]
    planes = np.array([_read_frame(*every[position], size) for position in chosen.flat])
    return planes.reshape(*chosen.shape, *size)[(..., *index[1:])]


def _read_frame(file: Path, frame: int, size: tuple[int, int]) -> np.ndarray:
    pydicom = import_extra("pydicom", "dicom", file)
    with reading(file), warnings.catch_warnings(action="ignore"):
        header = _read_header(file)
        if header.get("SamplesPerPixel", 1) != 1 or header.get("PhotometricInterpretation") == "PALETTE COLOR":
            raise InputError(f"{file}: is a colour picture, not an MR image")
        if (header.Rows, header.Columns) != size:
            raise InputError(f"{file}: is {header.Rows}×{header.Columns}, but its series is {size[0]}×{size[1]}")
        syntax = header.file_meta.TransferSyntaxUID
        if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
            raise InputError(f"{file}: {syntax.name} needs a decoder: pip install 'pylibjpeg[all]'")
        # Only a deflated file cannot be read frame by frame.
        plane = pydicom.pixels.pixel_array(pydicom.dcmread(file) if syntax.is_deflated else file, index=frame)
        scale = _functional_group(header, "PixelValueTransformationSequence", frame)
        return plane * float(scale.get("RescaleSlope") or 1) + float(scale.get("RescaleIntercept") or 0)
