"""Masks and coil maps that follow one counter of a scan with echoes or frames."""

import pickle

import numpy as np
import pytest
from io_samples import coil_images, kspace, needs_bart, run, write_cfl, write_mat73, write_npy

from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, open_scan, read_maps, read_mask


def in_bart_order(array, echoes=1, sets=1):
    """(S, C, H, W) with the slices in dimension 13. Echo e is e + 1 times as bright, and set m is turned by i^m."""
    slices, coils, height, width = array.shape
    stored = array.transpose(2, 3, 1, 0).reshape(height, width, 1, coils, *[1] * 9, slices)
    return stored * (1j ** np.arange(sets)).reshape(-1, *[1] * 9) * np.arange(1, echoes + 1).reshape(-1, *[1] * 8)


def frame_masks(frames):
    columns = np.arange(20)
    return np.stack([np.tile((columns % 4 == t) | (abs(columns - 10) < 4), (24, 1)) for t in range(frames)])


@pytest.mark.parametrize("echoes", [2, 3])
def test_the_maps_of_a_slice_serve_its_echoes_in_a_bart_file(tmp_path, echoes):
    data, maps = kspace(3), coil_images(3)
    scan = open_scan(write_cfl(tmp_path / "k", in_bart_order(data, echoes)))
    config = AcquisitionConfig(maps_file=write_cfl(tmp_path / "maps", in_bart_order(maps)))
    batch = Acquisition(scan, config).read(1, 3 * echoes)
    np.testing.assert_allclose(batch.scan.kspace[echoes - 1 :: echoes], data[1:], 1e-6)
    np.testing.assert_array_equal(batch.scan.maps, maps.repeat(echoes, axis=0)[1:])


@pytest.mark.parametrize(
    ("axes", "lengths", "sources"), [("sschw", (2, 3), [0, 1, 2] * 2), ("sschw", (3, 2), [0, 0, 1, 1, 2, 2])]
)
def test_maps_follow_the_axis_that_has_their_length(tmp_path, axes, lengths, sources):
    scan = open_scan(write_npy(tmp_path / "k.npy", kspace(6).reshape(*lengths, 3, 24, 20)), ReadOptions(axes=axes))
    maps = read_maps(write_npy(tmp_path / "maps.npy", coil_images(3)), scan.shape, stacking=scan.stacking)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(maps)).read(), coil_images(3)[sources])
    assert "serve 2 echoes" in maps.description


def test_plain_slices_share_neither_maps_nor_masks(tmp_path):
    scan = open_scan(write_npy(tmp_path / "k.npy", kspace(6)))
    with pytest.raises(InputError, match="do not fit"):
        Acquisition(scan, AcquisitionConfig(maps_file=write_npy(tmp_path / "maps.npy", coil_images(3))))
    with pytest.raises(InputError, match=r"3 masks.* 6 slices"):
        Acquisition(scan, AcquisitionConfig(mask_file=write_mat73(tmp_path / "m.mat", mask=frame_masks(3))))


@pytest.mark.parametrize("slices", [2, 3])
def test_the_kt_mask_of_a_frame_serves_its_slices(tmp_path, slices):
    data, masks = kspace(3 * slices, 4), frame_masks(3)
    stored = data.reshape(3, slices, 4, 24, 20).transpose(3, 4, 2, 1, 0)
    scan = open_scan(write_mat73(tmp_path / "k.mat", data=stored), ReadOptions(axes="hwcss"))
    path = write_mat73(tmp_path / "mask.mat", mask=masks.transpose(1, 2, 0) * 1.0)
    expected = masks[:, :1].repeat(slices, axis=0)
    measured, mask, *_ = Acquisition(scan, AcquisitionConfig(mask_file=path)).read_measured(0, 3 * slices)
    np.testing.assert_array_equal(measured, data * expected[:, None])
    np.testing.assert_array_equal(mask, expected)
    np.testing.assert_array_equal(read_mask(path, (24, 20), slices=3 * slices).mask, expected)


def test_one_mask_is_picked_from_a_collection(tmp_path):
    path = write_npy(tmp_path / "masks.npy", frame_masks(4))
    for variable in (None, 4):
        with pytest.raises(InputError, match="mask_variable=0 to 3"):
            read_mask(path, (24, 20), slices=7, variable=variable)
    np.testing.assert_array_equal(read_mask(path, (24, 20), slices=7, variable=2).mask, frame_masks(4)[2:3, :1])


def test_two_sets_of_maps(tmp_path):
    maps = coil_images(2)
    path = write_cfl(tmp_path / "three", in_bart_order(maps, sets=3))
    np.testing.assert_array_equal(read_maps(path, maps.shape).read(), maps)
    np.testing.assert_allclose(read_maps(path, maps.shape, sets=2).read(1), np.stack([maps, 1j * maps], 1)[1:], 1e-6)
    for single in (write_cfl(tmp_path / "one", in_bart_order(maps)), write_npy(tmp_path / "one.npy", maps)):
        with pytest.raises(InputError, match=f"{single.name}: holds one set"):
            read_maps(single, maps.shape, sets=2)


@needs_bart
def test_the_second_set_is_barts(tmp_path):
    for command in ["phantom -x 32 -s 4 -k k", "ecalib -r 16 -m2 -c0 k maps", "slice 4 1 maps second"]:
        run("bart", *command.split(), cwd=tmp_path)
    second = read_maps(tmp_path / "second", (2, 4, 32, 32)).read()
    assert second.any()
    np.testing.assert_array_equal(read_maps(tmp_path / "maps", (2, 4, 32, 32), sets=2).read()[:, 1], second)
