"""The fused path against the plain one, which is the definition."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import kernel_calls, noise, scan, shaken

from unrolled_admm import FilterBank, Fourier, GeneralizedLayer, Penalty, Problem, SGSLayer, load_model
from unrolled_admm.kernels.buffers import Pool, empty_like
from unrolled_admm.kernels.tracing import LANES

CNN_TESTS = Path(__file__).parents[1] / "models/test_fused_cnn.py"
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
scans = st.fixed_dictionaries(
    {
        "height": st.integers(1, 21),
        "width": st.integers(1, 37),
        "slices": st.integers(1, 3),
        "coils": st.sampled_from([1, 1, 3]),
        "sets": st.sampled_from([1, 2]),
        "real": st.booleans(),
        "lines": st.booleans(),
        "seed": st.integers(0, 99),
    }
)


def both(run, plain_steps=frozenset()):
    """`run(fused)` on either path. With `fused`, kernels must do every update but those in `plain_steps`."""
    with kernel_calls() as (kernels, plain):
        fused = run(True)
    assert kernels >= {"projected_step", "data_step", "combine"} - plain_steps
    assert plain - {"combine"} == plain_steps if plain_steps else not plain
    with kernel_calls() as (kernels, plain):
        unfused = run(False)
    assert plain
    assert not kernels
    return fused, unfused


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
    fused, plain = both(lambda on: load_model(preset, fused=on, **overrides)(kspace, mask, maps, options["real"]))
    torch.testing.assert_close(fused, plain, rtol=0, atol=precision[1])


@pytest.mark.parametrize("shape", [(64, 128), (90, 368), (61, 49), (67, 16), (16, 134)], ids=str)
@pytest.mark.parametrize("lines", [False, True])
def test_every_radix_agrees_and_large_primes_take_the_plain_path(shape, lines):
    _, kspace, mask, maps = scan(*shape, coils=2, lines=lines)
    plain_steps = {"data_step"} if shape[1] == 134 or (shape[0] == 67 and not lines) else set()
    fused, plain = both(lambda on: load_model("paper_sgs", layers=3, fused=on)(kspace, mask, maps), plain_steps)
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)


def test_short_vectors_agree_too():
    """Without AVX-512 the loops have half the lanes, and other code at the end of a row."""
    if LANES == 8:
        pytest.skip("the other tests already use short vectors")
    script = f"""
import sys, pytest
from llvmlite import binding
features = binding.get_host_cpu_features()
features.update({{name: False for name in features if "avx512" in name or "avx10" in name}})
binding.get_host_cpu_features = lambda: features
from unrolled_admm.kernels.tracing import LANES
files = [{__file__!r}, {str(CNN_TESTS)!r}]
sys.exit(LANES != 8 or pytest.main([*files, "-q", "-p", "no:cacheprovider", "-k", "fused_and_plain"]))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("wavelet", [{"wavelet": "db2"}, {"levels": 2}])
def test_other_wavelets_agree(wavelet):
    _, kspace, mask, _ = scan(9, 11)
    plain_steps = {"projected_step"} if "levels" in wavelet else set()
    fused, plain = both(lambda on: load_model("paper_sgs", layers=8, fused=on, **wavelet)(kspace, mask), plain_steps)
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-12)


@settings(seeded, max_examples=16)
@given(scans, st.sampled_from(["learned_scalars", "learned_regularizer"]), st.sampled_from(["sgs", "generalized"]))
def test_fused_and_plain_gradients_agree(options, preset, algorithm):
    image, kspace, mask, maps = scan(**options)

    def run(fused):
        network = shaken(preset, fused=fused, algorithm=algorithm).double()
        output = network(kspace, mask, maps, options["real"])
        (output - image).abs().square().sum().backward()
        return output, {name: parameter.grad for name, parameter in network.named_parameters()}

    torch.testing.assert_close(*both(run), rtol=1e-6, atol=1e-8)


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


def test_gradcheck_through_the_fused_data_step():
    _, kspace, mask, maps = scan(4, 5, slices=2, coils=2, sets=2)
    network = load_model("classical", layers=2, data_term="penalty", normalise=False, final_projection=False)
    measurement = network.measure(kspace, mask, maps)

    def run(data, gamma):
        problem = Problem(measurement.encoding, data, data_term=Penalty(gamma))
        return network.layers[1](network.layers[0](problem.start(), problem), problem).image

    inputs = (measurement.data, torch.tensor([0.01, 0.02], dtype=torch.float64))
    with kernel_calls() as (kernels, plain):
        assert torch.autograd.gradcheck(run, [value.requires_grad_() for value in inputs], fast_mode=True)
    assert ("data_step" in kernels, plain) == (True, set())


def test_second_derivatives_are_refused_by_name_or_right():
    _, kspace, mask, _ = scan(4, 5)

    def curvature(fused):
        mu = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
        problem = Problem(Fourier(mask), kspace, mu=mu.square(), fused=fused)
        image = SGSLayer()(problem.start(zero_filled=True), problem).image
        (slope,) = torch.autograd.grad(image.real[0, 1, 1], mu, create_graph=True)
        return torch.autograd.grad(slope, mu)[0]

    assert curvature(False) != 0
    with pytest.raises(RuntimeError, match="fused=False"):
        curvature(True)
