"""Kernels that wait in a queue, and iterations that are replayed, give what the plain steps give."""

from unittest.mock import patch

import pytest
import torch
from toy import scan, shaken

from unrolled_admm import Problem, SGSLayer, load_model, make_trajectory, reconstruct
from unrolled_admm.kernels.buffers import Pool
from unrolled_admm.kernels.queue import Recording


def both(network, *arguments, **options):
    """The images on the fused and on the plain path, and the number of replays."""
    with patch.object(Recording, "replay", autospec=True, side_effect=Recording.replay) as replay:
        found = [reconstruct(*arguments, model=load_model(network, fused=on), **options).image for on in (True, False)]
    torch.testing.assert_close(*found, rtol=0, atol=1e-9)
    return replay.call_count


@pytest.mark.parametrize("preset", ["paper_sgs", "paper_generalized", "paper_2sfppa", "classical"])
@pytest.mark.parametrize("options", [{}, {"real": True}, {"coils": 3, "lines": True}, {"coils": 3, "sets": 2}], ids=str)
def test_replayed_iterations_are_the_plain_ones(preset, options):
    _, kspace, mask, maps = scan(20, 18, **options)
    assert both(preset, kspace, mask, maps=maps, real=options.get("real", False), iterations=30) > 5


@pytest.mark.parametrize("keys", [{"data_term": "ball"}, {"levels": 2}], ids=str)
def test_an_iteration_with_a_plain_step_is_not_replayed(keys):
    _, kspace, mask, _ = scan(20, 18)
    assert both(load_model("paper_sgs", **keys), kspace, mask, iterations=12) == 0


def test_a_frozen_network_and_a_trajectory_are_replayed():
    _, kspace, mask, _ = scan(20, 18)
    assert both(shaken("learned_regularizer"), kspace, mask, iterations=15) > 5
    points = torch.from_numpy(make_trajectory("radial", (12, 12), readouts=9)).double()
    samples = torch.randn(1, *points.shape[:2], dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert both("classical", samples, trajectory=points, shape=(12, 12), iterations=12) > 5


def test_a_users_steps_see_finished_arrays():
    class Damped(SGSLayer):
        def iterate(self, state, problem, **values):
            new = super().iterate(state, problem, **values)
            return new.with_image(0.9 * new.image)

    measurement, images = load_model("classical").measure(*scan(20, 18)[1:3]), []
    for fused in (True, False):
        problem, layer = Problem(measurement.encoding, measurement.data, fused=fused), Damped()
        with torch.no_grad(), Pool().in_use():
            state = problem.start()
            for _ in range(6):
                state = layer(state, problem)
        images.append(state.image)
    torch.testing.assert_close(*images, rtol=0, atol=1e-12)


def test_a_learned_scalar_follows_a_change_of_its_offset():
    scalar, like = SGSLayer(learn=["sigma"]).scalars["sigma"], torch.zeros(1)
    with torch.no_grad():
        before = scalar(like)
        scalar.offset.data += 1
        assert scalar(like) == pytest.approx(torch.e * before)
