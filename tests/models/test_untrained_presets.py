"""Before any training, the two presets for training are near `classical` in every geometry."""

import numpy as np
import pytest
from scenes import ball, coils, direct_sum, error, fft3, random_mask, spokes

from unrolled_admm import fft2c, ifft2c, reconstruct
from unrolled_admm.cli.eval.sources import head_slice

SHAPE = (48, 48)
LINES = (np.arange(48) % 3 == 0) | (abs(np.arange(48) - 23.5) < 8)


def scan_of(geometry):
    """Exact k-space, its other arguments, and the true image."""
    head = fft2c(np.asarray(head_slice()))
    image, maps = ifft2c(head[104:152, 104:152]), coils(6, *SHAPE)
    image = image / abs(image).max()
    if geometry == "one coil":
        return fft2c(image), {"mask": LINES}, image
    if geometry == "coils":
        return fft2c(maps * image)[None], {"mask": LINES}, image
    if geometry == "spokes":
        points = spokes(20, SHAPE)
        return direct_sum(maps * image, points), {"trajectory": points, "shape": SHAPE}, image
    if geometry == "series":
        frames = np.stack([ifft2c(fft2c(image) * np.exp(0.05j * np.sin(t) * np.arange(-24, 24))) for t in range(8)])
        return fft2c(frames), {"mask": random_mask(8, 1, 48, rate=0.25, centre=4), "axes": "thw"}, frames
    volume = ball(24, 24, 24)
    mask = random_mask(24, 1, 24, rate=0.2, centre=6, axes=(0, 2))
    return fft3(coils(4, 24, 24, 24) * volume), {"mask": mask, "axes": "cdhw"}, volume


@pytest.mark.parametrize("geometry", ["one coil", "coils", "spokes", "series", "volume"])
def test_an_untrained_preset_is_near_classical(geometry):
    kspace, arguments, truth = scan_of(geometry)
    noise = np.random.default_rng(0).normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]
    kspace = (kspace + noise).astype(np.complex64)
    models = ("classical", "learned_scalars", "learned_regularizer")
    tuned, *untrained = (error(reconstruct(kspace, **arguments, model=each).image, truth) for each in models)
    assert 20 * np.log10(max(untrained) / tuned) < 1.5
