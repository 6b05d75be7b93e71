"""HDF5 access that stays inside the file, and the arrays of plain HDF5 and MATLAB v7.3 files."""

import posixpath
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stored import Index, StoredArray, is_numeric

_MAX_LINKS = 16


def find_dataset(file: h5py.File, name: str) -> h5py.Dataset | None:
    """The dataset `name`, or None. Data that live in other files are refused: a scan could name any file on disk."""
    node, parts, links = file, name.split("/"), 0
    while parts:
        part = parts.pop(0)
        if part in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None or links > _MAX_LINKS:
            return None
        if isinstance(link, h5py.HardLink):
            node = node[part]
        elif isinstance(link, h5py.SoftLink):
            # Walked by hand, because its target may lead through an external link.
            node, parts, links = file, posixpath.join(node.name, link.path).split("/") + parts, links + 1
        else:
            raise InputError(f"{file.filename}: {name!r} is an external link to another file, which is not followed")
    if not isinstance(node, h5py.Dataset):
        return None
    if node.is_virtual or node.external:
        kind = "a virtual dataset" if node.is_virtual else "in external storage"
        raise InputError(f"{file.filename}: {name!r} is {kind}; data in other files are not followed")
    return node


def dataset_names(file: h5py.File) -> list[str]:
    """The names of all datasets and links, at any depth, without following any link."""
    names: list[str] = []
    groups, seen = [("", file["/"])], set()
    while groups:
        prefix, group = groups.pop()
        if group.id in seen:
            continue
        seen.add(group.id)
        for key in group:
            if isinstance(group.get(key, getlink=True), h5py.HardLink) and isinstance(group[key], h5py.Group):
                # MATLAB keeps the contents of cells and objects in #refs# and #subsystem#.
                if not key.startswith("#") and "MATLAB_sparse" not in group[key].attrs:
                    groups.append((f"{prefix}{key}/", group[key]))
            else:
                names.append(prefix + key)
    return sorted(names)


def find_array(file: h5py.File, path: Path, name: str, *, matlab: bool = False) -> StoredArray | None:
    """The dataset `name` if it is a numeric array. With `matlab`, its axes come in MATLAB's order."""
    dataset = find_dataset(file, name)
    if dataset is None or not dataset.shape or not is_numeric(dataset.dtype):
        return None
    fetch = partial(_fetch, path, name, matlab)
    if not matlab:
        return StoredArray(path, "HDF5", name, dataset.shape, fetch)
    if dataset.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in dataset.attrs:
        return None
    return StoredArray(path, "MATLAB v7.3", name, dataset.shape[::-1], fetch, order="F")


def list_arrays(path: Path, *, matlab: bool = False) -> list[StoredArray]:
    """The numeric arrays of a file. A field of a MATLAB struct is named `struct/field`."""
    with h5py.File(path, "r") as file:
        arrays = [find_array(file, path, name, matlab=matlab) for name in dataset_names(file)]
    return [array for array in arrays if array is not None]


def _fetch(path: Path, name: str, matlab: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = find_dataset(file, name)
        if dataset is None:
            raise InputError(f"{path}: no longer holds {name!r}")
        return dataset[index[::-1]].T if matlab else dataset[index]
