"""MATLAB's own files come from SciPy's test data, and SciPy's `loadmat` is the reference."""

import pickle
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from io_samples import kspace, write_mat73

from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, open_scan
from unrolled_admm.io.readers import list_arrays

SHIPPED = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
WRITTEN_BY_MATLAB = sorted(SHIPPED.glob("test*_[4-7].*.mat"))
PLANE = kspace(1, 1)[0, 0]


def numeric_leaves(name, value):
    value = value.toarray() if hasattr(value, "toarray") else value
    if isinstance(value, scipy.io.matlab.MatlabFunction):
        return
    if value.dtype.names or value.dtype == object:
        for number, entry in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names or [None]:
                route = [name, *[str(number)] * (field is None or value.size > 1), *[field] * bool(field)]
                yield from numeric_leaves("/".join(route), entry[field] if field else entry)
    elif value.dtype.kind in "biufc" and value.size:
        yield name, value


@pytest.mark.skipif(not WRITTEN_BY_MATLAB, reason="SciPy is installed without its test data")
def test_every_array_in_matlabs_own_files_is_scipys():
    compared = 0
    for path in (path for path in WRITTEN_BY_MATLAB if "hdf5" not in path.name):
        with warnings.catch_warnings(action="ignore"):
            variables = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
        expected = dict(leaf for variable in variables.items() for leaf in numeric_leaves(*variable))
        try:
            ours = {array.name: array.read_all(ReadOptions()) for array in list_arrays(path) if 0 not in array.shape}
        except InputError as error:
            assert "holds no numeric array" in str(error)
            ours = {}
        assert set(ours) == set(expected), path.name
        for name in ours:
            np.testing.assert_array_equal(ours[name], expected[name])
        compared += len(ours)
    assert compared > 80


@pytest.mark.parametrize("compressed", [False, True])
def test_arrays_inside_structs(tmp_path, compressed):
    path = tmp_path / "a.mat"
    data = {"name": "knee", "te": 3.0, "images": abs(PLANE[::-1] + 9), "scan": {"raw": 2 * PLANE}}
    scipy.io.savemat(path, {"data": data}, do_compression=compressed)
    with pytest.raises(InputError, match=r"'data/images' \(24, 20\), 'data/scan/raw'.*read.variable="):
        open_scan(path)
    for variable in ("data/scan/raw", "data.scan.raw"):
        scan = pickle.loads(pickle.dumps(open_scan(path, ReadOptions(variable=variable))))
        np.testing.assert_array_equal(scan.read_kspace()[0, 0], 2 * PLANE)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 3].ljust(len(whole), b"\0"))
    with pytest.raises(InputError, match="damaged"):
        open_scan(path)


@pytest.mark.parametrize(
    "variables",
    [
        {"s": {"raw": PLANE, "te": 3}},
        {"raw": PLANE, "s": {"other": 2 * PLANE}},
        {"mask": PLANE.real, "s": {"kspace": PLANE}},
    ],
    ids=["the only one", "the top level first", "by its name"],
)
def test_the_choice_without_a_name(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    np.testing.assert_array_equal(open_scan(tmp_path / "a.mat").read_kspace()[0, 0], PLANE)


def test_strings_and_other_objects_are_passed_over(tmp_path):
    def packed(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def matrix(kind, *parts):
        return packed(14, packed(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    one = packed(5, struct.pack("<ii", 1, 1))
    text = matrix(
        17,
        *(packed(1, word) for word in (b"", b"MCOS", b"string")),
        matrix(13, one, packed(1, b""), packed(6, bytes(4))),
    )
    scipy.io.savemat(tmp_path / "a.mat", {"raw": PLANE})
    plain = (tmp_path / "a.mat").read_bytes()
    fields = packed(5, struct.pack("<i", 4)) + packed(1, b"id\0\0raw\0")
    holder, storage = (
        matrix(2, one, packed(1, b"s"), fields, text, plain[128:]),
        matrix(9, one, packed(1, b""), packed(2, b"x")),
    )
    for content in (text + plain[128:] + storage, holder + text):
        (tmp_path / "a.mat").write_bytes(plain[:128] + content)
        np.testing.assert_array_equal(open_scan(tmp_path / "a.mat").read_kspace()[0, 0], PLANE)


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"note": "text", "raw": PLANE}, format="4")
    np.testing.assert_array_equal(open_scan(tmp_path / "a.mat").read_kspace()[0, 0], PLANE)
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        open_scan(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "coils"), [("kspace_full", 3), ("kus", 3), ("kspace_sub04", 3), ("kspace_single_full", 1)]
)
def test_cmrxrecon_needs_no_option(tmp_path, name, coils):
    data = kspace(6, coils)
    stored = data.reshape(3, 2, coils, 24, 20).transpose(3, 4, 2, 1, 0)
    scan = open_scan(write_mat73(tmp_path / "a.mat", **{name: stored.squeeze()}))
    np.testing.assert_array_equal(scan.read_kspace(), data)
    assert scan.stacking == (("frame", 3), ("slice", 2))
