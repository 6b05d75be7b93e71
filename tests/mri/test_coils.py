"""ESPIRiT, whitening and coil compression."""

import shutil
import subprocess

import pytest
import torch
from toy import noise

from unrolled_admm import InputError, reconstruct
from unrolled_admm.io import open_scan, read_maps
from unrolled_admm.mri.coils.espirit import estimate_maps
from unrolled_admm.mri.coils.mixing import compress, whiten
from unrolled_admm.mri.coils.synthetic import synthetic_maps
from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.mri.phantom import shepp_logan

IMAGE = torch.as_tensor(shepp_logan(), dtype=torch.float32)[::4, 16:-16:4]
MAPS = synthetic_maps(6, tuple(IMAGE.shape), torch.Generator().manual_seed(0))[None]
KSPACE = fft2c(MAPS * IMAGE)
COLUMNS = torch.arange(IMAGE.shape[1])
MASK = ((COLUMNS % 2 == 0) | ((COLUMNS - 28).abs() < 10))[None, None]


def overlap(first, second, inside):
    """1 where two sets of maps agree up to a phase."""
    return (first.conj() * second).sum(1).abs()[0][inside]


def test_espirit_finds_the_true_maps():
    maps = estimate_maps(KSPACE * MASK, MASK)
    assert overlap(maps, MAPS, IMAGE > 0.05).min() > 0.99
    torch.testing.assert_close(maps.abs().square().sum(1)[0], torch.ones_like(IMAGE))


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_espirit_agrees_with_bart_ecalib(tmp_path):
    for command in ("phantom -x 64 -s 8 -k square", "resize -c 1 48 square data", "ecalib -m 1 data maps"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    scan = open_scan(tmp_path / "data.cfl")
    kspace = torch.from_numpy(scan.read_kspace())
    theirs = torch.from_numpy(read_maps(tmp_path / "maps.cfl", scan.shape).read(0, 1))
    image = ifft2c(kspace).abs().square().sum(1).sqrt()[0]
    image[:4] = image[-4:] = 0  # the phantom nearly meets itself across the edge, where one set of maps is ambiguous
    agreement = overlap(estimate_maps(kspace, torch.ones(1, 1, 48, dtype=bool)), theirs, image > 0.1 * image.max())
    assert agreement.min() > 0.99


def test_maps_ignore_scale_and_batch_mates():
    maps = estimate_maps(torch.cat([KSPACE * factor for factor in (1, 1e-12, 1e13, 0)]) * MASK, MASK)
    assert min(overlap(maps[:1], maps[index : index + 1], IMAGE > 0.05).min() for index in (1, 2)) > 0.9999
    assert not maps[3].any()


def test_reconstruct_estimates_maps_by_itself():
    assert (reconstruct(KSPACE * MASK).image.abs() - IMAGE).norm() < 0.1 * IMAGE.norm()


def test_too_few_calibration_lines_are_named():
    with pytest.raises(InputError, match="too few calibration lines"):
        reconstruct(KSPACE, COLUMNS % 2 == 0)


def test_whitening_makes_the_noise_white_and_keeps_the_model():
    samples = 1e-9 * noise(6, 6, dtype=torch.complex64) @ noise(6, 500, seed=1, dtype=torch.complex64)
    white = whiten(samples[None, :, None], samples, MAPS)[0][0, :, 0].cdouble()
    covariance = white @ white.mH / samples.cdouble().abs().square().sum() * 6
    torch.testing.assert_close(covariance, torch.eye(6, dtype=covariance.dtype), atol=1e-4, rtol=0)
    kspace, maps = whiten(KSPACE, samples, MAPS)
    torch.testing.assert_close(kspace, fft2c(maps * IMAGE), atol=1e-4, rtol=0)


def test_compression_keeps_the_model_and_most_of_the_signal():
    kspace, maps = compress(KSPACE, 3, MAPS)
    torch.testing.assert_close(kspace, fft2c(maps * IMAGE), atol=1e-5, rtol=0)
    assert kspace.shape[1] == 3
    torch.testing.assert_close(kspace.norm(), torch.linalg.svdvals(KSPACE[0].flatten(1))[:3].norm())
