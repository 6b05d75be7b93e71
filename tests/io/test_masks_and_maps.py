import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import coil_images, kspace, write_cfl, write_h5, write_mat73, write_npy
from PIL import Image

from unrolled_admm.errors import InputError
from unrolled_admm.io import read_maps, read_mask

SHAPE = (45, 37)


def dense_in_the_middle(*shape, seed=0):
    distance = np.linalg.norm(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), axis=0)
    return (np.random.default_rng(seed).random(shape) < 0.2) | (distance < 0.2)


MASK, COLUMNS = dense_in_the_middle(*SHAPE), dense_in_the_middle(37)
WRITERS = {
    "bool.npy": np.save,
    "255.npy": lambda path, mask: np.save(path, mask * np.uint8(255)),
    "a.npz": lambda path, mask: np.savez(path, mask=mask, kspace=kspace()),
    "v5.mat": lambda path, mask: scipy.io.savemat(path, {"pattern": mask, "rate": 0.3}),
    "sparse.mat": lambda path, mask: scipy.io.savemat(path, {"pattern": scipy.sparse.csc_matrix(mask * 1.0)}),
    "v73.mat": lambda path, mask: write_mat73(path, pattern=mask * 1.0),
    "a.h5": lambda path, mask: write_h5(path, mask=mask, kspace=kspace()),
    "a.cfl": lambda path, mask: write_cfl(path.with_suffix(""), mask[None]),
    "bits.png": lambda path, mask: Image.fromarray(mask).save(path),
    "ones.png": lambda path, mask: Image.fromarray(mask.astype("u1")).save(path),
    "colour.png": lambda path, mask: Image.fromarray(mask).convert("RGB").save(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("corner", [False, True])
@pytest.mark.parametrize("mask", [MASK, COLUMNS[None]], ids=["2-D", "columns"])
def test_masks_in_every_format_and_centring(tmp_path, name, corner, mask):
    WRITERS[name](tmp_path / name, np.fft.ifftshift(mask) if corner else mask)
    result = read_mask(tmp_path / name, SHAPE)
    np.testing.assert_array_equal(result.mask, mask[None], strict=True)
    assert ("from the corner" in result.description) == corner
    assert tmp_path / name in result.files


def test_layouts(tmp_path):
    def fit(stored, slices=2):
        return read_mask(write_npy(tmp_path / "m.npy", stored), SHAPE, slices=slices).mask

    for stored in (COLUMNS, COLUMNS[:, None], np.tile(COLUMNS, (45, 1)), np.tile(COLUMNS, (5, 45, 1))):
        np.testing.assert_array_equal(fit(stored), COLUMNS[None, None])
    planes = np.stack([MASK, dense_in_the_middle(*SHAPE, seed=1)])
    for stored in (planes, planes[:, None], np.moveaxis(planes, 0, 2)):
        np.testing.assert_array_equal(fit(stored), planes)
    np.testing.assert_array_equal(fit(planes[:, 22]), planes[:, 22:23])
    with pytest.raises(InputError, match=r"2 masks.* 3 slices"):
        fit(planes, 3)


def test_a_uniform_mask_needs_the_option_unless_it_makes_no_difference(tmp_path):
    uniform = np.random.default_rng(0).random(SHAPE) < 0.3
    path = write_npy(tmp_path / "m.npy", uniform)
    with pytest.raises(InputError, match="mask_centring="):
        read_mask(path, SHAPE)
    np.testing.assert_array_equal(read_mask(path, SHAPE, centring="centre").mask[0], uniform)
    np.testing.assert_array_equal(read_mask(path, SHAPE, centring="corner").mask[0], np.fft.fftshift(uniform))
    assert read_mask(write_npy(path, np.arange(40) % 2), (8, 40)).mask.sum() == 20


@pytest.mark.parametrize(("fraction", "rate"), [(0.08, 0.18), (0.04, 0.09), (0.06, 0.5)])
def test_line_masks_are_never_shifted_the_wrong_way(tmp_path, fraction, rate):
    rng = np.random.default_rng(0)
    for width in rng.integers(180, 400, 40):
        mask = (rng.random(width) < rate) | (abs(np.arange(width) - width // 2) <= fraction * width / 2)
        for stored in (mask, np.fft.ifftshift(mask)):
            try:
                np.testing.assert_array_equal(
                    read_mask(write_npy(tmp_path / "m.npy", stored), (8, width)).mask[0, 0], mask
                )
            except InputError:
                assert rate == 0.5


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (0 * MASK, "is empty"),
        (np.stack([MASK, 0 * MASK]), "empty for slice 1"),
        (MASK.T, "transposed"),
        (np.ones(50), r"\(50,\) does not fit .*45 × 37"),
        (MASK * np.nan, "NaN"),
        (MASK * np.arange(37), "one positive value"),
        (MASK * -1, "one positive value"),
    ],
)
def test_bad_masks(tmp_path, stored, message):
    with pytest.raises(InputError, match=f"m.npy: .*{message}"):
        read_mask(write_npy(tmp_path / "m.npy", stored), SHAPE)


def test_a_photograph_is_not_a_mask(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(0, 256, SHAPE, "u1")).save(tmp_path / "m.png")
    with pytest.raises(InputError, match="grey"):
        read_mask(tmp_path / "m.png", SHAPE)


def test_several_masks_need_a_choice(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"one": MASK, "two": COLUMNS})
    with pytest.raises(InputError, match="mask_variable="):
        read_mask(tmp_path / "m.mat", SHAPE)
    assert read_mask(tmp_path / "m.mat", SHAPE, variable="two").mask.shape == (1, 1, 37)


def test_maps_find_their_axes_from_the_scan(tmp_path):
    maps = coil_images(2, 3)
    for order in [(0, 1, 2, 3), (2, 3, 1, 0), (2, 3, 0, 1)]:
        stored = read_maps(write_mat73(tmp_path / "a.mat", sens=maps.transpose(order)), maps.shape)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(stored)).read(1, 2), maps[1:])
    shared = read_maps(write_npy(tmp_path / "a.npy", maps[0]), (5, 3, 24, 20))
    np.testing.assert_array_equal(shared.read(3, 9), maps[[0, 0]])


def test_bad_maps(tmp_path):
    maps = coil_images(3, 3)
    with pytest.raises(InputError, match=r"a.npy: .*do not fit"):
        read_maps(write_npy(tmp_path / "a.npy", maps), (3, 4, 24, 20))
    with pytest.raises(InputError, match="hwcs or hwsc"):
        read_maps(write_npy(tmp_path / "a.npy", maps.transpose(2, 3, 0, 1)), maps.shape)
    with pytest.raises(InputError, match="slice 0 of the coil maps holds NaN"):
        read_maps(write_npy(tmp_path / "a.npy", maps * np.nan), maps.shape).read()
