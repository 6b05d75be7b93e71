"""Coil maps for a body that passes both ends of the readout, and for one that changes between frames."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scenes
import torch

from unrolled_admm import coil_maps, fft2c, make_mask, reconstruct
from unrolled_admm.io import Scan
from unrolled_admm.mri.coils.centre import central_series
from unrolled_admm.mri.coils.contrasts import steady_average
from unrolled_admm.mri.coils.cut_ends import cut_axis
from unrolled_admm.mri.coils.policy import estimate
from unrolled_admm.mri.coils.synthetic import loop_fields
from unrolled_admm.mri.geometry import Arrays, Geometry

SHAPE = (96, 64)
FIELDS = loop_fields(8, *(0.8 * torch.linspace(-1, 1, n) for n in SHAPE), torch.Generator().manual_seed(0))
MAPS = (FIELDS / FIELDS.norm(dim=0)).numpy()
COLUMNS = np.arange(SHAPE[1])
LINES = np.broadcast_to((COLUMNS % 3 == 0) | (abs(COLUMNS - 32) < 9), SHAPE).copy()
TEXTURE = 1 + 0.2 * np.kron(np.random.default_rng(0).normal(size=(24, 16)), np.ones((4, 4)))
TRUNK = (abs(COLUMNS - 32) < 22) * (0.5 + abs(scenes.ball(*SHAPE))) * TEXTURE


def kspace_of(images, noise=0.003):
    coils = images[..., None, :, :] * MAPS
    return (fft2c(coils) + noise * np.random.default_rng(1).normal(size=(*coils.shape, 2)) @ [1, 1j]).astype("F")


def with_uptake(gain):
    vessels = np.random.default_rng(2).random((24, 16)) < 0.12
    uptake = np.linspace(0, 1, 16)[:, None, None] * np.kron(vessels, np.ones((4, 4)))
    return TRUNK * (abs(np.arange(96) - 48) < 38)[:, None] * (1 + gain * uptake)


def unexplained(maps, image):
    """The norm of what the sets of maps cannot give of the coils' images, in each row, over the row's norm."""
    shares = (abs((np.asarray(maps).reshape(-1, *MAPS.shape).conj() * MAPS).sum(1)) ** 2).sum(0)
    return np.sqrt((image**2 * abs(1 - shares)).sum(1) / (image**2).sum(1).clip(1e-9))


@pytest.mark.parametrize("missing", [0, 20], ids=["whole", "asymmetric echo"])
def test_one_set_of_maps_holds_up_to_both_ends(missing):
    mask = LINES & (np.arange(SHAPE[0]) >= missing)[:, None]
    maps = coil_maps(kspace_of(TRUNK[None]) * mask, mask, map_sets=1)
    assert unexplained(maps, TRUNK).max() < 0.2


def test_the_readout_may_be_the_last_axis():
    maps = coil_maps((kspace_of(TRUNK[None]) * LINES).swapaxes(2, 3), LINES.T, map_sets=1)
    assert unexplained(maps.swapaxes(2, 3), TRUNK).max() < 0.2


def test_images_that_share_their_maps_keep_the_whole_readout():
    echo = Arrays(torch.tensor(kspace_of(TRUNK[None]) * LINES), torch.tensor(LINES[None]), None)
    assert unexplained(estimate(central_series([echo, echo]), 1).fitted(SHAPE), TRUNK).max() < 0.2


def test_so_do_the_planes_of_a_volume():
    planes = np.fft.fftshift(np.fft.fft(kspace_of(np.stack([TRUNK] * 12)), axis=0, norm="ortho"), 0).astype("F")
    scan = Arrays(torch.tensor(planes * LINES), torch.tensor(LINES[None]), None, Geometry(depth=12))
    assert unexplained(estimate(scan, 1).fitted(SHAPE)[6], TRUNK).max() < 0.2


def test_only_a_readout_with_the_body_at_both_ends_is_padded():
    def axis(image, mask, noise=0.003):
        return cut_axis(torch.tensor(kspace_of(image[None], noise)), torch.tensor(mask))

    assert axis(TRUNK, LINES) == -2
    assert axis(TRUNK * (np.arange(96) > 20)[:, None], LINES) is None
    assert axis(TRUNK * (np.arange(96) > 20)[:, None], LINES, noise=0.2) is None
    assert axis(TRUNK, make_mask("poisson", SHAPE, acceleration=3)) is None


def test_the_ghosts_of_a_time_average_do_not_take_the_place_of_the_maps():
    images = with_uptake(5)
    masks = np.stack([make_mask("cartesian", SHAPE, acceleration=6, centre_fraction=0.05, seed=t) for t in range(16)])
    kspace = kspace_of(images, 0.001) * masks[:, None]
    scan = Arrays(torch.tensor(kspace), torch.tensor(masks), None, Geometry(frames=16))
    assert unexplained(estimate(scan, "auto").fitted(SHAPE), images.mean(0)).max() < 0.15
    assert scenes.error(abs(reconstruct(kspace, masks, axes="tchw").image), images) < 0.15


def interleaved(images):
    masks = np.stack([np.broadcast_to(t % 4 == COLUMNS % 4, SHAPE) for t in range(len(images))])
    return kspace_of(images, 0.001) * masks[:, None], masks


def test_the_steady_average_is_the_windowed_mean_of_each_samples_interpolation():
    images, times = with_uptake(2), np.arange(16)
    masks = np.random.default_rng(3).random((16, 1, SHAPE[1])) < 0.2
    kspace = kspace_of(images) * masks[:, None]
    found = steady_average(Arrays(torch.tensor(kspace), torch.tensor(masks), None, Geometry(frames=16)))
    np.testing.assert_array_equal(found.mask[0], masks.any(0))
    window = np.sin(np.pi * (times + 0.5) / 16) ** 2
    for column, known in enumerate(masks[:, 0].T):
        samples = kspace[known, 0, 48, column]
        wanted = np.average(np.interp(times, times[known], samples), weights=window) if known.any() else 0
        np.testing.assert_allclose(found.kspace[0, 0, 48, column], wanted, atol=1e-5)


def test_frames_that_cancel_get_no_steady_average():
    kspace, masks = interleaved(with_uptake(0) * np.exp(0.5j * np.arange(16))[:, None, None])
    assert steady_average(Arrays(torch.tensor(kspace), torch.tensor(masks), None, Geometry(frames=16))) is None


def test_interleaved_frames_follow_a_steady_uptake():
    images = with_uptake(5)
    found = reconstruct(*interleaved(images), axes="tchw")
    assert scenes.error(abs(found.image), images) < 0.05
    assert found.warnings == (None,)


FLICKER = with_uptake(5)[np.random.default_rng(4).permutation(16)]


@pytest.mark.parametrize("by_plane", [False, True])
def test_interleaved_frames_that_flicker_get_a_warning_unless_the_maps_are_given(by_plane):
    kspace, masks = interleaved(FLICKER)
    solve = partial(reconstruct, kspace, masks, axes="tchw", iterations=2, by_plane=by_plane)
    assert [each.count("the coil maps hold ghosts") for each in solve().warnings] == [1] * (16 if by_plane else 1)
    assert "ghosts" not in str(solve(maps=coil_maps(kspace, masks, axes="tchw")).warnings)


def test_two_sets_from_a_calibration_scan_are_not_taken_for_ghosts():
    kspace, _ = interleaved(FLICKER)
    folded = kspace_of(FLICKER[:1])
    folded = (folded * np.where(COLUMNS % 2, 0.2, 1) * (abs(COLUMNS - 32) < 12)).astype("F")
    scan = Scan(Path("series"), "npy", kspace.shape, lambda start, stop: kspace[start:stop], frames=16)
    found = reconstruct(
        replace(scan, calibration_reader=lambda start, stop: folded.repeat(stop - start, 0)), iterations=2
    )
    assert found.map_sets == (2,)
    assert "ghosts" not in str(found.warnings)
    assert "ghosts" in reconstruct(scan, iterations=2).warnings[0]
