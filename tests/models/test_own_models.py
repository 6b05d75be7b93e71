"""Registered models: what they are given, what they must return, and their files."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from own_models import Awkward, Descent, gradient
from scenes import ball, coils, fft3, koosh, random_mask, spokes
from torch import nn
from toy import noise, scan, shaken

from unrolled_admm import (
    Fourier,
    HybridNetwork,
    InputError,
    Network,
    NonUniformFourier,
    apply_model,
    fft2c,
    load_model,
    reconstruct,
    register_model,
    save_model,
)
from unrolled_admm.models import interface
from unrolled_admm.models.presets import PRESETS
from unrolled_admm.models.registry import MODELS
from unrolled_admm.plugins import load_plugin

EXAMPLES = Path(__file__).parents[2] / "examples"
_, KSPACE, MASK, MAPS = scan(slices=2, coils=3, dtype=torch.complex64)


@pytest.fixture(autouse=True)
def registry_restored():
    load_plugin(str(EXAMPLES / "sgs_with_cnn.py"))
    before = dict(MODELS)
    yield
    MODELS.clear()
    MODELS.update(before)


class Answers(nn.Module):
    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    def forward(self, measurement):
        return self.answer(measurement)


def image_of(model, **options):
    return reconstruct(KSPACE, MASK, maps=MAPS, model=model, **options).image


def moved(model):
    with torch.no_grad():
        for value in model.parameters():
            value += 0.05 * noise(*value.shape or (1,), dtype=value.dtype).reshape(value.shape)
    return model


@pytest.mark.parametrize(
    ("axes", "mask", "sets"),
    [
        ("schw", (2, 1, 12), 0),
        ("schw", (2, 10, 12), 2),
        ("stchw", (2, 3, 1, 12), 1),
        ("scdhw", (1, 4, 1, 12), 1),  # solved as planes along another axis
        ("scdhw", (2, 4, 10, 12), 2),
        ("stcdhw", (1, 3, 1, 10, 12), 1),
        ("stcdhw", (2, 3, 4, 10, 12), 1),
    ],
)
def test_the_plain_tensors_and_k_give_the_same_gradient_on_the_grid(axes, mask, sets):
    lengths = {"s": 2, "t": 3, "c": 3 if sets else 1, "d": 4, "h": 10, "w": 12}
    spatial = tuple(range(-3 if "d" in axes else -2, 0))
    maps = 3 * noise(2, *[2] * (sets == 2), *(lengths[axis] for axis in axes[axes.index("c") :])) if sets else None
    kspace, mask = 50 * noise(*(lengths[axis] for axis in axes), seed=1), noise(*mask, seed=2).real > 0
    model = Descent(axes="tdhw", sets=2, learns=False)
    apply_model(model, kspace, mask, maps, axes=axes)
    (given,) = model.seen
    image = noise(*given.first.shape, seed=3).requires_grad_()
    coil_images = given.maps * image.unsqueeze(spatial[0] - 1)
    coil_images = coil_images.sum(1) if sets == 2 else coil_images
    predicted = torch.fft.fftn(torch.fft.ifftshift(coil_images, spatial), dim=spatial, norm="ortho")
    error = given.mask * torch.fft.fftshift(predicted, spatial) - given.kspace
    assert error.shape == given.kspace.shape and given.trajectory is None
    (error.abs().square().sum() / 2).backward()
    torch.testing.assert_close(gradient(given, image.detach()), image.grad)
    assert 0.5 < given.first.abs().max() <= 1 + 1e-9


@pytest.mark.parametrize("kind", ["slice", "series", "stack", "volume"])
def test_the_plain_tensors_and_k_agree_along_a_trajectory(kind):
    shape = (8, 8, 8) if kind in ("stack", "volume") else (12, 12)
    points = torch.from_numpy(koosh(30, 8) if kind == "volume" else spokes(9, shape[-2:]))
    frames = (2,) * (kind == "series")
    axes, model = {"series": "tchw", "stack": "cdhw"}.get(kind, "chw"), Descent(axes="tdhw", learns=False)
    maps, truth = torch.from_numpy(coils(2, *shape)), torch.from_numpy(ball(*shape))

    def sampled(coil_images, points):
        if kind != "stack":
            return NonUniformFourier(points, shape)(coil_images.reshape(-1, *shape))[:, 0]
        planes = NonUniformFourier(points, shape[1:])(coil_images.reshape(-1, 8, 8)).reshape(2, 8, *points.shape[:2])
        return torch.fft.fftshift(torch.fft.fft(torch.fft.ifftshift(planes, 1), dim=1, norm="ortho"), 1)

    kspace = 40 * sampled(maps * truth, points)
    kspace = kspace.expand(*frames, *kspace.shape)
    apply_model(model, kspace, None, maps, axes=axes, trajectory=points, shape=shape[-2:] if kind == "stack" else shape)
    (given,) = model.seen
    scale = given.kspace.norm() / kspace.norm() * 40
    torch.testing.assert_close(given.kspace[0], kspace * (scale / 40))
    torch.testing.assert_close(given.maps.reshape(maps.shape), maps)
    torch.testing.assert_close(given.trajectory[0].double(), points.expand(*frames, *points.shape).double())
    at_truth, at_zero = (gradient(given, (each * truth).expand_as(given.first)).norm() for each in (scale, 0))
    assert at_truth < 5e-3 * at_zero


def test_a_scan_is_cut_up_along_the_axes_that_the_model_lacks():
    volumes, maps = np.stack([(1 + t) * ball(4, 10, 12) for t in range(3)]), coils(2, 4, 10, 12)
    kspace, mask, images = fft3(volumes[:, None] * maps), random_mask(3, 1, 10, 12, axes=(2, 3), centre=2), []
    for axes, shape in (("hw", (10, 12)), ("thw", (3, 10, 12)), ("dhw", (4, 10, 12)), ("tdhw", (3, 4, 10, 12))):
        model = load_model("descent", axes=axes, learns=False)
        images.append(reconstruct(kspace, mask, maps=maps, axes="tcdhw", model=model).image)
        assert {each.first.shape[1:] for each in model.seen} == {shape}
        direct = apply_model(model, *map(torch.from_numpy, (kspace, mask, maps)), axes="tcdhw")
        np.testing.assert_allclose(direct, images[0], atol=1e-9)
    np.testing.assert_allclose(images[1:], [images[0]] * 3, atol=1e-9)


def test_a_model_gets_one_set_of_maps_unless_it_declares_two_and_the_precision_of_its_weights():
    _, kspace, mask, maps = scan(coils=3, sets=2)
    for sets, shape in ((1, (1, 12, 10)), (2, (1, 2, 12, 10))):
        model = Descent(sets=sets)
        assert reconstruct(kspace, mask, maps=maps, model=model).map_sets == (sets,)
        assert (model.seen[0].first.shape, model.seen[0].first.dtype) == (shape, torch.complex64)
    assert image_of(Descent().double()).dtype == torch.complex128


@pytest.mark.parametrize("sets", [1, 2])
def test_a_wrapped_network_gives_its_own_image(sets):
    _, kspace, mask, maps = scan(coils=3, sets=sets, dtype=torch.complex64)
    inner = load_model("classical", layers=3, stop_change=None, stop_noise=None)
    expected = reconstruct(1e3 * kspace, mask, maps=maps, model=inner).image
    for answer in (inner, lambda given: inner(given.kspace, given.mask, given.maps)):
        wrapper = Answers(answer)
        wrapper.map_sets = 2
        found = reconstruct(1e3 * kspace, mask, maps=maps, model=wrapper).image
        torch.testing.assert_close(found, expected, atol=0.05, rtol=0)


def test_the_returned_image_is_the_result_unless_the_model_asks_for_data_consistency():
    model = Answers(lambda given: 0 * given.first)
    assert not image_of(model).any()
    model.measurement_keys = {"restore_samples": True}
    assert image_of(model).any()
    model.measurement_keys = {"restore_sample": True}
    with pytest.raises(InputError, match="did you mean restore_samples"):
        image_of(model)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda given: given.first[:, None], r"must return torch.complex64 \(1, 12, 10\), not .* \(1, 1, 12, 10\)"),
        (lambda given: given.first.abs(), "must return torch.complex64 .* not torch.float32"),
        (lambda given: [given.first], "must return .* not a list"),
        (lambda given: given.first / 0, "returned an image with NaN or Inf"),
    ],
)
def test_a_wrong_output_is_named(answer, message):
    with pytest.raises(InputError, match=f"Answers {message}"):
        image_of(Answers(answer))


def test_a_mask_of_weights_counts_once_and_gets_its_gradient():
    inner = load_model("learned_scalars", layers=1)
    weights = noise(12, 10).real.sigmoid().float().requires_grad_()
    wrapper = Answers(lambda given: inner(given.kspace, given.mask, given.maps))
    images = [apply_model(model, fft2c(MAPS), weights, MAPS) for model in (inner, wrapper)]
    torch.testing.assert_close(*images, atol=1e-4, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(each.abs().sum(), weights) for each in images), atol=1e-2, rtol=0)


def test_an_own_operator_gives_the_image_of_its_mask_and_maps():
    found = apply_model(Descent(), KSPACE.cdouble(), operator=Fourier(MASK, MAPS))
    torch.testing.assert_close(found, apply_model(Descent(), KSPACE, MASK, MAPS), atol=1e-4, rtol=0)


def test_a_model_is_never_called_from_two_threads():
    threads, before = set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        image_of(Answers(lambda given: threads.add(threading.get_ident()) or given.first))
    finally:
        torch.set_num_threads(before)
    assert threads == {threading.get_ident()}


def test_the_error_map_of_a_model_for_one_set_of_maps_ignores_a_second_set():
    _, kspace, mask, maps = scan(16, 16, coils=3, sets=2)
    found = [reconstruct(kspace, mask, maps=each, model=Descent(), error_map=True) for each in (maps, maps[:, 0])]
    torch.testing.assert_close(found[0].error_map, found[1].error_map)


def test_a_model_may_take_a_gradient_in_its_forward():
    def by_autograd(given):
        with torch.enable_grad():
            image = given.first.detach().requires_grad_()
            misfit = (given.mask * fft2c(given.maps * image[:, None]) - given.kspace).abs().square().sum() / 2
            return image - torch.autograd.grad(misfit, image)[0]

    expected = image_of(Answers(lambda given: given.first - gradient(given, given.first)))
    torch.testing.assert_close(image_of(Answers(by_autograd)), expected)


def test_a_saved_model_keeps_its_options_its_buffers_and_its_image(tmp_path, monkeypatch):
    model, path = Awkward(3, dilations=(2,)), tmp_path / "a.ckpt"
    with pytest.raises(InputError, match=r"cnn\.0\.weight is lazy"):
        save_model(model, path)
    apply_model(model, KSPACE, MASK, MAPS)
    state, expected = torch.get_rng_state(), image_of(model)
    save_model(model, path)
    assert torch.get_rng_state().equal(state)
    monkeypatch.setattr(interface, "_ANY_MODEL", replace(interface._ANY_MODEL, start="zero_filled"))
    assert not image_of(model).equal(expected)
    assert image_of(str(path)).equal(expected)
    assert [load_model(path, **keys).steps for keys in ({}, {"steps": 5}, {"options": {"steps": 6}})] == [3, 5, 6]
    with pytest.raises(InputError, match=r"do not fit another channels .*cnn"):
        load_model(path, channels=4)
    with pytest.raises(InputError, match="only a checkpoint holds"):
        save_model(model, tmp_path / "a.yaml")

    del MODELS["awkward"]
    with pytest.raises(InputError, match=r"'awkward', which is not registered: .*'own_models\.py'.* with --plugin"):
        load_model(path)


def test_a_function_may_be_registered_and_a_model_needs_no_parameters(tmp_path):
    @register_model("many_steps")
    def many_steps(**options):
        return Descent(learns=False, **options)

    save_model(many_steps(steps=9), tmp_path / "a.ckpt")
    assert image_of(tmp_path / "a.ckpt").equal(image_of(Descent(9, learns=False)))
    assert not image_of("many_steps").equal(image_of(tmp_path / "a.ckpt"))


def test_a_stored_model_survives_a_change_of_the_preset_that_its_code_names(tmp_path, monkeypatch):
    @register_model("wrapping")
    class Wrapping(Answers):
        def __init__(self, layers=2, spare=0):
            super().__init__(load_model("learned_scalars", layers=layers).requires_grad_(False))

    models = {"a.ckpt": moved(Wrapping()), "b.ckpt": moved(load_model("sgs_cnn", layers=2, channels=2))}
    for name, model in models.items():
        save_model(model, tmp_path / name)
    monkeypatch.setitem(
        PRESETS, "learned_scalars", replace(PRESETS["learned_scalars"], sigma=0.5, learn={"mu": "shared"})
    )
    for name, model in models.items():
        assert image_of(tmp_path / name).equal(image_of(model))
    changed = load_model(tmp_path / "a.ckpt", spare=1)
    assert image_of(changed).equal(image_of(models["a.ckpt"]))
    assert not any(value.requires_grad for value in changed.parameters())


def test_what_would_load_as_something_else_is_not_saved(tmp_path):
    class Child(Descent):
        pass

    class Unfinished(Network):
        def finish(self, state, problem):
            return state

    class Named(Network):
        title = "it changes nothing"

    config, grown, path = shaken("learned_scalars").config, Descent(), tmp_path / "a.ckpt"
    grown.more = nn.Linear(1, 1)
    for model, message in (
        (Child(), "Child has no name"),
        (Unfinished(config), "Unfinished has no name"),
        (Descent(steps=np.int64(2)), "the argument steps of Descent"),
        (grown, "changed after it was built .*more"),
    ):
        with pytest.raises(InputError, match=message):
            save_model(model, path)
    assert not path.exists()
    save_model(Named(config), path)
    assert load_model(path).config == config


def test_slips_in_registering_and_choosing_are_named():
    register_model("needy")(type("Needy", (Answers,), {}))
    register_model("nothing")(lambda: None)
    for call, message in (
        (lambda: register_model("classical"), "taken by the package"),
        (lambda: register_model("a")(dict), "subclass of nn.Module"),
        (lambda: register_model("a")(Descent()), "subclass of nn.Module"),
        (lambda: load_model("nothing"), "must return an nn.Module"),
        (lambda: load_model("needy"), r"model\.options\.\*: missing .*'answer'"),
        (lambda: load_model("descent", step=2), r"did you mean model\.options\.steps"),
        (lambda: load_model("absent"), "descent.*--plugin"),
        (lambda: load_model(Answers(None), steps=2), "cannot be replaced"),
        (lambda: image_of(Descent(axes="wh")), "image_axes='wh'"),
        (lambda: image_of(Descent(sets=3)), "map_sets=3"),
        (lambda: image_of("descent", iterations=2), "Descent has its own forward"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_subclass_of_network_may_take_the_measurement(tmp_path):
    @register_model("halved")
    class Halved(Network):
        def __init__(self):
            super().__init__(load_model("learned_scalars", layers=2, restore_samples=False).config)
            self.gain = nn.Parameter(torch.tensor(0.5))

        def forward(self, measurement):
            return self.gain * super().forward(measurement)

    save_model(Halved(), tmp_path / "a.ckpt")
    torch.testing.assert_close(image_of(tmp_path / "a.ckpt"), image_of(Network(Halved().config)) / 2)


def test_a_hybrid_network_is_a_network_with_a_step_after_each_layer():
    torch.manual_seed(0)
    model, plain = load_model("sgs_cnn", layers=4, channels=4, depth=2), load_model("learned_scalars", layers=4)
    torch.testing.assert_close(image_of(model), image_of(plain))
    assert (image_of(moved(model)) - image_of(moved(plain))).abs().max() > 1e-3
    found = reconstruct(KSPACE.cdouble(), MASK, maps=MAPS, model=model, iterations=6, history=True)
    assert len(found.history[0].kkt) == 6 and found.image.dtype == torch.complex128
    gradients = []
    for model.activation_checkpointing in (False, True):
        image = model(KSPACE, MASK, MAPS)
        torch.testing.assert_close(image, image_of(model), atol=1e-4, rtol=0)
        gradients.append(torch.autograd.grad(image.abs().sum(), [*model.denoisers.parameters()]))
    torch.testing.assert_close(*gradients)
    assert all(each.any() for each in gradients[0])


def test_a_hybrid_network_gets_its_declared_axes_and_its_answer_is_checked():
    class Cutting(HybridNetwork):
        image_axes = "thw"

        def after_layer(self, image, index, measurement):
            return image[0]

    model = Cutting(load_model("learned_scalars", layers=1).config)
    for geometry, shape in (({}, r"\(1, 1, 12, 10\)"), ({"axes": "tchw"}, r"\(1, 2, 12, 10\)")):
        with pytest.raises(InputError, match=rf"Cutting\.after_layer must return torch\.complex64 {shape}"):
            reconstruct(KSPACE, MASK, maps=MAPS[0], model=model, **geometry)
