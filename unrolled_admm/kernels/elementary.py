"""The logarithm and the sigmoid of a vector in single precision. LLVM would call the C library for each lane."""

import math
from collections.abc import Callable

import numpy as np

from unrolled_admm.kernels.tracing import Value, choose, smaller

_MANTISSA, _BIAS = 2**23, 127
_ROUNDER = 1.5 * _MANTISSA  # adding this rounds a number, and leaves the result in the lowest bits
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))
_REACH = 80.0  # beyond this an exponential would leave single precision


def _polynomial(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int, x: Value) -> Value:
    """The Chebyshev interpolant of the function between `low` and `high`."""
    nodes = (low + high + (high - low) * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    terms = [x.constant(each) for each in np.polyfit(nodes, function(nodes), degree).tolist()[::-1]]
    while len(terms) > 1:  # Estrin's scheme, whose steps wait less for each other than Horner's
        pairs = [even + odd * x for even, odd in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def log(x: Value) -> Value:
    """For positive normal numbers, as n·log 2 + log m, with x = m·2ⁿ and m between √½ and √2."""
    exponent = (x.bits() + (_BIAS * _MANTISSA - _ROOT_HALF)) // _MANTISSA
    rest = (x.bits() - (exponent - _BIAS) * _MANTISSA).bits() - 1
    power = (exponent + (_BIAS + 23) * _MANTISSA).bits() - (_MANTISSA + _BIAS)
    return power * math.log(2) + rest * _polynomial(lambda t: np.log1p(t) / t, 0.5**0.5 - 1, 2**0.5 - 1, 7, rest)


def sigmoid(x: Value, top: Value | float = 1.0) -> Value:
    """top / (1 + e⁻ˣ), with e⁻ˣ = 2ⁿ·eʳ for a small r."""
    x = smaller(choose(x < -_REACH, -_REACH, x), _REACH)
    rounded = _ROUNDER - x * (1 / math.log(2))
    rest = (_ROUNDER - rounded) * math.log(2) - x
    power = ((rounded.bits() + _BIAS) * _MANTISSA).bits()
    return top / (1 + power * _polynomial(np.exp, -math.log(2) / 2, math.log(2) / 2, 5, rest))


def silu(x: Value) -> Value:
    return sigmoid(x, x)
