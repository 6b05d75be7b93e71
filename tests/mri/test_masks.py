import numpy as np
import pytest
from scipy.spatial import KDTree

from unrolled_admm.errors import InputError
from unrolled_admm.mri.sampling.masks import MASK_KINDS, MaskConfig, make_mask


@pytest.mark.parametrize(
    ("kind", "narrow", "count", "index_sum"),
    [
        ("random", [4, 9, 10, 14, 15, 16, 17, 23, 24, 28, 29], 88, 16390),
        ("equispaced", [1, 5, 9, 13, 15, 16, 17, 21, 25, 29], 114, 20877),
        ("equispaced_fraction", [1, 7, 13, 15, 16, 17, 18, 24, 30], 93, 17109),
    ],
)
def test_fastmri_masks_are_fastmris(kind, narrow, count, index_sum):
    assert np.flatnonzero(make_mask(MaskConfig(kind), (5, 32), "file1000000.h5")).tolist() == narrow
    columns = np.flatnonzero(make_mask(MaskConfig(kind), (640, 368), "file1000000.h5"))
    assert (len(columns), columns.sum()) == (count, index_sum)


def test_the_papers_radial_mask():
    mask = make_mask(MaskConfig("radial", lines=17), (256, 256))
    assert mask.sum() == 4257
    assert np.array_equal(mask[1:, 1:], mask[:0:-1, :0:-1])


@pytest.mark.parametrize("kind", [kind for kind in MASK_KINDS if kind != "equispaced"])
@pytest.mark.parametrize("shape", [(128, 200), (151, 97)])
@pytest.mark.parametrize("acceleration", [1.5, 2, 4, 8, 12])
def test_the_acceleration_is_reached_and_dc_is_kept(kind, shape, acceleration):
    masks = [make_mask(MaskConfig(kind, acceleration), shape, seed) for seed in range(60 if kind == "random" else 3)]
    assert np.mean(masks) * acceleration == pytest.approx(1, rel=0.02 if kind == "poisson" else 0.08)
    for mask in masks:
        assert mask.dtype == bool
        assert np.broadcast_to(mask, shape)[shape[0] // 2, shape[1] // 2]


@pytest.mark.parametrize("kind", MASK_KINDS)
def test_the_seed_decides(kind):
    config = MaskConfig(kind, rotate=True)
    assert np.array_equal(make_mask(config, (40, 64), (1, 2)), make_mask(config, (40, 64), (1, 2)))
    assert len({make_mask(config, (40, 64), seed).tobytes() for seed in range(8)}) > 2


def test_each_draw_picks_one_of_several_accelerations():
    config = MaskConfig("cartesian", [4, 8], centre_fraction=[0.08, 0.04])
    assert {make_mask(config, (8, 64), seed).sum() for seed in range(20)} == {8, 16}


def test_poisson_points_keep_apart_and_thin_out():
    poisson, independent = (make_mask(MaskConfig(kind, 8), (128, 128)) for kind in ("poisson", "random_2d"))
    touching = [len(KDTree(np.argwhere(mask[:24])).query_pairs(1)) for mask in (poisson, independent)]
    assert touching[0] == 0 < touching[1]
    assert poisson[36:52, 36:92].mean() > 2 * poisson[:16].mean()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "spiral"}, "trajectory=spiral"),
        ({"kind": "rings"}, "there is no mask 'rings', only"),
        ({"kind": "radial", "rate": 20}, "mask.rate=20"),
        ({"kind": "radial", "lines": 2.5}, "mask.lines"),
        ({"kind": "random", "acceleration": "four"}, "mask.acceleration"),
        ({"kind": "random", "acceleration": [4, 8], "centre_fraction": [0.1] * 3}, "one for each"),
        ({"kind": "equispaced_fraction", "acceleration": 8, "centre_fraction": 0.125}, "leaves nothing"),
        ({"kind": "equispaced", "acceleration": 2.5}, "whole acceleration"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_mask(MaskConfig(**settings), (64, 64))
