"""The small public functions."""

from importlib import metadata

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from toy import noise, shaken

import unrolled_admm
from unrolled_admm import (
    InputError,
    ModelConfig,
    Network,
    coil_maps,
    fft2c,
    ifft2c,
    image_metrics,
    load_model,
    make_mask,
    reconstruct,
    save_model,
)
from unrolled_admm.data.phantoms import random_phantom
from unrolled_admm.mri.coils.synthetic import synthetic_maps


def test_the_version_is_the_installed_one():
    assert unrolled_admm.__version__ == metadata.version("unrolled-admm")


def test_the_fft_is_numpys_centred_one_for_either_array_type():
    image = np.arange(35).reshape(5, 7)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    np.testing.assert_allclose(fft2c(image), expected, atol=1e-4)
    values = noise(2, 5, 7).requires_grad_()
    torch.testing.assert_close(back := ifft2c(fft2c(values)), values)
    assert back.requires_grad


def test_the_maps_are_those_of_reconstruct_and_serve_a_network():
    image = random_phantom(np.random.default_rng(0), 48)
    mask = make_mask("equispaced", (48, 48), acceleration=2, centre_fraction=0.4)
    kspace = fft2c(synthetic_maps(4, (48, 48), torch.Generator().manual_seed(0)) * image)[None].numpy() * mask
    maps, network = coil_maps(kspace), shaken("learned_scalars")
    expected = reconstruct(kspace, model=network).image
    np.testing.assert_allclose(network(torch.from_numpy(kspace), mask, maps).detach(), expected, atol=1e-5)


def test_the_metrics_are_scikit_images():
    truth, found = np.random.default_rng(0).random((2, 20, 24))
    scores = image_metrics(torch.from_numpy(1j * found)[None], truth)
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, found, data_range=truth.max()))
    assert scores["ssim"] == pytest.approx(structural_similarity(truth, found, data_range=truth.max()))


@pytest.mark.parametrize(("preset", "name"), [("learned_regularizer", "a/b.pt"), ("learned_scalars", "b.yaml")])
def test_a_saved_model_gives_the_same_image(tmp_path, preset, name):
    network, kspace, state = shaken(preset), noise(12, 12), torch.get_rng_state()
    save_model(network, tmp_path / name)
    assert torch.get_rng_state().equal(state)
    torch.testing.assert_close(load_model(tmp_path / name)(kspace), network(kspace), atol=1e-6, rtol=0)


def test_a_config_builds_a_network():
    config = ModelConfig(layers=2, sigma_rule=False, learn={"sigma": "shared"}, regularizer={"width": 4})
    assert Network(ModelConfig.from_dict(config.to_dict())).config == config


def test_wrong_arguments_are_named(tmp_path):
    grown, path = shaken("learned_scalars"), tmp_path / "a.ckpt"
    grown.extra = torch.nn.Linear(1, 1)
    for call, message in (
        (lambda: save_model(grown, path), "would not load"),
        (lambda: save_model(path, grown), "takes a Network"),
        (lambda: save_model(shaken("learned_scalars", spread=torch.nan), path), "NaN"),
        (lambda: Network("classical"), "takes a ModelConfig"),
        (lambda: fft2c(np.ones(3)), "axes H and W"),
        (lambda: coil_maps(np.ones((4, 16, 16))), "several coils"),
        (lambda: make_mask("radial", 16), r"\(H, W\)"),
        (lambda: make_mask("radial", (16, 16), line=3), "did you mean lines"),
        (lambda: make_mask("square", (16, 16)), "only none, radial"),
        (lambda: image_metrics(np.ones((2, 8, 8)), np.ones((8, 8))), "not the reference's"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert not path.exists()
