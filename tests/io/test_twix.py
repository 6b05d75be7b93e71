"""Twix files. twixtools' own arrays are the reference."""

import pickle
import sys

import numpy as np
import pytest
import twixtools
from twix_samples import DATA, lines, write

from unrolled_admm.cli.evaluate import main
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, find_scans, open_scan


@pytest.mark.parametrize("vb", [True, False], ids=["VB", "VE"])
def test_the_kspace_is_the_packages_own_in_order_of_position(tmp_path, vb):
    readouts = lines([8], flags=["navigator"]) + lines([3], flags=["feedback"])
    for counter, place in enumerate([1, 0, 2]):
        where = {"slice": counter, "depth": 4.0 * place}
        readouts += lines(data=DATA[place], **where) + lines(
            data=DATA[place, :, ::-1] / 2, echo=1, flags=["reflect"], **where
        )
    path = write(tmp_path, readouts, vb=vb)
    scan = pickle.loads(pickle.dumps(open_scan(path)))
    assert (scan.shape, scan.crop, scan.voxel_size) == ((6, 2, 32, 16), (16, 16), (4, 15, 15))
    np.testing.assert_array_equal(scan.read_kspace(), np.concatenate([DATA, DATA / 2]))
    theirs = twixtools.map_twix(twixtools.read_twix(str(path), verbose=False, parse_pmu=False, parse_geometry=False))
    theirs = theirs[0]["image"][:].reshape(2, 3, 16, 2, 32).transpose(0, 1, 3, 4, 2)
    np.testing.assert_array_equal(scan.read_kspace(), theirs[:, [1, 0, 2]].reshape(scan.shape))


def test_the_scan_follows_the_adjustments_and_takes_their_noise(tmp_path):
    """As XA writes it: several measurements, and physiological signals between the readouts."""
    noise = [{"samples": np.full((2, 64), 2), "flags": ["noise"]}]
    sync = [{"samples": np.ones((1, 7)), "flags": ["sync"]}]
    path = write(tmp_path, noise + lines(data=DATA[1]), sync + lines(range(9)) + sync + lines(range(9, 16)))
    scan = open_scan(path)
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1])
    np.testing.assert_array_equal(scan.noise, np.ones((2, 64)))
    np.testing.assert_array_equal(open_scan(path, ReadOptions(variable="1")).read_kspace(), DATA[1:2])
    with pytest.raises(InputError, match="from 1 to 2"):
        open_scan(path, ReadOptions(variable="3"))


@pytest.mark.parametrize(("mode", "is_data"), [("0x2", True), ("0x4", False)])
def test_partial_fourier_with_reference_lines(tmp_path, mode, is_data):
    fields = {"first": 4, "centre_line": 4}
    readouts = lines([4, 12, 14], **fields) + lines([6, 8, 10], flags=["reference", "both"], **fields)
    readouts += lines([7, 9], flags=["reference"], **fields)
    scan = open_scan(write(tmp_path, readouts, settings={"sPat.ucRefScanMode": mode}))
    np.testing.assert_array_equal(
        scan.read_kspace(), DATA[:1] * np.isin(range(16), [*range(4, 16, 2), *[7, 9] * is_data])
    )
    assert scan.has_calibration != is_data


def test_a_sequences_own_loop_is_not_averaged(tmp_path):
    np.testing.assert_array_equal(
        open_scan(write(tmp_path, lines() + lines(data=DATA[1], ida=1))).read_kspace(), DATA[:2]
    )
    running = [readout | {"ida": readout["line"]} for readout in lines()]
    np.testing.assert_array_equal(open_scan(write(tmp_path, running)).read_kspace(), DATA[:1])


@pytest.mark.parametrize("settings", [{"tSequenceFileName": '"pulseq"'}, {"sKSpace.lBaseResolution": 8}])
def test_a_protocol_that_does_not_describe_the_scan_is_ignored(tmp_path, settings):
    scan = open_scan(write(tmp_path, lines(centre_line=0), settings=settings))
    assert (scan.crop, scan.voxel_size) == ((32, 16), None)
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1])


@pytest.mark.parametrize(
    ("readouts", "settings", "message"),
    [
        (lines(range(8)) + lines(range(8, 16), flags=["reflect"]), {"sFastImaging.lEPIFactor": 16}, "EPI"),
        (lines(), {"sSliceAcceleration.lMultiBandFactor": 2}, "multiband"),
        (lines(), {"sKSpace.ucTrajectory": 2}, "non-Cartesian.*radial"),
        ([lines([8])[0] | {"line": line} for line in range(16)], {"tSequenceFileName": '"pulseq"'}, "non-Cartesian"),
        (lines(line=0), {}, "same line number"),
        (lines(flags=["noise"]), {}, "imaging line"),
        ([], {}, "imaging line"),
    ],
    ids=range(7),
)
def test_refusals(tmp_path, readouts, settings, message):
    with pytest.raises(InputError, match=f"meas.dat: .*{message}"):
        open_scan(write(tmp_path, readouts, settings=settings))


@pytest.mark.parametrize("vb", [True, False])
def test_an_unfinished_copy_is_refused_in_one_line_without_the_patient(tmp_path, vb, capsys):
    path = write(tmp_path, lines(), vb=vb)
    whole = path.read_bytes()
    for kept in np.random.default_rng(0).integers(30, len(whole) - 400, 20):
        for content in (whole[:kept], whole[:kept].ljust(len(whole), b"\0")):
            path.write_bytes(content)
            with pytest.raises(InputError, match=r"^[^\n]*meas\.dat: [^\n]*truncated[^\n]*$") as caught:
                open_scan(path)
            assert "Doe" not in str(caught.value)
    assert capsys.readouterr() == ("", "")


def test_no_patient_detail_reaches_an_output(tmp_path, capsys):
    path, output = write(tmp_path, lines(data=DATA[0, :1])), tmp_path / "out"
    assert find_scans(tmp_path).scans == [path]
    assert main([f"input={path}", f"output={output}", "iterations=1", "figures=false"]) == 0
    written = [file.read_bytes() for file in output.rglob("*") if file.is_file()]
    assert len(written) >= 2
    for content in (*written, pickle.dumps(open_scan(path)), "".join(capsys.readouterr()).encode()):
        assert b"Doe" not in content


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(InputError, match=r"unrolled-admm\[twix\]"):
        open_scan(write(tmp_path, lines()))
