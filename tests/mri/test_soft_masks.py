"""Masks with weights."""

import numpy as np
import pytest
import torch
from gradients import inputs_of, loss_of, network_of, slopes
from toy import noise, scan

from unrolled_admm import Fourier, InputError, fft2c, ifft2c, load_model, reconstruct

IMAGE, _, MARKS, _ = scan(16, 12)
KSPACE = fft2c(IMAGE)


def weights(*shape):
    return noise(*shape, seed=5, dtype=torch.float64).sigmoid()


def test_the_weights_are_those_of_the_squared_misfit():
    soft = weights(2, 16, 12)
    frames = KSPACE + 0.1 * noise(2, 16, 12)
    measurement = load_model("paper_sgs").measure(frames, soft)
    guess = noise(2, 16, 12, seed=1)
    misfit = measurement.encoding(guess) - measurement.data
    torch.testing.assert_close(misfit.abs().square().sum(), (soft * (fft2c(guess) - frames).abs().square()).sum())
    torch.testing.assert_close(measurement.encoding.adjoint(misfit), ifft2c(soft * (fft2c(guess) - frames)))
    torch.testing.assert_close(measurement.rate, soft.mean((1, 2)))


@pytest.mark.parametrize(
    ("name", "case"),
    [("pretrained", "coils"), ("pretrained", "spokes"), ("classical", "series"), ("paper_sgs", "real")],
)
def test_a_soft_mask_has_the_true_gradient_and_ends_in_the_hard_one(name, case):
    network, (kspace, maps, others) = network_of(name), inputs_of(case)
    marks = others.pop("mask", weights(*kspace.shape[-2:]) > 0.3)

    def run(mask):
        return network(kspace, mask, maps, **others)

    automatic, numeric = slopes(run, weights(*marks.shape))
    assert automatic == pytest.approx(numeric, rel=1e-4)
    torch.testing.assert_close(run(marks.double().requires_grad_()), run(marks), atol=1e-5, rtol=0)


def test_a_line_that_is_not_taken_has_a_gradient():
    """A straight-through estimator needs it."""
    lines = torch.tensor([1, 0, 0, 1, 0, 1, 1, 1, 0, 0, 1, 0]).double().requires_grad_()
    loss = loss_of(network_of("classical")(KSPACE, lines))
    loss.backward()
    moved = lines.detach() + 1e-7 * (torch.arange(12) == 4)
    numeric = (loss_of(network_of("classical")(KSPACE, moved)) - loss) / 1e-7
    assert abs(numeric) > 0.1
    assert lines.grad[4].item() == pytest.approx(numeric.item(), rel=1e-3)


def test_equal_weights_in_a_volume_get_gradients_of_their_own():
    volume = fft2c(scan(8, 6, slices=4)[0])
    for shape in ((4, 8, 6), (4, 1, 6), (8, 6)):
        soft = torch.full(shape, 0.5, dtype=torch.float64, requires_grad=True)
        loss_of(network_of("classical")(volume, soft, axes="dhw")).backward()
        assert soft.grad.all()


@pytest.mark.parametrize("value", [1.0, 255.0, 1 / 255, -1.0])
def test_a_mask_of_zero_and_one_other_value_only_marks_samples(value):
    network = network_of("classical")
    assert network(KSPACE, value * MARKS).equal(network(KSPACE, MARKS))
    assert Fourier(value * MARKS)(IMAGE).equal(Fourier(MARKS)(IMAGE))
    assert reconstruct(KSPACE, value * MARKS, iterations=2).image.equal(reconstruct(KSPACE, MARKS, iterations=2).image)


def test_fourier_multiplies_by_the_weights():
    soft = weights(12).requires_grad_()
    torch.testing.assert_close(Fourier(soft)(IMAGE)[:, 0], KSPACE * soft)
    assert torch.autograd.gradcheck(lambda mask: Fourier(mask).adjoint(KSPACE[None]), soft, fast_mode=True)
    assert not Fourier(soft).orthonormal_rows


def test_weights_are_never_dropped_silently(tmp_path):
    network, soft = network_of("classical"), weights(12)
    with pytest.raises(InputError, match="between 0 and 1: apply a sigmoid"):
        network(KSPACE, soft.logit().requires_grad_())
    with pytest.warns(UserWarning, match="they are not weights"):
        assert network(KSPACE, 3 * soft * MARKS).equal(network(KSPACE, MARKS))
    np.save(tmp_path / "scan.npy", KSPACE.numpy())
    for kspace in (KSPACE, tmp_path / "scan.npy"):
        with pytest.warns(UserWarning, match="call a Network, which takes them as weights"):
            reconstruct(kspace, soft, iterations=1)
