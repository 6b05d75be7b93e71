"""MATLAB v4 and v5 files (also `-v6` and `-v7`), through SciPy. Version 7.3 is HDF5: see hdf5.py."""

import warnings
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unrolled_admm.io.arrays.stored import StoredArray, fetch_loaded
from unrolled_admm.io.formats.matlab.elements import EXTRACTED, Element, extract, find_arrays


def list_v4(path: Path) -> list[StoredArray]:
    """The numeric variables."""
    from scipy.io import whosmat

    with path.open("rb") as file:
        variables = whosmat(file)
    return [
        StoredArray(path, "MATLAB v4", name, shape, partial(fetch_loaded, _load_v4, path, name), "F", at_once=True)
        for name, shape, kind in variables
        if kind != "char"
    ]


def list_v5(path: Path) -> list[StoredArray]:
    """The numeric arrays. One inside a struct or a cell is named `struct/field` or `cell/1`."""
    with path.open("rb") as file:
        elements = dict(find_arrays(file))
    array = partial(StoredArray, path, "MATLAB v5", order="F", at_once=True)
    return [
        array(name, element.shape, partial(fetch_loaded, _load_v5, path, element), is_secondary="/" in name)
        for name, element in elements.items()
    ]


def write_mat(path: Path, image: np.ndarray) -> None:
    """Write the variable `reconstruction`."""
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {"reconstruction": image})


def _load_v4(path: Path, name: str) -> np.ndarray:
    with path.open("rb") as file:
        return _load(file, name)


def _load_v5(path: Path, element: Element) -> np.ndarray:
    with path.open("rb") as file:
        return _load(extract(file, element), EXTRACTED)


def _load(file: IO[bytes], name: str) -> np.ndarray:
    from scipy.io import loadmat

    # Newer SciPy warns that the type of sparse results will change; both types have `toarray`.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        value = loadmat(file, variable_names=[name])[name]
    return value if isinstance(value, np.ndarray) else value.toarray()
