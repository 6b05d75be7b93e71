"""A regular mask that the coils cannot undo gets a warning, since a wrong image then fits the data."""

import numpy as np
import pytest
import scenes
import torch

from unrolled_admm import fft2c, make_mask, reconstruct
from unrolled_admm.mri.coils.agreement import DISAGREEMENT
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.reconstruction.ghosts import ghost_warnings


def warning(mask, coils=1, sets=1, *, real=False, frames=1, depth=1):
    mask = torch.as_tensor(np.array(mask)).reshape(-1, *mask.shape[-2:])
    kspace = torch.zeros(frames * depth, coils, *mask.shape[1:])
    maps = torch.ones(depth, sets, coils, *mask.shape[1:]) if coils > 1 else None
    return ghost_warnings(Arrays(kspace, mask, maps, Geometry(frames, depth)), real=real, maps_from_samples=False)[0]


def every(step, width=120, centre=0, offset=0):
    columns = np.arange(width)
    return ((columns % step == offset) | (abs(columns - width // 2) < centre / 2))[None]


@pytest.mark.parametrize("step", [2, 3, 4, 6])
@pytest.mark.parametrize("coils", [1, 2, 4, 6])
def test_it_comes_when_two_images_have_the_same_samples(step, coils):
    mask, rng = every(step, 48), np.random.default_rng(0)
    maps = rng.normal(size=(coils, 1, 48)) + 1j * rng.normal(size=(coils, 1, 48))
    matrix = (np.fft.fft(np.eye(48))[mask[0]] * maps).reshape(-1, 48)
    assert (warning(mask, coils) is not None) == (np.linalg.matrix_rank(matrix) < 48)


def test_fold_over_needs_another_coil_and_a_real_image_half_as_many():
    assert warning(every(4, centre=20), 4) is None
    assert warning(every(4, centre=20), 4, sets=2).startswith("4 coils cannot undo a regular 4× mask and fold-over, so")
    assert warning(every(2, centre=20), real=True) is None
    assert warning(every(3, centre=20), real=True).startswith("one coil cannot undo a regular 3× mask, so")


@pytest.mark.parametrize("offset", range(6))
def test_the_spacing_is_found_beside_a_centre_a_missing_side_and_a_lost_line(offset):
    mask = every(6, 240, centre=24, offset=offset)
    mask[0, :60] = mask[0, 204 + offset] = False
    assert "regular 6×" in warning(mask, 4)
    assert "regular 6×" in warning(mask.T, 4)


def test_a_spacing_that_is_not_whole_counts_as_regular():
    mask = make_mask("equispaced_fraction", (8, 320), acceleration=4, centre_fraction=0.08)
    assert "regular 5×" in warning(mask, 4)


def test_the_axes_of_a_lattice_multiply():
    lattice = every(2, 48, centre=8).T & every(3, 48, centre=8)
    assert "regular 6×" in warning(lattice, 4)
    assert "regular 6×" in warning(lattice[:, None], 4, depth=48)
    assert warning(lattice, 6) is None


def test_frames_that_fill_each_others_gaps_get_none():
    assert warning(np.stack([every(4, offset=at) for at in range(4)]), frames=4) is None
    assert "regular 4×" in warning(np.stack([every(4)] * 4), frames=4)


@pytest.mark.parametrize("kind", ["random", "cartesian", "random_2d", "radial"])
def test_an_irregular_mask_gets_none(kind):
    for seed in range(60):
        mask = make_mask(kind, (64, 96 + 32 * (seed % 3)), acceleration=(2, 4, 6, 8)[seed % 4], seed=seed)
        assert warning(np.broadcast_to(mask, (64, mask.shape[-1]))) is None


@pytest.mark.parametrize("model", ["classical", "pretrained"])
def test_each_slice_of_a_result_has_its_own(model):
    maps = scenes.coils(3, 16, 64)
    masks = np.stack([every(step, 64, centre=12) for step in (2, 4)])
    kspace = (fft2c(maps * scenes.ball(16, 64)) * masks[:, None]).astype(np.complex64)
    found = reconstruct(kspace, masks, maps=maps.astype(np.complex64), model=model, iterations=4)
    assert ["cannot undo" in (each or "") for each in found.warnings] == [False, True]


def test_a_warning_that_names_another_cause_leaves_it_and_replaces_that_of_the_misfit():
    mask = every(5, 96, centre=24)
    coils = scenes.coils(4, 32, 96) ** 2 * scenes.ball(32, 96)
    kspace = (fft2c(np.stack([coils, coils[:, ::-1]])) * mask).astype(np.complex64)
    first, second = reconstruct(kspace, mask, axes="tchw", map_sets=1, iterations=20).warnings[0].split("; ")
    assert first == DISAGREEMENT
    assert second.startswith("4 coils cannot undo a regular 5× mask")
