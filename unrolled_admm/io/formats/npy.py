"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import struct
import zipfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stored import StoredArray, check_length, fetch_loaded, fetch_mapped, is_numeric


def list_npy(path: Path) -> list[StoredArray]:
    """The one array of a .npy file."""
    with path.open("rb") as file:
        shape, order, dtype = _read_header(file)
        offset = file.tell()
    if not is_numeric(dtype):
        kind = "pickled Python objects, which are never loaded" if dtype.hasobject else f"{dtype}, not numbers"
        raise InputError(f"{path}: holds {kind}")
    check_length(path, dtype, shape, path.stat().st_size - offset)
    return [StoredArray(path, "NumPy", "", shape, partial(fetch_mapped, path, dtype, shape, order, offset))]


def list_npz(path: Path) -> list[StoredArray]:
    """The numeric arrays of a .npz file. Those stored without compression are read by slice."""
    arrays = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, order, dtype = _read_header(file)
                offset = file.tell()
            if not is_numeric(dtype):
                continue
            check_length(path, dtype, shape, member.file_size - offset)
            name, compressed = member.filename.removesuffix(".npy"), member.compress_type != zipfile.ZIP_STORED
            if compressed:
                fetch = partial(fetch_loaded, _load_member, path, member.filename)
            else:
                fetch = partial(fetch_mapped, path, dtype, shape, order, _member_start(path, member) + offset)
            arrays.append(StoredArray(path, "NumPy", name, shape, fetch, at_once=compressed))
    return arrays


def write_npy(path: Path, planes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Write an image from its planes."""
    # Not with np.save, which on a full disk loses the cause, or for the file's last bytes the error itself.
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        file.writelines(plane.tobytes() for plane in planes)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return shape, "F" if fortran else "C", dtype


def _member_start(path: Path, member: zipfile.ZipInfo) -> int:
    """A zip member's bytes follow a 30-byte header, which ends with the lengths of two further fields."""
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _load_member(path: Path, name: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
