"""How an FFT of one length is split into passes."""

from functools import lru_cache

import numpy as np

LARGEST_PRIME = 61  # a prime factor p costs p operations per sample


@lru_cache(maxsize=1024)
def has_plan(length: int) -> bool:
    """Whether the loops have an FFT of this length."""
    for factor in range(2, LARGEST_PRIME + 1):
        while length % factor == 0:
            length //= factor
    return length == 1


@lru_cache(maxsize=1024)
def radices(length: int, largest: int) -> tuple[int, ...]:
    """The fewest and most even factors, in rising order. Only a prime may be above `largest`."""
    ways = [
        tuple(sorted((factor, *radices(length // factor, largest))))
        for factor in range(2, min(largest, length) + 1)
        if length % factor == 0
    ]
    if not ways and length > 1:
        prime = next(factor for factor in range(2, length + 1) if length % factor == 0)
        return (prime, *radices(length // prime, largest))
    return min(ways, key=lambda way: (len(way), sum(way)), default=())


def frequencies(factors: tuple[int, ...]) -> np.ndarray:
    """The frequency that the passes leave at each place."""
    return np.arange(np.prod(factors, dtype=int)).reshape(factors[::-1]).T.flatten()
