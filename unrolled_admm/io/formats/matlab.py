"""MATLAB v5 files (also `-v6` and `-v7`), through SciPy. Version 7.3 is HDF5: see hdf5.py."""

import struct
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unrolled_admm.io.arrays.stored import StoredArray, fetch_loaded

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}


def list_arrays(path: Path) -> list[StoredArray]:
    """The numeric top-level variables. Their shapes are known without loading them."""
    from scipy.io import whosmat

    with path.open("rb") as file:
        _check_elements(file)
        file.seek(0)
        variables = whosmat(file)
    return [
        StoredArray(path, "MATLAB v5", name, shape, partial(fetch_loaded, _load, path, name), order="F", at_once=True)
        for name, shape, kind in variables
        if kind.startswith(_NUMERIC) and not name.startswith("__")
    ]


def write_mat(path: Path, image: np.ndarray) -> None:
    """Write the variable `reconstruction` as (h, w, S), the order in which MATLAB shows slices."""
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {"reconstruction": np.moveaxis(image, 0, 2)})


def _load(path: Path, name: str) -> np.ndarray:
    from scipy.io import loadmat

    # Newer SciPy warns that the type of sparse results will change; both types have `toarray`.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        value = loadmat(file, variable_names=[name])[name]
    return value if isinstance(value, np.ndarray) else value.toarray()


def _check_elements(file: IO[bytes]) -> None:
    """SciPy crashes the process on an unknown element type, such as the zeros that end an unfinished copy."""
    tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
    while head := file.read(tag.size):
        kind, size = tag.unpack(head)
        end = file.tell() + size
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            while chunk := file.read(min(2**14, end - file.tell())):
                stream.decompress(chunk)  # raises on a wrong checksum
            if not stream.eof:
                raise ValueError("a compressed variable ends early")
        while kind == _MATRIX and file.tell() < end:
            part, length = tag.unpack(file.read(tag.size))
            if part & 0xFFFF not in _ELEMENT_TYPES:
                raise ValueError(f"unknown element type {part} at byte {file.tell() - tag.size}")
            # A small element keeps its length in the type's upper half and its data in the tag.
            file.seek(0 if part >> 16 else length + -length % 8, 1)
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"unknown variable type {kind}")
        file.seek(end)
