"""The fused path against the plain one, which is the definition."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import noise, scan, shaken

from unrolled_admm import FilterBank, Fourier, GeneralizedLayer, Penalty, Problem, SGSLayer, load_model
from unrolled_admm.kernels.buffers import Pool, empty_like

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
scans = st.fixed_dictionaries(
    {
        "height": st.integers(1, 21),
        "width": st.integers(1, 37),
        "slices": st.integers(1, 3),
        "coils": st.sampled_from([1, 1, 3]),
        "real": st.booleans(),
        "lines": st.booleans(),
        "seed": st.integers(0, 99),
    }
)


@seeded
@given(
    scans,
    st.sampled_from(["paper_sgs", "paper_generalized", "paper_2sfppa"]),
    st.sampled_from(["equality", "ball", "penalty", "auto"]),
    st.sampled_from([0.0, 0.2]),
    st.sampled_from([(torch.complex64, 1e-4), (torch.complex128, 1e-12)]),
)
def test_fused_and_plain_solvers_agree(options, preset, term, lowpass, precision):
    _, kspace, mask, maps = scan(**options, dtype=precision[0])
    overrides = {"layers": 8, "data_term": term, "lam_lowpass": lowpass}
    fused, plain = (
        load_model(preset, fused=on, **overrides)(kspace, mask, maps, options["real"]) for on in (True, False)
    )
    torch.testing.assert_close(fused, plain, rtol=0, atol=precision[1])


@pytest.mark.parametrize("shape", [(64, 128), (90, 368), (61, 49), (67, 16), (16, 134)], ids=str)
@pytest.mark.parametrize("lines", [False, True])
def test_every_radix_agrees_and_large_primes_take_the_plain_path(shape, lines):
    _, kspace, mask, maps = scan(*shape, coils=2, lines=lines)
    fused, plain = (load_model("paper_sgs", layers=3, fused=on)(kspace, mask, maps) for on in (True, False))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)


@pytest.mark.parametrize("wavelet", [{"wavelet": "db2"}, {"levels": 2}])
def test_other_wavelets_agree(wavelet):
    _, kspace, mask, _ = scan(9, 11)
    fused, plain = (load_model("paper_sgs", layers=8, fused=on, **wavelet)(kspace, mask) for on in (True, False))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)


@settings(seeded, max_examples=16)
@given(scans, st.sampled_from(["learned_scalars", "learned_regularizer"]), st.sampled_from(["sgs", "generalized"]))
def test_fused_and_plain_gradients_agree(options, preset, algorithm):
    image, kspace, mask, maps = scan(**options)
    results = []
    for fused in (True, False):
        network = shaken(preset, fused=fused, algorithm=algorithm).double()
        output = network(kspace, mask, maps, options["real"])
        (output - image).abs().square().sum().backward()
        results.append((output, {name: parameter.grad for name, parameter in network.named_parameters()}))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kind", [SGSLayer, GeneralizedLayer])
@pytest.mark.parametrize("fused", [False, True])
def test_gradcheck_through_layers(kind, fused):
    _, kspace, mask, maps = scan(4, 5, coils=2)
    layer = kind(sigma=0.05)

    def run(data, filters, mu, lam, gamma):
        bank = FilterBank(filters, (4, 5))
        problem = Problem(
            Fourier(mask, maps), data, mu=mu, lam=lam, wavelet=bank, data_term=Penalty(gamma), fused=fused
        )
        return layer(layer(problem.start(zero_filled=True), problem), problem).image

    filters, mu, lam = (noise(*shape, dtype=torch.float64) for shape in ((2, 3, 3), (1, 1, 4, 5), (1, 2, 4, 5)))
    inputs = (kspace, filters, mu.exp(), lam.exp(), torch.tensor(0.01, dtype=torch.float64))
    assert torch.autograd.gradcheck(run, [value.requires_grad_() for value in inputs], fast_mode=True)


def test_a_layer_leaves_its_input_alone():
    _, kspace, mask, _ = scan()
    problem, layer = Problem(Fourier(mask), kspace), SGSLayer(sigma_rule=True)
    state = layer(problem.start(), problem)
    tensors = [*state.tv, *state.wavelet, *state.data, state.image, state.misfit, kspace]
    before = [tensor.clone() for tensor in tensors]
    layer(state, problem)
    torch.testing.assert_close(tensors, before, rtol=0, atol=0)


def test_a_buffer_is_reused_only_when_its_last_view_is_gone():
    like = torch.zeros(2, 3)
    with Pool().in_use():
        view = empty_like(like)[0]
        address = view.data_ptr()
        assert empty_like(like).data_ptr() != address
        del view
        assert empty_like(like).data_ptr() == address


def test_the_plain_path_runs_on_another_device():
    _, kspace, mask, _ = scan()
    problem = Problem(Fourier(mask.to("meta")), kspace.to("meta"))
    assert SGSLayer()(problem.start(), problem).image.is_meta
