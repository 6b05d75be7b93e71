"""MATLAB v5 files (also `-v6` and `-v7`), through SciPy. Version 7.3 is HDF5: see hdf5.py."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

from unrolled_admm.io.stored import StoredArray, fetch_loaded

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def list_arrays(path: Path) -> list[StoredArray]:
    """The numeric top-level variables. Their shapes are known without loading them."""
    from scipy.io import whosmat

    with path.open("rb") as file:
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
