import pickle
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from io_samples import ifft, write_dicom
from PIL import Image

from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, find_scans, open_scan

VOLUME = np.random.default_rng(0).integers(0, 256, (3, 12, 10)).astype(np.uint16)
SHIPPED = Path(pydicom.__file__).parent / "data" / "test_files"


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "I;16"])
def test_png_is_scaled_to_one(tmp_path, mode):
    grey = Image.fromarray(VOLUME[0] * 257) if mode == "I;16" else Image.fromarray(VOLUME[0].astype("u1")).convert(mode)
    grey.save(tmp_path / "a.png")
    scan = open_scan(tmp_path / "a.png")
    assert (scan.shape, scan.is_real) == ((1, 1, 12, 10), True)
    np.testing.assert_allclose(ifft(scan.read_kspace()[0, 0]), VOLUME[0] / 255, atol=1e-6)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti(tmp_path, name, kind):
    kind(np.moveaxis(VOLUME / 7, 0, 2), np.diag([0.5, 0.75, 3, 1]), dtype="i2").to_filename(tmp_path / name)
    expected = np.moveaxis(nibabel.load(tmp_path / name).get_fdata(), 2, 0)
    assert open_scan(tmp_path / name).name == "a"
    path = (tmp_path / name).rename(tmp_path / "no extension")
    scan = pickle.loads(pickle.dumps(open_scan(path)))
    assert scan.voxel_size == (3, 0.5, 0.75)
    np.testing.assert_allclose(scan.read_target(1, 3), expected[1:], atol=1e-5)
    sagittal = open_scan(path, ReadOptions(axes="shw"))
    assert (sagittal.shape, sagittal.voxel_size) == ((12, 1, 10, 3), (0.5, 0.75, 3))
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match="truncated"):
        open_scan(path).read_target()


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
def test_a_pair_of_header_and_image(tmp_path, kind):
    kind(np.moveaxis(VOLUME, 0, 2).astype("i2"), np.diag([0.5, 0.75, 3, 1])).to_filename(tmp_path / "a.img")
    assert find_scans(tmp_path) == ([tmp_path / "a.img"], [(tmp_path / "a.hdr", "header of a.img")])
    for name in ("a.img", "a.hdr"):
        scan = open_scan(tmp_path / name)
        assert (scan.voxel_size, len(scan.files)) == ((3, 0.5, 0.75), 2)
        np.testing.assert_array_equal(scan.read_target(), VOLUME)
    (tmp_path / "a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img is missing"):
        open_scan(tmp_path / "a.hdr")


def test_nifti_time_series_comes_volume_by_volume(tmp_path):
    series = np.stack([VOLUME, 2 * VOLUME]).transpose(2, 3, 1, 0)
    nibabel.Nifti1Image(series, np.eye(4)).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(open_scan(tmp_path / "a.nii").read_target(), np.concatenate([VOLUME, 2 * VOLUME]))


@pytest.mark.parametrize("name", ["MR_small.dcm", "MR_small_bigendian.dcm", "MR_small_RLE.dcm", "image_dfl.dcm"])
def test_dicom_files_that_ship_with_pydicom(name):
    np.testing.assert_array_equal(
        open_scan(SHIPPED / name).read_target()[0], pydicom.dcmread(SHIPPED / name).pixel_array
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MR_truncated.dcm", "truncated"),
        ("SC_rgb_rle.dcm", "colour"),
        ("SC_rgb_jpeg.dcm", "colour"),
        ("rtplan.dcm", "no image"),
    ],
)
def test_unusable_dicom_files(name, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        open_scan(SHIPPED / name)


def test_multi_frame_dicom(tmp_path):
    scan = open_scan(write_dicom(tmp_path / "1.2.840.5", VOLUME))
    assert scan.name == "1.2.840.5"
    np.testing.assert_array_equal(scan.read_target(1, 3), 2 * VOLUME[1:] + 1)


def test_a_dicom_series_is_one_scan_in_order_of_position(tmp_path):
    folder = tmp_path / "t1.sag"
    files = [write_dicom(folder / name, VOLUME[i], 4.0 * i - 5) for i, name in enumerate(["c", "a.dcm", "b"])]
    assert find_scans(folder).scans == find_scans(tmp_path).scans == [folder]
    scan = pickle.loads(pickle.dumps(open_scan(folder)))
    assert (scan.name, scan.voxel_size) == ("t1.sag", (4, 0.5, 0.75))
    assert set(files) <= set(scan.files)
    np.testing.assert_array_equal(scan.read_target(), 2 * VOLUME + 1)

    write_dicom(folder / "d", VOLUME[0, :8], series=7)
    with pytest.raises(InputError, match=r"'1' .*'7' .*read.variable"):
        open_scan(folder)
    assert open_scan(folder, ReadOptions(variable="7")).shape == (1, 1, 8, 10)


@pytest.mark.parametrize("kept", [50, 200, 400, -20])
def test_a_series_does_not_lose_a_half_copied_slice_unnoticed(tmp_path, kept):
    files = [write_dicom(tmp_path / f"{i}.dcm", VOLUME[i], i) for i in range(3)]
    files[1].write_bytes(files[1].read_bytes()[:kept])
    with pytest.raises(InputError, match=r"1.dcm"):
        open_scan(tmp_path).read_target()


def test_unrelated_dicom_files_are_separate_scans(tmp_path):
    files = [write_dicom(tmp_path / f"{i}.dcm", VOLUME[i], series=i + 1) for i in range(3)]
    assert find_scans(tmp_path).scans == files


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    nibabel.Nifti1Image(VOLUME, np.eye(4)).to_filename(tmp_path / "a.nii")
    write_dicom(tmp_path / "a.dcm", VOLUME[0])
    for module, name, extra in [("nibabel", "a.nii", "nifti"), ("pydicom", "a.dcm", "dicom")]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"unrolled-admm\[{extra}\]"):
            open_scan(tmp_path / name)
