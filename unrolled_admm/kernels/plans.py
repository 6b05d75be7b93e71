"""The factors and the roots of unity for an FFT of one length."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

LARGEST_PRIME = 61  # a prime factor p costs p operations per sample


class Plan(NamedTuple):
    """For a length n: its factors, exp(−2πik/n) as (n, 2), the frequency at each place, and the place of each."""

    radices: ndarray
    roots: ndarray
    frequencies: ndarray
    places: ndarray


@lru_cache(maxsize=64)
def make_plan(length: int, dtype: np.dtype) -> Plan | None:
    """None if the length has a prime factor that is too large."""
    radices, rest = [], length
    for radix in (4, 2, *range(3, LARGEST_PRIME + 1, 2)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return None
    roots = np.exp(-2j * np.pi / length * np.arange(length)).view(np.float64).reshape(-1, 2).astype(dtype)
    frequencies = np.arange(length).reshape(radices[::-1]).T.flatten()
    return Plan(np.array(radices, np.int64), roots, frequencies, np.argsort(frequencies))


@lru_cache(maxsize=64)
def has_plan(length: int) -> bool:
    """Whether the loops have an FFT of this length."""
    return make_plan(length, np.dtype(np.float32)) is not None
