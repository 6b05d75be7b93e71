"""Learnable scalars, the learned regulariser and the converged mode."""

import math

import pytest
import torch
from toy import scan, shaken

from unrolled_admm import Fourier, InputError, Network, Problem, SGSLayer, load_model, reconstruct
from unrolled_admm.models.config import STEPS, WEIGHTS, ModelConfig
from unrolled_admm.mri.output import output_image

each_algorithm = pytest.mark.parametrize("algorithm", ["sgs", "generalized"])
each_network = pytest.mark.parametrize("preset", ["learned_scalars", "learned_regularizer"])


def loss(network, image, kspace, mask, maps):
    return (network(kspace, mask, maps) - image).abs().square().sum()


@each_algorithm
@pytest.mark.parametrize("sharing", ["shared", "per_layer"])
def test_untrained_network_is_the_fixed_solver(algorithm, sharing):
    _, kspace, mask, _ = scan(slices=2)
    fixed = load_model(f"paper_{algorithm}", sigma_rule=False)
    network = Network(
        ModelConfig.from_dict({**fixed.config.to_dict(), "layers": 9, "learn": dict.fromkeys(STEPS + WEIGHTS, sharing)})
    )
    assert len(list(network.parameters())) == 7 * (9 if sharing == "per_layer" else 1)
    expected = reconstruct(kspace, mask, model=fixed, iterations=9).image
    torch.testing.assert_close(network(kspace, mask), expected, rtol=0, atol=1e-12)


@each_algorithm
def test_gradients_are_alive_at_the_start(algorithm):
    # With coil_noise, γ is the larger of two terms, and only that one gets a gradient.
    network = load_model("learned_scalars", algorithm=algorithm, layers=5, coil_noise=None)
    loss(network, *scan(coils=2)).backward()
    gradients = {name: value.grad for name, value in network.named_parameters() if name.split(".")[1] == "2"}
    assert len(gradients) == 9
    assert all(gradient.abs().min() > 1e-9 for gradient in gradients.values()), gradients


@each_algorithm
@pytest.mark.parametrize("spread", [0.1, 10, 1e30])
def test_any_offsets_stay_inside_the_theorems_ranges(algorithm, spread):
    values = shaken("learned_scalars", spread, algorithm=algorithm, layers=30).scalars()
    assert all(value.isfinite().all() and (value >= 0).all() for value in values.values())
    assert values["sigma"].min() > 0
    assert values["tau1"].min() >= 8
    assert min(values["tau2"].min(), values["tau3"].min()) >= 1
    step, bound = (values["tau"], (1 + math.sqrt(5)) / 2) if algorithm == "sgs" else (values["rho"], 2)
    assert 0 < step.float().min() <= step.float().max() < bound


def test_bounds_can_be_lifted():
    values = shaken("learned_scalars", 1, bounded=False, layers=30).scalars()
    assert values["tau1"].min() < 8
    assert values["tau"].max() > 2


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ({"tau1": 7.9}, "‖B‖² = 8"),
        ({"tau2": 0.9}, "‖W‖²"),
        ({"tau3": 0.9}, "‖K‖²"),
        ({"tau": 1.62}, "√5"),
        ({"rho": 2}, "below 2"),
        ({"sigma": 0}, "above 0"),
        ({"mu": float("nan")}, "mu=nan"),
        ({"lam": [1, 2]}, "3 detail bands"),
        ({"layers": 0}, "whole number"),
        ({"algorithm": "fista"}, "sgs, generalized"),
        ({"learn": {"mu": "shared"}}, "number of layers"),
        ({"layers": 2, "learn": {"mu": "yes"}}, "learn.mu"),
        ({"sigmaa": 1}, "unknown model option 'sigmaa'"),
    ],
)
def test_bad_settings_are_refused_by_name(override, message):
    with pytest.raises(InputError, match=message):
        load_model("paper_sgs", **override)


def test_a_step_too_long_for_the_users_operator_is_refused():
    _, kspace, mask, maps = scan(coils=2)
    problem = Problem(Fourier(mask, 2 * maps), kspace)
    with pytest.raises(InputError, match="‖K‖² = 4"):
        SGSLayer()(problem.start(), problem)


@each_network
@pytest.mark.parametrize("level", [0, 1, 1e-23])
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("term", ["auto", "ball"])
def test_gradients_are_finite_on_degenerate_images(preset, level, fused, term):
    _, textured, mask, _ = scan(dtype=torch.complex64)
    constant = torch.zeros_like(textured)
    constant[..., 6, 5] = 1
    network = shaken(preset, fused=fused, data_term=term)
    measurement = network.measure(level * torch.cat([constant, textured]), mask)
    image, settled = (output_image(each, measurement) for each in network.solutions(measurement, tail=2))
    torch.view_as_real(image + settled).sum().backward()
    assert image.isfinite().all()
    used = [value for name, value in network.named_parameters() if "gamma" not in name]  # γ needs several coils
    assert all(parameter.grad.isfinite().all() for parameter in used)


def test_a_long_tail_trains_the_frozen_gamma():
    _, kspace, mask, maps = scan(coils=3, dtype=torch.complex64)
    network = shaken("learned_scalars", data_term="penalty", gamma=0.1)
    settled = network.solutions(network.measure(kspace, mask, maps), tail=12)[1]
    (gradient,) = torch.autograd.grad(
        settled.abs().square().sum(), [*network.schedule[-1].scalars["gamma"].parameters()]
    )
    assert gradient.abs() > 0


@each_network
def test_activation_checkpointing_changes_no_gradient(preset):
    gradients = []
    for enabled in (False, True):
        network = shaken(preset, layers=7)
        network.activation_checkpointing = enabled
        loss(network, *scan()).backward()
        gradients.append([parameter.grad for parameter in network.parameters()])
    torch.testing.assert_close(*gradients)


@each_network
def test_a_batch_gives_what_reconstruct_gives_slice_by_slice(preset):
    _, kspace, mask, maps = scan(slices=3, coils=2)
    network = shaken(preset)
    torch.testing.assert_close(network(kspace, mask, maps), reconstruct(kspace, mask, maps=maps, model=network).image)


@pytest.mark.parametrize("fused", [False, True])
def test_mixed_precision_leaves_the_solver_in_single_precision(fused):
    _, kspace, mask, _ = scan(dtype=torch.complex64)
    network = shaken("learned_regularizer", fused=fused)
    with torch.autocast("cpu", torch.bfloat16):
        image = network(kspace, mask)
    image.abs().sum().backward()
    torch.testing.assert_close(image, network(kspace, mask), rtol=0, atol=5e-3)


def test_scalars_can_be_read_and_loaded():
    trained, fresh = shaken("learned_scalars", 0.5), load_model("learned_scalars", layers=4)
    fresh.load_scalars({name: value.tolist() for name, value in trained.scalars().items()})
    torch.testing.assert_close(fresh.scalars(), trained.scalars(), rtol=1e-6, atol=0)
    with pytest.raises(InputError, match="‖B‖²"):
        fresh.load_scalars({"tau1": [8, 8, 8, 1]})


def test_loaded_values_of_fixed_scalars_survive_an_override():
    network = load_model("paper_sgs")
    network.load_scalars({"mu": [2], "lam": [[0.1, 1, 2, 3]]})
    values = load_model(network, max_iterations=5).scalars()
    assert (values["mu"].tolist(), values["lam"].tolist()) == ([2], [[0.1, 1, 2, 3]])


@each_algorithm
def test_the_regulariser_follows_scale_and_global_phase(algorithm):
    _, kspace, mask, maps = scan(13, 9, coils=2)
    network, factor = shaken("learned_regularizer", algorithm=algorithm), 1e-7 * (0.6 + 0.8j)
    torch.testing.assert_close(network(factor * kspace, mask, maps) / factor, network(kspace, mask, maps))


@each_algorithm
@pytest.mark.parametrize(("coils", "real"), [(1, False), (1, True), (2, False)])
def test_converged_mode_solves_the_last_layers_problem(algorithm, coils, real):
    _, kspace, mask, maps = scan(coils=coils, real=real)
    options = {"maps": maps, "real": real, "weights": True, "model": shaken("learned_regularizer", algorithm=algorithm)}
    unrolled, converged = (reconstruct(kspace, mask, converge=converge, **options) for converge in (False, True))
    assert (unrolled.stop_reasons, converged.stop_reasons) == (("layers",), ("kkt",))
    assert converged.residuals.kkt <= 1e-4 < unrolled.residuals.kkt
    assert converged.weights.lam.shape == (1, 4 if real else 8, 12, 10)
    torch.testing.assert_close(converged.weights, unrolled.weights, rtol=0, atol=0)


def test_feedback_changes_the_gradient_and_not_the_image():
    _, kspace, mask, _ = scan()
    results = []
    for feedback in (1.0, 0.5):
        network = shaken("learned_regularizer").double()
        network.regularizer.feedback = feedback
        image = network(kspace, mask)
        image.abs().sum().backward()
        results.append((image, network.regularizer.filters.grad))
    torch.testing.assert_close(results[0][0], results[1][0])
    assert not torch.allclose(results[0][1], results[1][1])
