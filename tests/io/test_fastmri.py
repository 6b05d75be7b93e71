import multiprocessing
import pickle
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from io_samples import header, ifft, kspace, write_h5

from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, Scan, open_scan


def test_single_coil_is_the_same_with_and_without_a_coil_axis(tmp_path):
    data = kspace(3, 1)
    rest = {
        "mask": (np.arange(20) % 2 == 0).astype("f4"),
        "ismrmrd_header": header((24, 20), (12, 12), limits=(0, 15, 7)),
    }
    for stored in (data, data[:, 0]):
        scan = open_scan(write_h5(tmp_path / "a.h5", kspace=stored, **rest))
        assert (scan.shape, scan.padding, scan.crop) == ((3, 1, 24, 20), (3, 19), (12, 12))
        assert scan.mask.shape == (1, 1, 20)
        assert np.flatnonzero(scan.mask).tolist() == list(range(4, 19, 2))
        np.testing.assert_array_equal(scan.read_kspace(), data)
        assert not scan.has_target
        assert "40.0 % sampled" in scan.describe()


def test_padding_of_the_published_knee_example(tmp_path):
    xml = header((8, 368), (8, 320), limits=(0, 334, 167))
    assert open_scan(write_h5(tmp_path / "a.h5", kspace=kspace(1, 1, 8, 368), ismrmrd_header=xml)).padding == (17, 352)


def test_limits_that_do_not_fit_are_ignored_aloud(tmp_path):
    xml = header((24, 20), (24, 20), limits=(0, 19, 0))
    scan = open_scan(write_h5(tmp_path / "a.h5", kspace=kspace(), ismrmrd_header=xml))
    assert scan.padding is None
    assert "ignored" in scan.describe()


def test_slices_come_from_the_array_although_the_header_lists_36(tmp_path):
    scan = open_scan(write_h5(tmp_path / "a.h5", kspace=kspace(), ismrmrd_header=header((24, 20), (12, 12))))
    assert scan.shape == (2, 3, 24, 20)
    np.testing.assert_array_equal(scan.read_kspace(1, 99), kspace()[1:])
    with pytest.raises(IndexError):
        scan.read_kspace(2, 3)


def test_image_narrower_than_the_crop(tmp_path):
    xml = header((24, 20), (22, 22))
    assert open_scan(write_h5(tmp_path / "a.h5", kspace=kspace(), ismrmrd_header=xml)).crop == (20, 20)
    target = np.random.default_rng(0).random((2, 22, 23), "f4")
    scan = open_scan(write_h5(tmp_path / "b.h5", kspace=kspace(), ismrmrd_header=xml, reconstruction_rss=target))
    assert scan.crop == (22, 20)
    np.testing.assert_array_equal(scan.read_target(), target[:, :, 1:21])


@pytest.mark.parametrize(("coils", "expected"), [(1, 1.0), (3, 2.0)])
def test_target_follows_the_coil_count(tmp_path, coils, expected):
    ones = np.ones((2, 10, 8), "f4")
    path = write_h5(tmp_path / "a.h5", kspace=kspace(2, coils), reconstruction_esc=ones, reconstruction_rss=2 * ones)
    np.testing.assert_array_equal(open_scan(path).read_target(1, 2), expected * ones[1:])


def test_header_outside_the_schema(tmp_path):
    xml = header((24, 20), (12, 10)).decode().replace("<", "<ns0:").replace("<ns0:/", "</ns0:")
    xml = xml.replace("<ns0:?", "<?").replace("xmlns=", "xmlns:ns0=").replace(">12<", "> 12.0 <")
    assert open_scan(write_h5(tmp_path / "a.h5", kspace=kspace(), ismrmrd_header=xml)).crop == (12, 10)
    assert (
        "header unreadable" in open_scan(write_h5(tmp_path / "b.h5", kspace=kspace(), ismrmrd_header="<a")).describe()
    )


@pytest.mark.parametrize("height", [32, 31])
def test_prostate_averages_merge_into_the_image_of_the_target(tmp_path, height):
    full = kspace(2, 3, height, 21)
    averages = np.stack([full * (np.arange(21) % 2 == average % 2) for average in range(3)])
    padded = np.pad(full, [(0, 0)] * 3 + [(5, height - 26)])
    top = (height - 16) // 2
    target = np.linalg.norm(ifft(padded), axis=1)[:, ::-1][:, top : top + 16, top : top + 16]
    rest = {"reconstruction_rss": target, "ismrmrd_header": header((height, 21), (16, 16))}
    path = write_h5(tmp_path / "a.h5", kspace=averages, calibration_data=full[..., 6:15], **rest)
    scan = pickle.loads(pickle.dumps(open_scan(path)))
    merged, middle = scan.read_kspace(), height // 2
    assert (scan.shape, scan.crop) == ((2, 3, height, height), (16, 16))
    image = np.linalg.norm(ifft(merged), axis=1)[:, top : top + 16, top : top + 16]
    np.testing.assert_allclose(image, scan.read_target(), atol=1e-5)
    np.testing.assert_allclose(scan.read_calibration(), merged * (abs(np.arange(height) - middle) <= 4), atol=1e-6)
    apart = open_scan(path, ReadOptions(axes="sschw"))
    np.testing.assert_allclose(apart.read_kspace(2, 4), merged * ((np.arange(height) - middle) % 2 == 1), atol=1e-6)
    np.testing.assert_array_equal(apart.read_target(3, 5), scan.read_target()[::-1])


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ({"kspace": kspace()[None], "coil_sens_maps": kspace()}, "EPI"),
        ({"mask": np.zeros(20)}, "mask is empty"),
        ({"mask": np.ones(24)}, r"shape \(24,\) does not fit"),
        ({"reconstruction_rss": np.ones((5, 4, 4))}, "has 2 slices"),
        ({"ismrmrd_header": header((24, 20), (24, 20), trajectory="radial")}, "non-Cartesian.*radial"),
        ({"ismrmrd_header": header((24, 20), (24, 20), partitions=8)}, "3-D-encoded"),
        ({"ismrmrd_header": b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}, "entities"),
        ({"kspace": abs(kspace())}, "without its phase"),
        ({"kspace": kspace()[None]}, "read.axes"),
        ({"kspace": kspace()[:0]}, "no data"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, datasets, message):
    with pytest.raises(InputError, match=f"bad.h5: .*{message}"):
        open_scan(write_h5(tmp_path / "bad.h5", **{"kspace": kspace(), **datasets}))


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN or Inf"), (np.inf, "NaN or Inf"), (1e60, "values beyond")])
def test_bad_values_name_their_slice(tmp_path, value, cause):
    data = kspace(4).astype(complex)
    data[3, 1, 2, 2] = value
    scan = open_scan(write_h5(tmp_path / "a.h5", kspace=data))
    assert scan.read_kspace(0, 3).shape[0] == 3
    with pytest.raises(InputError, match=f"a.h5: slice 3 of the k-space holds {cause}"):
        scan.read_kspace(2, 4)


@pytest.mark.parametrize("kind", ["external link", "soft link", "virtual dataset", "external storage"])
def test_data_in_other_files_are_not_followed(tmp_path, kind):
    data, other = kspace(), str(write_h5(tmp_path / "other.h5", kspace=kspace()))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "external link":
            file["kspace"] = h5py.ExternalLink(other, "kspace")
        elif kind == "soft link":
            file["there"], file["kspace"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/there/kspace")
        elif kind == "virtual dataset":
            layout = h5py.VirtualLayout(data.shape, data.dtype)
            layout[:] = h5py.VirtualSource(other, "kspace", data.shape)
            file.create_virtual_dataset("kspace", layout)
        else:
            file.create_dataset("kspace", data.shape, data.dtype, external=[(other, 0, data.nbytes)])
    with pytest.raises(InputError, match="not followed"):
        open_scan(tmp_path / "a.h5")


def test_links_inside_the_file_are_followed(tmp_path):
    path = write_h5(tmp_path / "a.h5", **{"raw/data": kspace(), "kspace": h5py.SoftLink("raw/data")})
    np.testing.assert_array_equal(open_scan(path).read_kspace(), kspace())


@pytest.mark.parametrize("shape", [(10**6, 16, 640, 368), (1, 1, 5000, 5000), (1, 10**5, 256, 256)])
def test_size_limit_comes_before_allocation(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("kspace", shape, "c8", chunks=(1, 1, 64, 64))
    with pytest.raises(InputError, match="limit"):
        open_scan(tmp_path / "a.h5")


def test_size_limit_is_an_option(tmp_path):
    with pytest.raises(InputError, match=r"read\.max_gib"):
        open_scan(write_h5(tmp_path / "a.h5", kspace=kspace()), ReadOptions(max_gib=1e-6))


def test_a_large_volume_is_read_by_slice(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("kspace", (160, 4, 128, 96), "c8", chunks=(1, 1, 128, 96))
        file["ismrmrd_header"] = header((128, 96), (64, 64))
    tracemalloc.start()
    scan = open_scan(tmp_path / "a.h5")
    scan.describe()
    one = scan.read_kspace(100, 101)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5 * one.nbytes
    assert len(pickle.dumps(scan)) < 4000


def test_a_scan_works_in_a_spawned_process(tmp_path):
    scan = open_scan(write_h5(tmp_path / "a.h5", kspace=kspace()))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(Scan.read_kspace, (scan,)), kspace())


def test_reading_fastmri_imports_nothing_heavy(tmp_path):
    code = (
        "import sys; from unrolled_admm.io import open_scan; open_scan(sys.argv[1]).read_kspace();"
        "print(*sorted({'torch', 'scipy', 'PIL', 'nibabel', 'pydicom'} & set(sys.modules)))"
    )
    path = write_h5(tmp_path / "a.h5", kspace=kspace())
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == ""
