"""Autograd against central differences."""

import torch
from toy import noise


def loss_of(image):
    """It depends on the phase too."""
    return (image - noise(*image.shape, seed=9, dtype=image.dtype)).abs().square().sum()


def slopes(run, point, step=1e-7):
    """The slope of the loss of `run(point)` along a random direction: by autograd, and by differences."""
    leaf = point.detach().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss_of(run(leaf)), leaf)
    direction = noise(*point.shape, seed=8, dtype=point.dtype) * (point != 0)
    with torch.no_grad():
        numeric = (loss_of(run(point + step * direction)) - loss_of(run(point - step * direction))) / (2 * step)
    return float((gradient.conj() * direction).real.sum()), float(numeric)
