"""Autograd against central differences."""

from functools import cache

import torch
from toy import noise, scan

from unrolled_admm import NonUniformFourier, load_model, make_trajectory


@cache
def network_of(name):
    keys = {"classical": {"layers": 6}, "paper_sgs": {"layers": 4, "data_term": "ball", "normalise": True}}
    return load_model(name, **keys.get(name, {})).double().requires_grad_(False)


def inputs_of(case):
    """Noisy k-space, maps whose power varies, and the other arguments."""
    coils = 1 if "one coil" in case else 3
    frames = 3 if case == "series" else 1
    image, kspace, mask, maps = scan(16, 12, slices=frames, coils=coils, sets=1 + (case == "two sets"))
    maps = None if maps is None else maps[:1] * (1 + 0.1 * noise(16, 12, seed=3).real)
    others = {"mask": mask, "axes": "tchw" if case == "series" else None, "real": case == "real"}
    if "spokes" in case:
        points = torch.tensor(make_trajectory("radial", (16, 12), acceleration=2)).double()
        kspace, others = NonUniformFourier(points, (16, 12), maps)(image)[0], {"trajectory": points, "shape": (16, 12)}
    return kspace + 0.02 * noise(*kspace.shape, seed=4), maps, others


def loss_of(image):
    """It depends on the phase too."""
    return (image - noise(*image.shape, seed=9, dtype=image.dtype)).abs().square().sum()


def slopes(run, point, step=1e-8):
    """The slope of the loss of `run(point)` along a random direction: by autograd, and by differences."""
    leaf = point.detach().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss_of(run(leaf)), leaf)
    direction = noise(*point.shape, seed=8, dtype=point.dtype) * (point != 0)
    with torch.no_grad():
        numeric = (loss_of(run(point + step * direction)) - loss_of(run(point - step * direction))) / (2 * step)
    return float((gradient.conj() * direction).real.sum()), float(numeric)
