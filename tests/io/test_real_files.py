"""Published files open without options. UNROLLED_ADMM_DATA names their folder."""

import os
from pathlib import Path

import numpy as np
import pytest
from io_samples import ifft

from unrolled_admm import reconstruct
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.io import find_scans, open_scan, read_mask

DATA = Path(os.environ.get("UNROLLED_ADMM_DATA", ""))
pytestmark = pytest.mark.skipif(not os.environ.get("UNROLLED_ADMM_DATA"), reason="UNROLLED_ADMM_DATA is not set")


def test_raw_files():
    scans = [open_scan(path) for path in find_scans(DATA / "raw").scans]
    assert {scan.name: (scan.shape, scan.is_image) for scan in scans} == {
        "brain_8coil": ((1, 8, 230, 180), False),
        "brain_8coil_2x2": ((1, 8, 230, 180), False),
        "complex_image_v73": ((1, 1, 256, 256), True),
        "knee_integers": ((1, 1, 256, 256), False),
        "se_t1_sag_data": ((1, 1, 256, 256), False),
    }
    assert not any("moved" in scan.describe() for scan in scans)


@pytest.mark.parametrize(("folder", "number"), [("brain50", 50), ("chest", 100)])
def test_image_sets(folder, number):
    assert [open_scan(path).is_real for path in find_scans(DATA / folder).scans] == [True] * number


def test_target_is_the_magnitude_of_the_transform():
    scan = open_scan(find_scans(DATA / "brain_t2" / "val").scans[0])
    target = scan.read_target()
    np.testing.assert_allclose(abs(ifft(scan.read_kspace()[:, 0])), target, atol=2e-3 * target.max())


def test_one_mask_published_in_two_conventions():
    masks = [read_mask(DATA / "masks" / f"radial_20{end}.mat", (256, 256)).mask for end in ("", "_corner")]
    np.testing.assert_array_equal(*masks)
    assert masks[0][0, 127:130, 127:130].all()


def test_integer_data_come_back_unaltered():
    data = open_scan(DATA / "raw" / "knee_integers.mat").read_kspace()
    assert (data == 0).mean() > 0.005
    truth = ifft(data[:, 0])
    np.testing.assert_allclose(reconstruct(data).image, truth, atol=1e-5 * abs(truth).max())


@pytest.mark.parametrize("name", ["bottle_vb", "phantom_gre", "phantom_ve"])
def test_twix_kspace_is_the_packages_own(name):
    import twixtools

    path = DATA / "vendor" / f"{name}.dat"
    parsed = twixtools.read_twix(str(path), verbose=False, parse_pmu=False, parse_geometry=False)
    theirs = twixtools.map_twix(parsed)[-1]["image"][:]
    np.testing.assert_array_equal(
        open_scan(path).read_kspace()[0], theirs.reshape(theirs.shape[-3:]).transpose(1, 2, 0)
    )


def test_uniform_phantoms_have_no_holes():
    acquisition = Acquisition(open_scan(DATA / "vendor" / "phantom_r3.h5"), AcquisitionConfig())
    batch = acquisition.read(0, 1)
    image = acquisition.reference.crop(
        reconstruct(batch.scan.kspace, batch.scan.mask, maps=batch.scan.maps).image[0].abs()
    ).numpy()
    rows, columns = np.indices(image.shape)
    for centre in (53, 139):
        inside = image[np.hypot(rows - centre, columns - 63) < 30]
        assert inside.min() > 0.6 * np.median(inside)
