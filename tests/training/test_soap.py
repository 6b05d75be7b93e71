import pytest
import torch

from unrolled_admm.training.soap import Soap


def fit(make, steps=150):
    """Least squares with strongly correlated inputs, which Adam's diagonal scaling cannot undo."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    mixing = basis * torch.logspace(0, -2, 8) @ basis.T
    truth, weights = torch.randn(4, 8, 1, generator=generator) / 4, torch.zeros(4, 8, 1, requires_grad=True)
    optimizer = make([weights])
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / steps)
        optimizer.zero_grad()
        ((weights - truth)[..., 0] @ mixing @ torch.randn(8, 32, generator=generator)).square().mean().backward()
        optimizer.step()
    return (weights - truth).detach()


def adam(weights):
    return torch.optim.Adam(weights, betas=(0.9, 0.99))


def test_without_rotation_it_is_adam():
    torch.testing.assert_close(fit(lambda weights: Soap([{"params": weights}])), fit(adam))


def test_rotation_solves_a_correlated_problem_sooner():
    assert fit(lambda weights: Soap([{"params": weights, "rotate": True}])).norm() < fit(adam).norm() / 10


def test_weight_decay_shrinks_weights_that_get_no_push():
    weights = torch.ones(2, 2, 1, requires_grad=True)
    weights.grad = torch.zeros_like(weights)
    Soap([{"params": [weights], "rotate": True, "lr": 0.1, "weight_decay": 0.5}]).step()
    torch.testing.assert_close(weights, torch.full_like(weights, 0.95))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(), (5,), (4, 3), (2, 1500), (3, 2, 2, 2, 2), (0, 3)], ids=str)
def test_any_shape_and_type_descends_and_resumes(shape, dtype):
    goal = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))

    def trained(stop):
        weights = torch.nn.Parameter(torch.zeros_like(goal))
        optimizer = Soap([{"params": [weights], "rotate": True, "bounded": True, "lr": 0.1}])
        for step in range(20):
            if step == stop:
                state, optimizer = optimizer.state_dict(), Soap([{"params": [weights]}])
                optimizer.load_state_dict(state)
            optimizer.zero_grad()
            (weights - goal).abs().square().sum().backward()
            optimizer.step()
        return weights.detach()

    assert (trained(None) - goal).norm() <= 0.5 * goal.norm()
    assert trained(12).equal(trained(None))
