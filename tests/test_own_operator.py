"""`operator=`: a user's own K under any model."""

import os
from pathlib import Path

import cvxpy
import numpy as np
import pytest
import torch
from gradients import network_of, slopes
from stand_in import DEVICE, device
from torch import nn
from toy import noise, scan

import unrolled_admm as ua
from unrolled_admm import Fourier, InputError, Operator, check_adjoint, load_model, operator_norm, reconstruct
from unrolled_admm.mri.coils.synthetic import loop_fields


class Matrix(Operator):
    """Images of any shape, to a vector."""

    def __init__(self, matrix, shape, **attributes):
        self.matrix, self.shape = matrix, shape
        vars(self).update(attributes)

    def forward(self, image):
        return self.matrix @ image.flatten()

    def adjoint(self, dual):
        return (self.matrix.mH @ dual).reshape(self.shape)


class Shaded(Operator):
    """Another operator, after a factor on each pixel."""

    def __init__(self, inner, factors, **attributes):
        self.inner, self.factors = inner, torch.as_tensor(factors)
        vars(self).update(attributes)

    def forward(self, image):
        return self.inner(image * self.factors)

    def adjoint(self, dual):
        return self.inner.adjoint(dual) * self.factors.conj()


def noisy_scan(size=16, **keys):
    image, kspace, mask, maps = scan(size, size, **keys)
    return image, (kspace + 0.03 * noise(*kspace.shape, seed=2, dtype=kspace.dtype)) * mask[:, None], mask, maps


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


IMAGE, DATA, MASK, MAPS = noisy_scan(slices=2, coils=3)
K = Fourier(MASK, MAPS)


def test_the_papers_problem_with_a_dense_matrix_has_cvxpys_solution():
    matrix, truth = 40 * noise(18, 30, dtype=torch.float64), scan(6, 5, real=True)[0][0]
    operator = Matrix(matrix, (6, 5))
    data = operator(truth).numpy()
    found = reconstruct(data, operator=operator, model=load_model("paper_sgs", lam=0.0, stop_kkt=1e-6), converge=True)
    image = cvxpy.Variable((6, 5))
    steps = [cvxpy.vec(image - moved, "C") for moved in (image[np.arange(6) - 1], image[:, np.arange(5) - 1])]
    variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack(steps), axis=0))
    cvxpy.Problem(cvxpy.Minimize(variation), [matrix.numpy() @ cvxpy.vec(image, "C") == data]).solve()
    assert (found.axes, found.image.dtype, found.stop_reasons) == ("hw", np.float64, ("kkt",))
    np.testing.assert_allclose(found.image, image.value, atol=2e-4)


@pytest.mark.parametrize(("model", "coils"), [("classical", 1), ("pretrained", 1), ("pretrained", 4), ("paper_sgs", 1)])
def test_our_own_k_gives_nearly_the_ordinary_image(model, coils):
    image, data, mask, maps = noisy_scan(48, dtype=torch.complex64)
    if coils > 1:
        maps = loop_fields(coils, torch.linspace(-1, 1, 48), torch.linspace(-1, 1, 48), torch.Generator())
        maps = maps / maps.norm(dim=0)
        data = ua.fft2c(maps * image + 0.03 * noise(1, coils, 48, 48, dtype=image.dtype))
    keys = {"model": model, "iterations": 20 if model == "paper_sgs" else None}
    ordinary = reconstruct(data, mask, maps=maps, **keys)
    own = reconstruct(data, operator=Fourier(mask, maps), **keys)
    assert error(own.image, ordinary.solution) < 0.015
    assert own.warnings == (None,)
    assert own.noise == pytest.approx(ordinary.noise, rel=0.2)
    assert own.decisions[0]["sampling_rate"] == pytest.approx(ordinary.decisions[0]["sampling_rate"], rel=0.05)


@pytest.mark.skipif("UNROLLED_ADMM_DATA" not in os.environ, reason="needs acquired data")
def test_so_it_does_on_an_acquired_scan():
    kspace = torch.from_numpy(np.load(Path(os.environ["UNROLLED_ADMM_DATA"], "multicoil/noisy_16coil.npy")))
    mask = ua.make_mask("random", (128, 128), centre_fraction=0.12)
    maps = ua.coil_maps(kspace, mask, map_sets=1)
    own = reconstruct(kspace, operator=Fourier(mask, maps), model="pretrained")
    assert error(own.image, reconstruct(kspace, mask, maps=maps, model="pretrained").solution) < 0.025


@pytest.mark.parametrize(
    ("gain", "stated", "most"), [(1e-12, 1, 1e-4), (1e12, 1, 1e-4), (7, 1e4, 0.03), (7, None, 0.03)]
)
def test_the_norm_of_k_does_not_matter(gain, stated, most):
    single, data = Fourier(MASK, MAPS.to(torch.complex64)), DATA.to(torch.complex64)
    wanted = reconstruct(data, operator=single, iterations=20)
    operator = Shaded(single, gain, squared_norm=stated and stated * gain**2)
    found = reconstruct(gain * data, operator=operator, iterations=20)
    assert error(found.image, wanted.image) < most
    assert found.noise / gain == pytest.approx(wanted.noise, rel=3 * most)


def test_a_slice_does_not_depend_on_the_others():
    gains = torch.tensor([1, 1e-3], dtype=torch.float64)[:, None, None]
    both = reconstruct(DATA * gains[:, None], operator=Shaded(K, gains))
    alone = reconstruct(DATA[1:] * 1e-3, operator=Shaded(Fourier(MASK[1:], MAPS[1:]), gains[1:]))
    torch.testing.assert_close(both.image[1:], alone.image)


@pytest.mark.parametrize(("model", "by_plane"), [("pretrained", False), ("pretrained", True)])
def test_a_series_with_its_history(model, by_plane):
    keys = {"axes": "thw", "model": model, "by_plane": by_plane, "reference": IMAGE, "history": True}
    found = reconstruct(DATA, operator=K, **keys)
    assert (found.axes, found.image.shape, found.solution.shape) == ("thw", IMAGE.shape, IMAGE.shape)
    assert found.history[0].rlne[-1] == pytest.approx(error(found.image, IMAGE))
    assert error(found.image, IMAGE) < 0.5 * error(K.adjoint(DATA), IMAGE)


def test_a_real_image_gets_the_weights_for_real_images():
    image, data, mask, _ = noisy_scan(real=True)
    asked = reconstruct(data, operator=Fourier(mask), real=True, model="pretrained").image
    assert asked.dtype == image.dtype
    assert error(asked, image) < 0.1
    torch.testing.assert_close(reconstruct(data, operator=Fourier(mask, real=True), model="pretrained").image, asked)


def test_k_may_use_autograd_and_overwrite_its_argument():
    class Careless(Shaded):
        def forward(self, image):
            return self.inner(image.mul_(self.factors))

        def adjoint(self, dual):
            return torch.autograd.functional.vjp(super().forward, IMAGE, dual)[1]

    factors = noise(16, 16, dtype=torch.float64).sigmoid()
    found, wanted = (reconstruct(DATA, operator=kind(K, factors), iterations=3).image for kind in (Careless, Shaded))
    torch.testing.assert_close(found, wanted)


def test_any_module_gets_k_and_b():
    class Descent(nn.Module):
        def forward(self, measurement):
            image, operator = measurement.first, measurement.encoding
            for _ in range(20):
                image = image - operator.adjoint(operator(image) - measurement.data)
            return image

    class OnKspace(nn.Module):
        def forward(self, measurement):
            return ua.ifft2c(measurement.kspace)

    matrix = 5 * noise(200, 12)
    operator, truth = Matrix(matrix, (4, 3)), noise(4, 3)
    torch.testing.assert_close(reconstruct(operator(truth), operator=operator, model=Descent()).image, truth)
    with pytest.raises(InputError, match="has no kspace, mask"):
        reconstruct(DATA, operator=K, model=OnKspace())
    with pytest.raises(InputError, match="Descent takes the axes hw"):
        reconstruct(DATA, operator=K, model=Descent(), axes="thw")
    with pytest.raises(InputError, match="cannot serve iterations"):
        reconstruct(DATA, operator=K, model=Descent(), history=True)


def test_gradients_reach_the_data_and_the_parameters_of_k():
    factors = 2 + 0.2 * noise(16, 16)
    for run, point in (
        (lambda values: network_of("pretrained")(DATA, operator=Shaded(K, values)), factors),
        (lambda values: network_of("classical")(values, operator=Shaded(K, factors, squared_norm=50)), DATA),
    ):
        automatic, numeric = slopes(run, point)
        assert automatic == pytest.approx(numeric, rel=1e-4)


def test_a_network_gives_the_image_of_reconstruct():
    network = network_of("classical")
    wanted = reconstruct(DATA, operator=K, model=network).image
    torch.testing.assert_close(network(DATA, operator=K), wanted)
    torch.testing.assert_close(network(network.measure(DATA, operator=K)), wanted)
    with pytest.raises(InputError, match="mask cannot be used with operator"):
        network(DATA, MASK, operator=K)


def test_another_device_gives_the_same_image_and_gradient():
    def run(where):
        data, mask, maps = (each.to(where) for each in (DATA.to(torch.complex64), MASK, MAPS.to(torch.complex64)))
        network = load_model("classical", implicit=True, max_iterations=3, stop_kkt=0, fused=False)
        weights = (0.9 * mask).requires_grad_()
        own = network(data, operator=Fourier(weights, maps))
        (own + network(data, weights, maps)).abs().sum().backward()
        return own.detach().cpu(), weights.grad.cpu()

    with device():
        remote = run(DEVICE)
    for found, wanted in zip(remote, run("cpu"), strict=True):
        assert error(found, wanted) < 1e-3


WRONG = {
    "Shaded.adjoint is not the adjoint": [
        {"adjoint": lambda dual: 1.01 * K.adjoint(dual)},
        {"adjoint": lambda dual: K.adjoint(dual).conj()},
        {"adjoint": lambda dual: K.adjoint(dual).roll(1, -1)},
        {"forward": lambda image: K(image) + 0.1},
    ],
    "Shaded.squared_norm=0.9 is too small": [{"squared_norm": 0.9}],
    "must be a finite number above 0": [{"squared_norm": float("nan")}, {"squared_norm": "1"}],
    "mixes the 2 slices": [
        {"forward": lambda image: K(image.flip(0)), "adjoint": lambda dual: K.adjoint(dual).flip(0)}
    ],
    "first axis of the data": [{"forward": lambda u: K(u)[None], "adjoint": lambda x: K.adjoint(x[0])}],
    "gives only zeros": [{"factors": torch.zeros(())}],
    "gives NaN or Inf": [{"factors": torch.tensor(torch.nan)}],
    "Shaded.forward must map": [{"forward": lambda image: K(image)[:, :1]}],
    "must return a real or complex tensor, not a ndarray": [{"adjoint": lambda dual: K.adjoint(dual).numpy()}],
    "Shaded.adjoint fails on": [{"factors": torch.ones(5)}],
}


@pytest.mark.parametrize(("message", "changes"), [(text, each) for text, all_ in WRONG.items() for each in all_])
def test_a_wrong_operator_is_refused_by_name(message, changes):
    operator = Shaded(K, 1.0)
    vars(operator).update(changes)
    with pytest.raises(InputError, match=message):
        reconstruct(DATA[None] if message.startswith("first") else DATA, operator=operator)


@pytest.mark.parametrize(
    "keys",
    [
        *({"mask": MASK}, {"maps": MAPS}, {"trajectory": MASK}, {"shape": (4, 4)}, {"virtual_coils": 2}),
        *({"map_sets": 1}, {"correct_delays": True}, {"crop": (4, 4)}, {"error_map": True}, {"adapt": True}),
        *({"axes": "schw"}, {"reference": IMAGE[:1]}, {"weights": True, "axes": "thw", "by_plane": True}),
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_an_option_that_cannot_apply_is_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        reconstruct(DATA, operator=K, **keys)


def test_bad_data_and_no_operator_are_refused():
    for data, operator, message in (("a.h5", K, "as an array"), (DATA / 0, K, "NaN"), (DATA, Fourier, "instance")):
        with pytest.raises(InputError, match=message):
            reconstruct(data, operator=operator)


def test_an_operator_that_does_not_describe_the_scan_gets_a_warning():
    _, data, mask, maps = noisy_scan(32, coils=4)
    assert reconstruct(data, operator=Fourier(mask, maps)).warnings == (None,)
    assert "does not describe" in reconstruct(data, operator=Fourier(mask, maps.roll(1, 1))).warnings[0]


def test_a_k_that_is_no_fourier_sampling_gives_a_good_image_or_a_warning():
    class Identity(Operator):
        forward = adjoint = staticmethod(torch.clone)

    image = scan(32, 32, real=True, dtype=torch.complex64)[0]
    holes = Shaded(Identity(), (noise(32, 32).real > 0).float())
    found = reconstruct(holes(image), operator=holes)
    assert found.warnings == (None,)
    assert found.noise < 0.1
    assert error(found.image, image) < 0.3 * error(holes(image), image)
    learned = reconstruct(holes(image), operator=holes, model="pretrained")
    assert "unlike Fourier sampling" in learned.warnings[0]
    dense = Matrix(noise(200, 1024, dtype=torch.float32), (32, 32))
    assert "noise level is estimated as" in reconstruct(dense(image), operator=dense, iterations=1).warnings[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_the_helpers_agree_with_a_dense_matrix(dtype):
    matrix, other = noise(2, 300, 400, dtype=dtype)
    operator, image = Matrix(matrix, (20, 20)), np.zeros((20, 20), "f4" if dtype == torch.float32 else "c16")
    assert 1 <= operator_norm(operator, image) / torch.linalg.matrix_norm(matrix, 2) <= 1.09
    assert check_adjoint(operator, image) < 1e-5
    operator.adjoint = Matrix(matrix + 0.1 * other, (20, 20)).adjoint
    assert 0.02 < check_adjoint(operator, image, tolerance=1) < 0.3
    for helper in (check_adjoint, operator_norm):
        with pytest.raises(InputError, match=r"Matrix\.adjoint is not the adjoint"):
            helper(operator, image)


def test_the_norm_finds_one_bright_pixel():
    factors = torch.ones(256, 256)
    factors[3, 4] = 1.05
    assert 1.05 <= operator_norm(Shaded(Fourier(torch.ones(256)), factors), torch.zeros(1, 256, 256)) <= 1.05 * 1.09
