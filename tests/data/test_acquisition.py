import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from io_samples import fft, header, ifft, kspace, write_h5, write_npy

from unrolled_admm import InputError
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.io import open_scan
from unrolled_admm.mri.sampling.masks import MaskConfig, make_mask
from unrolled_admm.report.metrics import volume_metrics


def acquire(path, **settings):
    return Acquisition(open_scan(path), AcquisitionConfig(**settings))


@pytest.mark.parametrize("coil_axis", [False, True])
def test_a_mask_is_fastmris_within_the_headers_padding(tmp_path, coil_axis):
    data = kspace(2, 1, 24, 32)
    xml = header((24, 32), (12, 16), limits=(0, 23, 12))
    path = write_h5(tmp_path / "file1000000.h5", kspace=data if coil_axis else data[:, 0], ismrmrd_header=xml)
    batch = acquire(path, mask=MaskConfig("random")).read(0, 2)
    assert batch.scan.mask.shape == (2, 1, 32)
    assert np.flatnonzero(batch.scan.mask[1]).tolist() == [4, 9, 10, 14, 15, 16, 17, 23, 24]
    np.testing.assert_array_equal(batch.scan.kspace, data * batch.scan.mask[:, None].numpy())
    np.testing.assert_allclose(batch.target, np.abs(ifft(data))[:, 0, 6:18, 8:24], atol=1e-5)


def test_undersampled_data_have_no_reference_and_only_lose_samples(tmp_path):
    acquired = np.arange(32) % 2 == 0
    path = write_h5(tmp_path / "a.h5", kspace=kspace(1, 1, 24, 32) * acquired)
    config = MaskConfig("cartesian", 2)
    batch = acquire(path, mask=config).read(0, 1)
    assert batch.target is None
    np.testing.assert_array_equal(batch.scan.mask[0], make_mask(config, (24, 32), "a.h5") & acquired)
    with pytest.raises(InputError, match=r"a\.h5.*no acquired sample"):
        acquire(path, mask_file=write_npy(tmp_path / "odd.npy", ~acquired), mask_centring="centre").read(0, 1)


def test_noise_is_relative_seeded_and_independent_of_chunks(tmp_path):
    data = 1e-6 * kspace(3, 1, 64, 48)
    acquisition = pickle.loads(pickle.dumps(acquire(write_h5(tmp_path / "a.h5", kspace=data), noise=0.1)))
    whole = acquisition.read(0, 3)
    assert torch.equal(whole.scan.kspace[2:], acquisition.read(2, 3).scan.kspace)
    assert not torch.equal(whole.scan.kspace, acquisition.read(0, 3, seed=(1, 2)).scan.kspace)
    assert np.std(whole.scan.kspace[0].numpy() - data[0]) == pytest.approx(0.1 * np.abs(ifft(data[0])).max(), rel=0.05)
    np.testing.assert_allclose(whole.target, np.abs(ifft(data))[:, 0], atol=1e-11)


def test_fastmri_files_are_scored_on_a_square(tmp_path):
    data = kspace(1, 1, 24, 16)[:, 0]
    acquisition = acquire(write_h5(tmp_path / "a.h5", kspace=data, reconstruction_esc=np.abs(ifft(data))))
    target = acquisition.read(0, 1).target
    for row, counts in ((3, False), (4, True)):
        image = target.clone()
        image[:, row] += 1
        assert (volume_metrics(acquisition.reference.statistics(image, target))["nmse"] > 0) == counts


@pytest.mark.parametrize("virtual_coils", [None, 2])
def test_mixed_coils_still_describe_the_same_image(tmp_path, virtual_coils):
    rng = np.random.default_rng(0)
    maps = (rng.standard_normal((3, 24, 20)) + 1j * rng.standard_normal((3, 24, 20))).astype(np.complex64)
    image = ifft(kspace(1, 1))
    scan = open_scan(write_h5(tmp_path / "a.h5", kspace=fft(image * maps).astype(np.complex64)))
    scan = replace(scan, noise=maps.reshape(3, -1) * np.float32([[1], [2], [5]]))
    config = AcquisitionConfig(maps_file=write_npy(tmp_path / "maps.npy", maps), virtual_coils=virtual_coils)
    batch = Acquisition(scan, config).read(0, 1)
    assert batch.scan.kspace.shape[1] == (virtual_coils or 3)
    assert not np.allclose(batch.scan.maps[0, :2], maps[:2])
    np.testing.assert_allclose(
        fft(image * batch.scan.maps.numpy()), batch.scan.kspace, atol=1e-4 * batch.scan.kspace.abs().max()
    )
