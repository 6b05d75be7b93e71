"""Whatever a user hands to the public layers, the fused path gives the plain path's result or the same error."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import kernel_calls, noise, scan

from unrolled_admm import (
    FilterBank,
    FiniteDifference,
    Fourier,
    GeneralizedLayer,
    InputError,
    Penalty,
    Problem,
    SGSLayer,
    Wavelet,
    kkt_residuals,
    load_model,
    reconstruct,
)

CHANGES = {
    "smaller": lambda x: x[..., 1:-1, 1:-1],
    "larger": lambda x: torch.cat([x, x], -1),
    "transposed": lambda x: x.mT,
    "one slice": lambda x: x[:1],
    "no slices": lambda x: x[:0],
    "more slices": lambda x: torch.cat([x, x]),
    "first axis gone": lambda x: x[0],
    "second axis gone": lambda x: x[:, 0],
    "new axis": lambda x: x[:, None],
    "one row": lambda x: x[..., :1, :],
    "one column": lambda x: x[..., :1],
    "one number": lambda x: x.flatten()[0],
    "magnitude": lambda x: x.abs(),
    "complex": lambda x: x * 1j,
    "single": lambda x: x.to(torch.complex64 if x.is_complex() else torch.float32),
    "half": lambda x: x.abs().bfloat16(),
    "integers": lambda x: (3 * x.abs()).long(),
    "column-major": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "broadcast": lambda x: x[..., :1].expand_as(x),
    "lazily conjugated": lambda x: x.conj(),
    "lazily negated": lambda x: (x * 1j).conj().imag,
    "with gradient": lambda x: x.clone().requires_grad_(x.is_floating_point() or x.is_complex()),
    "NaN": lambda x: x * torch.nan,
}
PLACES = ("mu", "lam", "data", "gamma", "filters", "with_image", "image", "sigma", "misfit")
BLOCKS = tuple(f"{block}.{part}" for block in ("tv", "wavelet", "data") for part in ("dual", "image"))


def outcome(changes, kind, compact, coils, fused):
    """Two iterations, with the arrays at some places changed."""

    def at(place, values):
        return CHANGES[changes[place]](values) if place in changes else values

    _, kspace, mask, maps = scan(6, 7, slices=2, coils=coils)
    encoding, data = Fourier(mask, maps), kspace
    if compact:
        measurement = load_model("paper_sgs").measure(kspace, mask, maps)
        encoding, data = measurement.encoding, measurement.data
    mu, lam, filters = (noise(*shape, dtype=torch.float64) for shape in ((2, 1, 6, 7), (2, 3, 6, 7), (3, 3, 3)))
    try:
        problem = Problem(
            encoding,
            at("data", data),
            mu=at("mu", mu.exp()),
            lam=at("lam", lam.exp()),
            wavelet=FilterBank(at("filters", filters), (6, 7)),
            data_term=Penalty(at("gamma", torch.full((2, 1, 1), 0.01, dtype=torch.float64)).flatten()),
            fused=fused,
        )
        layer = kind(sigma_rule=True)
        state = layer(problem.start(zero_filled=True), problem)
        state = state.with_image(at("with_image", state.image))
        blocks = {
            name: block._replace(dual=at(f"{name}.dual", block.dual), image=at(f"{name}.image", block.image))
            for name, block in (("tv", state.tv), ("wavelet", state.wavelet), ("data", state.data))
        }
        sigma, misfit = at("sigma", state.sigma[:, None, None]).flatten(), at("misfit", data)
        state = replace(state, image=at("image", state.image), sigma=sigma, misfit=misfit, **blocks)
        state = layer(state, problem)
        return state.image.detach(), kkt_residuals(state, problem).kkt.detach()
    except (InputError, RuntimeError, IndexError) as error:
        return type(error)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.dictionaries(st.sampled_from(PLACES + BLOCKS), st.sampled_from(list(CHANGES)), min_size=1, max_size=2),
    st.sampled_from([SGSLayer, GeneralizedLayer]),
    st.booleans(),
    st.sampled_from([1, 2]),
)
@pytest.mark.filterwarnings("ignore:Casting complex values to real")
def test_wrong_shapes_types_and_strides_never_tell_the_paths_apart(changes, kind, compact, coils):
    fused, plain = (outcome(changes, kind, compact, coils, fused) for fused in (True, False))
    if isinstance(plain, type):
        assert fused is plain
    else:
        torch.testing.assert_close(fused, plain, rtol=1e-4, atol=1e-5, equal_nan=True)


def test_odd_strides_still_reach_the_kernels():
    changes = {"mu": "strided", "lam": "column-major", "image": "lazily conjugated", "data.dual": "strided"}
    with kernel_calls() as (kernels, plain):
        assert not isinstance(outcome(changes, SGSLayer, True, 2, True), type)
    assert (len(kernels), plain) == (6, set())


def solved(fused=True, layer=None, **parts):
    _, kspace, mask, _ = scan(6, 7, slices=2)
    problem, layer = Problem(Fourier(mask), kspace, fused=fused, **parts), layer or SGSLayer()
    state = problem.start()
    for _ in range(5):
        state = layer(state, problem)
    return state.image


def test_the_weights_of_a_result_pose_a_problem():
    _, kspace, mask, _ = scan(6, 7, slices=2, real=True)
    filters, mu, lam = reconstruct(kspace.numpy(), mask, model="pretrained", real=True, weights=True).weights
    bank = FilterBank(torch.from_numpy(filters), (6, 7))
    expected = solved(False, mu=torch.from_numpy(mu[:, None]), lam=torch.from_numpy(lam), wavelet=bank)
    torch.testing.assert_close(solved(mu=mu, lam=lam, wavelet=bank), expected)


def test_mu_may_be_given_for_each_slice_or_as_one_map():
    each = solved(mu=torch.tensor([0.25, 2.0]))
    torch.testing.assert_close(each, torch.stack([solved(mu=0.25)[0], solved(mu=np.float32(2))[1]]))
    torch.testing.assert_close(solved(mu=torch.full((6, 7), 2.0)), solved(mu=2))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"mu": torch.ones(2, 1, 4, 5)}, r"mu of shape \(2, 1, 4, 5\) does not fit"),
        ({"mu": torch.ones(7, 6)}, "mu of shape"),
        ({"mu": -1}, "at least 0"),
        ({"lam": torch.ones(3)}, r"\(4,\) for the bands"),
        ({"lam": torch.ones(2, 6, 7)}, "lam of shape"),
        ({"lam": torch.ones(4, dtype=torch.cfloat)}, "must be real"),
    ],
)
def test_weights_that_do_not_fit_are_named(parts, message):
    with pytest.raises(InputError, match=message):
        solved(**parts)


def test_a_new_image_is_converted_or_named():
    _, kspace, mask, _ = scan()
    state = Problem(Fourier(mask), kspace).start(zero_filled=True)
    torch.testing.assert_close(state.with_image(state.image.abs()).image, state.image.abs() + 0j)
    with pytest.raises(InputError, match=r"shape \(1, 10, 8\)"):
        state.with_image(state.image[:, 1:-1, 1:-1])
    with pytest.raises(InputError, match="is complex"):
        Problem(Fourier(mask, real=True), kspace).start().with_image(state.image)


def test_a_subclass_or_a_replaced_method_is_obeyed():
    class Halved(Wavelet):
        def forward(self, image):
            return super().forward(image)[:, 1:] / 2

        def adjoint(self, dual):
            return super().adjoint(torch.cat([0 * dual[:, :1], dual], 1)) / 2

    patched = Wavelet()
    patched.forward, patched.adjoint = Halved().forward, Halved().adjoint
    expected = solved(lam=torch.tensor([0, 1, 1, 1]), layer=SGSLayer(tau2=4))
    for wavelet in (Halved(), patched):
        torch.testing.assert_close(solved(wavelet=wavelet, lam=torch.full((3,), 2.0), layer=SGSLayer(tau2=1)), expected)


@pytest.mark.parametrize("size", [1, 2, 41])
def test_filters_of_any_size_as_b_and_as_w(size):
    bank = FilterBank(noise(3, size, size, dtype=torch.float64), (6, 7))
    torch.testing.assert_close(*(solved(fused, difference=bank, wavelet=bank) for fused in (True, False)))


def test_tau1_follows_b_by_default_and_is_checked_against_it_when_given():
    rows = FiniteDifference(axes=(-2,))
    torch.testing.assert_close(solved(difference=rows), solved(difference=rows, layer=SGSLayer(tau1=4)))
    for tau1, difference in ((3.9, rows), (7.9, FiniteDifference())):
        with pytest.raises(InputError, match=f"‖B‖² = {difference.squared_norm:g}"):
            solved(difference=difference, layer=SGSLayer(tau1=tau1))


def test_a_learned_step_cannot_cross_its_operators_bound():
    rows, layer = FiniteDifference(axes=(-2,)), SGSLayer(tau1=5, learn=["tau1"])
    layer.scalars["tau1"].restart(2)
    expected = solved(difference=rows, layer=SGSLayer(tau1=8))
    torch.testing.assert_close(solved(difference=rows, layer=layer), expected, atol=1e-6, rtol=0)
