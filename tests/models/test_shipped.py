"""What the shipped weights promise."""

import numpy as np
import pytest
import torch

from unrolled_admm import Operator, Penalty, Problem, load_model, reconstruct
from unrolled_admm.cli.eval.sources import head_slice
from unrolled_admm.data.simulation import with_coils, with_noise
from unrolled_admm.models.checkpoint import WEIGHTS_FOLDER
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.fft import fft2c
from unrolled_admm.mri.sampling.masks import MaskConfig, make_mask


class Spectrum(Operator):
    """KᵀK with an eigenvalue from 0 to 1 in each column."""

    squared_norm = 1.0
    roots = torch.linspace(0, 1, 101).sqrt()

    def forward(self, image):
        return self.roots * image

    adjoint = forward


@pytest.mark.parametrize(("real", "largest"), [(False, 1), (True, 1.5)])
def test_the_layers_amplify_no_eigenvalue_beyond_what_the_model_card_says(real, largest):
    network, encoding = load_model("pretrained", real=real), Spectrum()
    assert network.scalars()["tau3"].min() >= 1
    problem = Problem(encoding, encoding(torch.ones(1, 2, 101)), mu=0, lam=0, data_term=Penalty(1e-5), fused=False)
    state = problem.start()
    with torch.no_grad():
        for layer in network.layers:
            state = layer(state, problem)
    assert (state.image - 1).abs().max() <= largest


def test_it_beats_classical_on_several_coils_under_a_regular_mask_and_when_converged():
    rng = np.random.default_rng(0)
    coils = with_coils(rng, torch.tensor(head_slice()[::2, ::2], dtype=torch.complex64))[0]
    kspace = fft2c(with_noise(rng, coils, 0.005))[None]
    mask, truth = make_mask(MaskConfig("equispaced", 4, centre_fraction=0.12), (128, 128)), magnitude_image(kspace)
    classical, unrolled, converged = (
        float((reconstruct(kspace, mask, **options).image.abs() - truth).norm())
        for options in ({}, {"model": "pretrained"}, {"model": "pretrained", "converge": True})
    )
    assert max(unrolled, converged) < classical


def test_all_weights_fit_in_two_megabytes():
    assert 0 < sum(path.stat().st_size for path in WEIGHTS_FOLDER.iterdir()) < 2e6
