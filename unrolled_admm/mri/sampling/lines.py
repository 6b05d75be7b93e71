"""Masks of whole phase-encode lines. Each adds outer columns to a boolean `centre` of shape (W,)."""

import numpy as np
from numpy.random import RandomState

from unrolled_admm.errors import InputError


def centre_block(length: int, fraction: float) -> np.ndarray:
    """The central `fraction` of an axis, placed as fastMRI places it."""
    count = round(length * fraction)
    start = (length - count + 1) // 2
    block = np.zeros(length, bool)
    block[start : start + count] = True
    return block


def offsets(length: int) -> np.ndarray:
    """Each position's signed distance from DC, reaching about 1 at the edge."""
    return (np.arange(length) - length // 2) / (length / 2)


def check_budget(centre: np.ndarray, acceleration: float) -> None:
    """Refuse a centre that alone takes all the samples that `acceleration` allows."""
    if centre.sum() * acceleration >= centre.size:
        raise InputError(
            f"the mask's centre keeps {centre.sum()} of {centre.size}, which leaves nothing at acceleration "
            f"{acceleration:g}; lower mask.centre_fraction or mask.acceleration"
        )


def draw_by_density(centre: np.ndarray, distance: np.ndarray, acceleration: float, rng: RandomState) -> np.ndarray:
    """Add to `centre` until exactly 1 / acceleration is kept, favouring a small `distance` from DC."""
    check_budget(centre, acceleration)
    count = max(round(centre.size / acceleration), 1)
    # The first arrivals of exponential clocks are a weighted draw without replacement.
    arrival = rng.standard_exponential(centre.shape) * (0.1 + distance) ** 2
    arrival[centre] = -1
    mask = np.zeros(centre.size, bool)
    mask[np.argpartition(arrival.ravel(), count - 1)[:count]] = True
    return mask.reshape(centre.shape)


def cartesian(centre: np.ndarray, acceleration: float, rng: RandomState) -> np.ndarray:
    """The paper's random phase encoding: denser near the centre."""
    return draw_by_density(centre, np.abs(offsets(centre.size)), acceleration, rng)


def random(centre: np.ndarray, acceleration: float, rng: RandomState) -> np.ndarray:
    """fastMRI's `random`: every outer column is equally likely, so `acceleration` holds on average."""
    check_budget(centre, acceleration)
    width, count = centre.size, int(centre.sum())
    return centre | (rng.uniform(size=width) < (width / acceleration - count) / (width - count))


def equispaced(centre: np.ndarray, acceleration: float, offset: int | None, rng: RandomState) -> np.ndarray:
    """fastMRI's `equispaced`: every R-th column. The centre comes on top, so the net acceleration is lower."""
    step = round(acceleration)
    if abs(step - acceleration) > 1e-9:
        raise InputError(f"mask=equispaced needs a whole acceleration, not {acceleration:g}; try equispaced_fraction")
    mask = centre.copy()
    mask[rng.randint(0, step) if offset is None else offset :: step] = True
    return mask


def equispaced_fraction(centre: np.ndarray, acceleration: float, offset: int | None, rng: RandomState) -> np.ndarray:
    """fastMRI's `equispaced_fraction`: the step is widened to make up for the centre."""
    check_budget(centre, acceleration)
    width, count = centre.size, int(centre.sum())
    step = acceleration * (width - count) / (width - count * acceleration)
    first = rng.randint(0, round(step)) if offset is None else offset
    mask = centre.copy()
    mask[np.around(np.arange(first, width - 1, step)).astype(int)] = True
    return mask
