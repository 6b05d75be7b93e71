"""Series as scanners write them. The Siemens and Philips files ship with nibabel."""

import gzip
import pickle
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from io_samples import ifft, write_dicom

from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, find_scans, open_scan

RNG = np.random.default_rng(0)
VOLUME, ANGLES = RNG.integers(1, 4096, (3, 12, 10)).astype("u2"), RNG.uniform(-3, 3, (3, 12, 10))
SCANNED = Path(nibabel.__file__).parent / "nicom" / "tests" / "data"


def typed(*words):
    return {"ImageType": ["ORIGINAL", "PRIMARY", *words]}


def write_stack(folder, name, volume, **tags):
    tags = {"RescaleSlope": 1, "RescaleIntercept": 0} | tags
    return [write_dicom(folder / f"{name}{i}.dcm", plane, 4.0 * i, **tags) for i, plane in enumerate(volume)]


def target(path, variable=None):
    return open_scan(path, ReadOptions(variable=variable)).read_target()


def unpacked(folder, name):
    (folder / "a.dcm").write_bytes(gzip.decompress((SCANNED / f"{name}.dcm.gz").read_bytes()))
    return folder / "a.dcm"


STEPS = np.round((ANGLES + np.pi) / (2 * np.pi) * 4096).astype("u2")
PHASES = {
    "Siemens": (STEPS, typed("P", "ND") | {"RescaleSlope": 2, "RescaleIntercept": -4096}),
    "Siemens, in the next series": (STEPS, typed("P") | {"RescaleSlope": 2, "RescaleIntercept": -4096, "series": 2}),
    "Philips": (STEPS, typed("PHASE MAP", "P", "FFE") | {"RescaleSlope": 1.534, "RescaleIntercept": -3142}),
    "GE": (np.round(1000 * ANGLES).astype("i2"), typed("OTHER") | {"private": (0x43, "GEMS_PARM_01", 0x2F, "SS", 1)}),
    "not rescaled": (STEPS, typed("P")),
}


@pytest.mark.parametrize("vendor", PHASES)
@pytest.mark.parametrize("slices", [1, 3])
def test_magnitude_and_phase_are_joined(tmp_path, vendor, slices):
    phase, tags = PHASES[vendor]
    files = write_stack(tmp_path, "m", VOLUME[:slices], EchoNumbers=1, **typed("M")) + write_stack(
        tmp_path, "a", phase[:slices], **tags
    )
    assert find_scans(tmp_path).scans == [tmp_path]
    scan = pickle.loads(pickle.dumps(open_scan(tmp_path)))
    np.testing.assert_allclose(
        ifft(scan.read_kspace()[:, 0]), (VOLUME * np.exp(1j * ANGLES))[:slices], rtol=2e-3, atol=0.01
    )
    assert not scan.is_real
    assert set(files) <= set(scan.files)


def test_real_and_imaginary_images_are_joined(tmp_path):
    write_stack(tmp_path, "r", VOLUME, **typed("R"))
    write_stack(tmp_path, "i", VOLUME[::-1], **typed("I"))
    np.testing.assert_allclose(ifft(open_scan(tmp_path).read_kspace()[:, 0]), VOLUME + 1j * VOLUME[::-1], atol=0.01)


@pytest.mark.parametrize(
    ("name", "other", "tags"),
    [
        ("1/echo2", VOLUME // 2, {"EchoNumbers": 2}),
        ("1/echo2", VOLUME // 2, {"EchoNumbers": 1, "EchoTime": 30}),
        ("1/fieldmap", VOLUME // 2, typed("B0 MAP", "B0") | {"EchoNumbers": 1}),
        ("1/phase", VOLUME[:2] // 2, typed("P") | {"EchoNumbers": 1}),
        ("1/view2/localiser", np.tile(VOLUME, (2, 1, 1)), typed("LOCALIZER")),
        ("1/view2", VOLUME[:1, :8], {}),
        ("1/view2", VOLUME[:1], {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}),
    ],
    ids=range(7),
)
def test_other_images_of_the_series_stay_out_and_can_be_named(tmp_path, name, other, tags):
    write_stack(tmp_path, "b", VOLUME, EchoNumbers=1, EchoTime=5)
    write_stack(tmp_path, "a", other, **{"EchoTime": 5} | tags)
    np.testing.assert_array_equal(target(tmp_path), VOLUME)
    assert f"left out: {name} " in open_scan(tmp_path).describe()
    np.testing.assert_array_equal(target(tmp_path, name), other)


def test_echo_times_that_differ_by_slice_are_one_echo(tmp_path):
    for i, plane in enumerate(VOLUME):
        write_dicom(tmp_path / f"{i}.dcm", plane, i, EchoTime=80 + i)
    assert open_scan(tmp_path).shape[0] == 3


def test_the_frames_of_an_enhanced_file_are_split_and_ordered(tmp_path):
    def item(**values):
        data = pydicom.Dataset()
        data.update(values)
        return data

    order = [(echo, place) for place in (1, 0, 2) for echo in (2, 1)]
    groups = [
        item(
            MREchoSequence=[item(EffectiveEchoTime=5.0 * echo)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 3 * place])],
        )
        for echo, place in order
    ]
    frames = np.stack([VOLUME[place] // echo for echo, place in order])
    path = write_dicom(tmp_path / "a.dcm", frames, PerFrameFunctionalGroupsSequence=groups)
    np.testing.assert_array_equal(target(path), 2 * VOLUME + 1)
    np.testing.assert_array_equal(target(path, "1/echo2"), 2 * (VOLUME // 2) + 1)
    assert open_scan(path).voxel_size[0] == 3


def test_an_enhanced_file_is_parsed_once(tmp_path, monkeypatch):
    path, calls, parse = unpacked(tmp_path, "philips_mprage"), [], pydicom.filereader._read_file_meta_info
    monkeypatch.setattr(pydicom.filereader, "_read_file_meta_info", lambda file: calls.append(1) or parse(file))
    scan = open_scan(find_scans(tmp_path).scans[0])
    assert (scan.path, scan.read_target(170).shape, scan.shape[0], len(calls)) == (path, (6, 256, 256), 176, 1)


@pytest.mark.filterwarnings("ignore:The DICOM readers are highly experimental")
@pytest.mark.parametrize("removed", [[], [0x0019100A], [0x0019100A, 0x00291010]], ids=range(3))
def test_a_siemens_mosaic_gives_nibabels_slices(tmp_path, removed):
    from nibabel.nicom.dicomwrappers import wrapper_from_data

    data = pydicom.dcmread(unpacked(tmp_path, "siemens_dwi_0"))
    data.PixelData = RNG.integers(0, 4096, (data.Rows, data.Columns)).astype("<u2").tobytes()
    expected = np.moveaxis(wrapper_from_data(data).get_data(), 2, 0)
    for tag in removed:
        del data[tag]
    data.save_as(tmp_path / "a.dcm")
    if len(removed) == 2:
        with pytest.raises(InputError, match="is a mosaic"):
            open_scan(tmp_path / "a.dcm")
    else:
        np.testing.assert_array_equal(target(tmp_path / "a.dcm"), expected)


def test_monochrome1_is_inverted(tmp_path):
    path = write_dicom(tmp_path / "a.dcm", 65535 - VOLUME[0], PhotometricInterpretation="MONOCHROME1")
    np.testing.assert_array_equal(target(path), 2 * VOLUME[:1] + 1)


@pytest.mark.parametrize("form", ["implicit", "explicit", "with its meta group"])
def test_a_file_without_the_preamble(tmp_path, form):
    path = write_dicom(tmp_path / "IM0001", VOLUME[0], Modality="MR")
    if form == "with its meta group":
        path.write_bytes(path.read_bytes()[132:])
    else:
        pydicom.dcmwrite(
            path, pydicom.Dataset(dict(pydicom.dcmread(path))), implicit_vr=form == "implicit", little_endian=True
        )
    assert b"DICM" not in path.read_bytes()
    assert find_scans(tmp_path).scans == [path]
    np.testing.assert_array_equal(target(path), 2 * VOLUME[:1] + 1)
