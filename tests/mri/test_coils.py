"""ESPIRiT, whitening and coil compression."""

import shutil
import subprocess

import pytest
import torch
from toy import noise

from unrolled_admm import InputError, load_model, reconstruct
from unrolled_admm.data.simulation import folded
from unrolled_admm.io import open_scan, read_maps
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.coils.mixing import compress, whiten
from unrolled_admm.mri.coils.policy import coil_maps
from unrolled_admm.mri.coils.synthetic import synthetic_maps
from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.mri.phantom import shepp_logan

IMAGE = torch.as_tensor(shepp_logan(), dtype=torch.float32)[::4, 16:-16:4]
MAPS = synthetic_maps(6, tuple(IMAGE.shape), torch.Generator().manual_seed(0))[None]
KSPACE = fft2c(MAPS * IMAGE)
COLUMNS = torch.arange(IMAGE.shape[1])
MASK = ((COLUMNS % 2 == 0) | ((COLUMNS - 28).abs() < 10))[None, None]
# The phantom nearly meets itself across the top edge, where one set of maps is ambiguous.
INSIDE = (IMAGE > 0.05) & ((torch.arange(64) - 32).abs() < 26)[:, None]


def overlap(first, second, inside):
    """1 where two sets of maps agree up to a phase."""
    return (first.conj() * second).sum(1).abs()[0][inside]


def folded_scan():
    """An object a third wider than the field of view: k-space, and the root-sum-of-squares image."""
    image = torch.as_tensor(shepp_logan((64, 64)), dtype=torch.float32)[:, 8:-8].clamp(max=0.5)
    coils = folded(synthetic_maps(8, (64, 48), torch.Generator().manual_seed(1)) * image, 36)
    kspace = fft2c(coils)[None] + 0.002 * noise(1, 8, 64, 36, dtype=torch.complex64)
    return kspace, magnitude_image(kspace)[0]


def error(result, truth):
    return float((result.image.abs() - truth).norm() / truth.norm())


def test_espirit_finds_the_true_maps_and_crops_the_air():
    maps = coil_maps(KSPACE * MASK, MASK, 1)
    assert overlap(maps, MAPS, INSIDE).min() > 0.99
    power = maps.abs().square().sum(1)[0]
    assert power.max() <= 1 + 1e-5
    assert power[0, 0] == 0
    assert ((power > 0.1) & (power < 0.9)).any()


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_espirit_agrees_with_bart_ecalib(tmp_path):
    for command in ("phantom -x 64 -s 8 -k square", "resize -c 1 48 square data", "ecalib -m 1 data maps"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    scan = open_scan(tmp_path / "data.cfl")
    kspace = torch.from_numpy(scan.read_kspace())
    theirs = torch.from_numpy(read_maps(tmp_path / "maps.cfl", scan.shape).read(0, 1))
    image = ifft2c(kspace).abs().square().sum(1).sqrt()[0]
    image[:4] = image[-4:] = 0  # the phantom nearly meets itself across the edge, where one set of maps is ambiguous
    agreement = overlap(coil_maps(kspace, torch.ones(1, 1, 48, dtype=bool), 1), theirs, image > 0.1 * image.max())
    assert agreement.min() > 0.99


def test_maps_ignore_scale_and_batch_mates():
    maps = coil_maps(torch.cat([KSPACE * factor for factor in (1, 1e-12, 1e13, 0)]) * MASK, MASK, 1)
    assert min(overlap(maps[:1], maps[index : index + 1], IMAGE > 0.05).min() for index in (1, 2)) > 0.9999
    assert not maps[3].any()


def test_reconstruct_estimates_maps_by_itself():
    assert (reconstruct(KSPACE * MASK).image.abs() - IMAGE).norm() < 0.1 * IMAGE.norm()


def test_the_calibration_block_is_found_at_the_peak_and_a_spike_is_no_peak():
    kspace, mask = (values.roll(-14, -1) for values in (KSPACE * MASK, MASK))
    kspace[0, :, 5, 8] = 3 * KSPACE.abs().max()
    assert overlap(coil_maps(kspace, mask, 1), MAPS, INSIDE).min() > 0.99


def test_fold_over_gets_two_sets_by_itself_and_a_warning_with_one():
    kspace, truth = folded_scan()
    mask = (torch.arange(36) % 2 == 0) | ((torch.arange(36) - 18).abs() < 9)
    two, one = (reconstruct(kspace, mask, map_sets=sets) for sets in ("auto", 1))
    assert (two.map_sets, two.warnings, two.image.shape) == ((2,), (None,), (1, 64, 36))
    assert "map_sets=2" in one.warnings[0]
    assert one.misfit > 2 * two.misfit
    assert error(two, truth) < min(0.05, error(one, truth) / 2)


def test_each_slice_of_a_volume_has_its_own_number_of_sets():
    wide = folded_scan()[0]
    narrow = fft2c(
        synthetic_maps(8, (64, 36), torch.Generator().manual_seed(1))
        * torch.nn.functional.pad(IMAGE[::2, ::3], (8, 9, 16, 16))
    )
    kspace = torch.cat([wide, narrow[None] + 0.002 * noise(*wide.shape, dtype=torch.complex64)])
    maps = coil_maps(kspace, torch.ones(1, 1, 36, dtype=bool))
    together, given = reconstruct(kspace), reconstruct(kspace, maps=maps)
    assert together.map_sets == given.map_sets == (2, 1)
    # In the background, where the first set of maps fades out, rounding decides the phase.
    torch.testing.assert_close(together.image.abs(), given.image.abs())
    inside = given.image.abs() > 0.1
    torch.testing.assert_close(together.image[inside], given.image[inside])


def test_two_sets_give_the_root_sum_of_squares_with_the_first_phase():
    maps = torch.linalg.qr(noise(6, 5, 4, 2))[0].permute(3, 2, 0, 1)[None]
    images = noise(2, 6, 5, seed=1)
    kspace = fft2c((maps[0] * images[:, None]).sum(0))[None]
    image = reconstruct(kspace, maps=maps, model=load_model("paper_sgs", sigma=0.01, mu=0, lam=0), iterations=200).image
    torch.testing.assert_close(image[0], images.norm(dim=0) * images[0].sgn())
    assert reconstruct(kspace, maps=maps, map_sets=1).map_sets == (1,)
    with pytest.raises(InputError, match="hold one set"):
        reconstruct(kspace, maps=maps[:, 0], map_sets=2)


@pytest.mark.parametrize("fault", ["none", "spike", "wrong maps"])
def test_a_misfit_far_above_the_noise_is_reported(fault):
    kspace = KSPACE + 0.005 * noise(*KSPACE.shape, dtype=torch.complex64)
    kspace[0, :, 9, 12] += KSPACE.abs().max() * (fault == "spike")
    result = reconstruct(kspace, MASK, maps=MAPS.flip(-2) if fault == "wrong maps" else MAPS)
    assert (result.warnings[0] is None) == (fault == "none") == (result.misfit < 1.2)


@pytest.mark.parametrize("level", [0.02, 0.3])
def test_the_noise_level_is_found_between_the_coils_even_with_a_dead_one(level):
    kspace = 0.2 * KSPACE + level * noise(*KSPACE.shape, dtype=torch.complex64)
    kspace, maps = (torch.cat([values, 0 * values[:, :1]], 1) for values in (kspace, MAPS))
    measurement = load_model("classical").measure(kspace, MASK, maps)
    assert float(measurement.noise * measurement.scale) == pytest.approx(level, rel=0.35)


@pytest.mark.parametrize("coils", [1, 6])
def test_pure_noise_stops_as_soon_as_an_object(coils):
    kspace = noise(1, coils, 64, 56, dtype=torch.complex64)
    empty, usual = (reconstruct(data, MASK) for data in (kspace, 0.01 * kspace + KSPACE[:, :coils]))
    assert empty.stop_reasons == ("settled",)
    assert empty.iterations <= 2 * usual.iterations


def test_a_separate_calibration_scan_serves_a_mask_without_the_centre():
    result = reconstruct(KSPACE, COLUMNS % 2 == 1, maps=coil_maps(KSPACE, MASK))
    assert error(result, IMAGE) < 0.02


def test_generated_coils_differ_as_real_ones_do():
    maps = [synthetic_maps(16, (32, 32), torch.Generator().manual_seed(seed)) for seed in range(20)]
    assert torch.stack([(each[:, 16, 8].conj() * each[:, 16, 24]).sum().abs() for each in maps]).median() < 0.25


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
