"""The modified Shepp-Logan phantom."""

from collections.abc import Iterable

import numpy as np

#: Intensity, half-axes in x and y, centre in x and y, and tilt in degrees. y points up.
SHEPP_LOGAN = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0.0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0.0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18.0),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18.0),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0.0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0.0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0.0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0.0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0.0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0.0),
)


def draw_ellipses(shape: tuple[int, int], ellipses: Iterable[Iterable[float]]) -> np.ndarray:
    """The sum of `ellipses`, given as in SHEPP_LOGAN, on MATLAB's grid: pixel centres from −1 to 1."""
    y, x = np.linspace(1, -1, shape[0])[:, None], np.linspace(-1, 1, shape[1])
    image = np.zeros(shape)
    for intensity, half_x, half_y, centre_x, centre_y, tilt in ellipses:
        cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        along = (x - centre_x) * cos + (y - centre_y) * sin
        across = (y - centre_y) * cos - (x - centre_x) * sin
        image += intensity * ((along / half_x) ** 2 + (across / half_y) ** 2 <= 1)
    return image


def shepp_logan(shape: tuple[int, int] = (256, 256)) -> np.ndarray:
    """The paper's test image: float64 in [0, 1]."""
    # 1 − 0.8 − 0.2 rounds to just below zero.
    return draw_ellipses(shape, SHEPP_LOGAN).clip(min=0)
