import numpy as np
import pytest
from skimage.data import shepp_logan_phantom

from unrolled_admm.mri.noise import complex_noise
from unrolled_admm.mri.phantom import shepp_logan


def test_the_phantom_is_the_papers():
    phantom = shepp_logan()
    assert np.linalg.norm(phantom) == pytest.approx(63.04, abs=0.005)
    assert (phantom.min(), phantom.max()) == (0, 1)


def test_the_phantom_agrees_with_scikit_images():
    assert (np.abs(shepp_logan((400, 400)) - shepp_logan_phantom()) > 0.01).mean() < 0.002


def test_noise_is_circular_seeded_and_of_the_stated_level():
    noise = complex_noise((200, 300), 3e-9, seed=(1, 2))
    assert noise.dtype == np.complex64
    assert np.array_equal(noise, complex_noise((200, 300), 3e-9, seed=(1, 2)))
    assert np.mean(np.abs(noise / 3e-9) ** 2) == pytest.approx(1, rel=0.02)
    assert abs(np.mean((noise / 3e-9) ** 2)) < 0.02
