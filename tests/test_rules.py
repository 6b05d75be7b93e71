"""The rules are pinned to the second release, are stored with a model, and are reported."""

import json
import re
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from release2 import ARRAYS, RUNS, STORED_MODELS, differences, solved
from scenes import ball, coils, direct_sum, error, random_mask, spokes

from unrolled_admm import Fourier, InputError, fft2c, load_model, reconstruct, save_model
from unrolled_admm.models.presets import PRESETS, SHIPPED
from unrolled_admm.models.unused_keys import unused_keys
from unrolled_admm.options import flatten
from unrolled_admm.rules import Rules

PRESET_OF = {"classical": "classical", "pretrained": "pretrained_v2"}
#: For each constant: another value, and a stored run that it must change.
OTHER_RULES = {
    "maps_imply_coils": (False, "one_coil shaded", "classical"),
    "least_noise_share": (0.9, "one_coil_trajectory noisy", "classical"),
    "start_detail": (0.125, "several_coils noisy", "classical"),
    "trajectory_start": (4, "trajectory quiet", "classical"),
    "least_factor": (0.105, "several_coils sparse", "classical"),
    "high_noise": (0.041, "several_coils noisy", "classical"),
    "volume_factor": (0.51, "volume noisy", "classical"),
    "trajectory_gain": (3.1, "trajectory noisy", "pretrained"),
    "full_rate": (0.997, "one_coil nearly_complete", "classical"),
    "series_renewals": ((0, 4, 10, 15), "series quiet", "classical"),
    "series_mu": (0.155, "series noisy", "classical"),
    "series_lam": (1.65, "coil_series noisy", "classical"),
    "series_window": (26, "series quiet", "classical"),
    "fewest_iterations": (9, "one_coil noisy", "classical"),
    "kkt_every": (11, "several_coils moderate", "pretrained converge"),
    "change_factor": (0.15, "several_coils sparse", "classical"),
    "mostly_noise": (0.09, "one_coil shaded", "classical"),
    "consistency_noise": (0.026, "several_coils moderate", "pretrained"),
    "readout_margin": (7, "one_coil cropped", "classical"),
    "misfit_limit": (3.2, "several_coils spike", "classical"),
    "trajectory_misfit_limit": (6.4, "trajectory spike", "classical"),
    "misfit_share": (0.2, "several_coils spike", "classical"),
}
#: The runs in which a preset has other rules than the stored model.
IMPROVED = [
    ("one_coil shaded", "classical"),
    ("one_coil shaded", "pretrained"),
    ("one_coil_trajectory noisy", "classical"),
]
#: The scans whose estimated maps differ a little from the release's, since their frames have different lines.
OTHER_MAPS = ["coil_series noisy"]
CHANGED = Rules(**{name: value for name, (value, *_) in OTHER_RULES.items()})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize(("case", "run"), RUNS)
def test_a_stored_model_gives_its_result_on_both_paths(case, run):
    for fused in (True, False):
        model = load_model(STORED_MODELS[run.split()[0]], fused=fused)
        assert differences(solved(case, run, model), case, run) == []


@pytest.mark.parametrize(("case", "run"), [each for each in RUNS if each not in IMPROVED])
def test_a_preset_gives_the_releases_result_with_its_own_maps(case, run):
    result = solved(case, run, PRESET_OF[run.split()[0]], with_maps=False)
    assert differences(result, case, run, tolerance=5e-3 if case in OTHER_MAPS else 2e-4) == []


@pytest.mark.parametrize("name", [item.name for item in fields(Rules)])
def test_each_constant_changes_a_pinned_result(name):
    value, case, run = OTHER_RULES[name]
    model = load_model(STORED_MODELS[run.split()[0]], rules={name: value})
    assert differences(solved(case, run, model), case, run) != []


@pytest.mark.parametrize("name", ["classical", "pretrained"])
def test_other_defaults_do_not_reach_a_stored_model(name, monkeypatch, tmp_path):
    save_model(load_model(PRESET_OF[name]), tmp_path / "new.ckpt")
    files = (STORED_MODELS[name], tmp_path / "new.ckpt", *["pretrained_v2"] * (name == "pretrained"))
    before = [load_model(file).config for file in files]
    monkeypatch.setattr(Rules.__init__, "__defaults__", tuple(asdict(CHANGED).values()))
    assert Rules() == CHANGED
    assert [load_model(file).config for file in files] == before


@pytest.mark.parametrize("suffix", [".ckpt", ".yaml"])
def test_a_file_keeps_its_own_rules(suffix, tmp_path):
    save_model(load_model("classical", rules={"series_renewals": [0, 2], "high_noise": 0.02}), tmp_path / f"a{suffix}")
    rules = load_model(tmp_path / f"a{suffix}").config.rules
    assert rules == replace(PRESETS["classical"].rules, series_renewals=(0, 2), high_noise=0.02)


def test_the_manual_gives_each_constant_of_the_presets():
    page = (Path(__file__).parents[1] / "docs" / "method.md").read_text(encoding="utf-8")
    listed = {name: json.loads(value) for name, value in re.findall(r"^\| `rules\.(\w+)` \| (.+?) \|", page, re.M)}
    for preset in PRESETS.values():
        assert listed == preset.to_dict()["rules"]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"series_renewals": [1, 2]}, "rising list"),
        ({"series_renewals": 4}, "rising list"),
        ({"high_noise": 0}, "above 0"),
        ({"series_window": 1.5}, "rules.series_window=1.5 must be a whole number"),
        ({"high_nois": 1}, "did you mean high_noise"),
    ],
)
def test_a_bad_constant_is_named(rules, message):
    with pytest.raises(InputError, match=message):
        load_model("classical", rules=rules)


@pytest.mark.parametrize("model", [*PRESETS, *SHIPPED])
@pytest.mark.parametrize("rate", [0.4, 1.0])
def test_a_map_of_ones_on_one_coil_changes_nothing(model, rate):
    kspace, mask = fft2c(ball(24, 20)) + 0.01 * noise(24, 20), random_mask(20, rate=rate, centre=2)
    iterations = 30 if model.startswith("paper") else None
    plain, mapped = (
        reconstruct(kspace, mask, maps=maps, model=model, iterations=iterations)
        for maps in (None, np.ones((1, 24, 20)))
    )
    np.testing.assert_allclose(mapped.image, plain.image, atol=1e-9)
    assert mapped.decisions[0] == pytest.approx(plain.decisions[0])


@pytest.mark.parametrize("geometry", ["grid", "spokes"])
def test_the_noise_level_is_that_of_one_sample_in_the_inputs_scale(geometry):
    images, points = 1e3 * coils(6, 48, 40) * ball(48, 40), spokes(30, (48, 40))
    if geometry == "grid":
        kspace, arguments = fft2c(images)[None], {"mask": random_mask(40, centre=6)}
    else:
        kspace, arguments = direct_sum(images, points), {"trajectory": points, "shape": (48, 40)}
    result = reconstruct(kspace + 30 * noise(*kspace.shape), **arguments)
    assert result.noise == pytest.approx([30], rel=0.15)


@pytest.mark.parametrize("level", [0.04, 0.002])
def test_oversampled_readouts_tell_one_coils_noise_from_its_signal_down_to_a_quarter(level):
    image, points = ball(24, 20), spokes(30, (24, 20))
    kspace, arguments = direct_sum(image[None], points), {"trajectory": points, "shape": (24, 20)}
    kspace = kspace + level * noise(*kspace.shape)
    new, old = (reconstruct(kspace, model=each, **arguments) for each in ("classical", STORED_MODELS["classical"]))
    assert new.noise == pytest.approx(np.maximum(level, old.noise / 4), rel=0.1) and old.noise > 2 * level
    assert error(new.image, image) < error(old.image, image)


def test_the_decisions_are_those_of_the_manuals_formulas():
    result = solved("several_coils moderate", "classical", "classical")
    (decided,) = result.decisions
    level, rate = decided["relative_noise"], ARRAYS["several_coils moderate/mask"].mean()
    factor = level * rate**0.5 / 0.009
    assert 0.01 < level < 0.04
    assert decided == pytest.approx(
        {
            "kind": "slice, several coils, Cartesian",
            "scale": result.noise[0] / level,
            "relative_noise": level,
            "sampling_rate": rate,
            "start_iterations": 8,
            "factor": factor,
            "gamma": max(0.5 * level**2 / factor, 5e-4),
            "stop_change": 1e-3,
            "stop_step": 0.1 * level,
            "consistency": 1 / (1 + (level / 0.025) ** 2),
        }
    )


@pytest.mark.parametrize("case", ["several_coils moderate", "two_sets noisy"])
def test_the_solution_is_the_image_that_the_residuals_describe(case):
    result = solved(case, "converge", "pretrained_v2")
    kspace, mask, maps = (torch.from_numpy(ARRAYS[f"{case}/{name}"]) for name in ("kspace", "mask", "maps"))
    assert result.solution.shape == (*maps.shape[:-3], 24, 20)
    measured, decided = Fourier(mask, maps)(torch.from_numpy(result.solution)), result.decisions[0]
    error = (measured - kspace * mask).norm() / (mask.sum() * 24 * kspace.shape[1]) ** 0.5
    assert float(error) <= result.misfit[0] * result.noise[0] * (1 + 1e-6)
    plain = solved(case, "converge", load_model("pretrained_v2", restore_samples=False))
    np.testing.assert_array_equal(plain.solution, result.solution)
    assert decided["consistency"] > 0 and abs(plain.image - result.image).max() > 1e-3
    if case.startswith("several"):
        np.testing.assert_allclose(plain.image, result.solution, atol=1e-12)


def other_value(key, value):
    if key.startswith("rules."):
        return OTHER_RULES[key[6:]][0]
    if key.startswith("learn."):
        return "shared"
    return {"wavelet": "db2", "levels": 2, "bound_tau3": True}.get(key) or (0.9 * value if value else 0.5)


@pytest.mark.parametrize("name", ["paper_generalized", "classical", "learned_scalars", "pretrained_v1"])
def test_a_key_without_effect_says_so_and_has_none(name):
    config = load_model(name).config
    values, overrides = dict(flatten(config.to_dict())), {"rules": {}}
    keys = [key for key in unused_keys(config) if not key.startswith("learn.") and key != "stop_rlne"]
    for key in keys:
        value = other_value(key, values[key])
        value = round(value) if type(values[key]) is int else value
        (overrides["rules"] if key.startswith("rules.") else overrides)[key.removeprefix("rules.")] = value
    limit = {"max_iterations": 30}
    with pytest.warns(UserWarning, match="has no effect in this model") as caught:
        changed = load_model(name, **overrides, **limit)
    assert sorted(str(each.message).partition("=")[0] for each in caught) == sorted(f"model.{key}" for key in keys)
    for case in ("several_coils noisy", "trajectory quiet", "coil_series noisy", "one_coil cropped"):
        images = (solved(case, "", model).image for model in (load_model(name, **limit), changed))
        np.testing.assert_array_equal(*images)
