"""The gradients for k-space and coil maps are the true derivatives."""

import pytest
import torch
from gradients import inputs_of, loss_of, network_of, slopes
from toy import noise, scan


@pytest.mark.parametrize(
    ("name", "case"),
    [
        *(("classical", case) for case in ("one coil", "two sets", "series", "spokes, one coil")),
        *(("pretrained", case) for case in ("coils", "real", "spokes")),
        ("pretrained_series", "series"),
        ("paper_sgs", "coils"),
    ],
)
def test_gradients_agree_with_differences(name, case):
    network, (kspace, maps, others) = network_of(name), inputs_of(case)
    automatic, numeric = slopes(lambda values: network(values, maps=maps, **others), kspace)
    assert automatic == pytest.approx(numeric, rel=1e-4)
    if maps is not None:
        automatic, numeric = slopes(lambda values: network(kspace, maps=values, **others), maps)
        assert automatic == pytest.approx(numeric, rel=1e-4)


def test_unit_maps_have_a_derivative_in_both_precisions():
    """Their norm is a maximum that every pixel reaches."""
    _, kspace, mask, maps = scan(16, 12, coils=3)
    kspace = kspace + 0.02 * noise(*kspace.shape)

    def run(values):
        return network_of("classical")(kspace.to(values.dtype), mask, values).to(torch.complex128)

    automatic, numeric = slopes(run, maps)
    assert automatic == pytest.approx(numeric, rel=1e-4)
    single, double = maps.to(torch.complex64).requires_grad_(), maps.requires_grad_()
    (loss_of(run(single)) + loss_of(run(double))).backward()
    assert (single.grad - double.grad).norm() < 1e-3 * double.grad.norm()


@pytest.mark.parametrize("name", ["classical", "pretrained_series"])
def test_gradients_are_finite_without_noise_motion_or_signal(name):
    _, kspace, mask, maps = scan(16, 12, coils=3, dtype=torch.complex64)
    kspace = torch.stack([kspace, 0 * kspace]).repeat(1, 3, 1, 1, 1).requires_grad_()
    maps = (maps * (torch.arange(12) > 1)).requires_grad_()
    loss_of(network_of(name)(kspace, mask, maps, axes="stchw")).backward()
    assert kspace.grad.isfinite().all()
    assert maps.grad.isfinite().all()


def test_a_gradient_does_not_change_the_image():
    kspace, maps, others = inputs_of("series")
    network = network_of("pretrained_series")
    tracked = network(kspace.clone().requires_grad_(), maps=maps.clone().requires_grad_(), **others)
    torch.testing.assert_close(tracked, network(kspace, maps=maps, **others))
