"""Many FFTs side by side, one to each complex lane, in place.

The spectrum stays in the order in which the butterflies leave it, and the inverse takes it from there. A transform,
a change of its samples and the way back therefore need no reordering, and stay in the first-level cache.
"""

from typing import Any

from numpy import ndarray

from unrolled_admm.kernels.compiler import inlined, uncounted
from unrolled_admm.kernels.lanes import LANES, alternate, load, splat, store, swap_parts
from unrolled_admm.kernels.plans import LARGEST_PRIME

#: The length of the `spare` array that `transform` needs.
SPARE = LARGEST_PRIME * LANES


@inlined
def _root(roots: ndarray, index: int, turn: Any) -> Any:
    """A root of unity as `_times` takes it, or its conjugate if `turn` says so."""
    return splat(roots[index, 0]), splat(roots[index, 1]) * turn


@inlined
def _times(values: Any, root: Any) -> Any:
    return values * root[0] + swap_parts(values) * root[1]


@inlined
def _fours(
    data: ndarray,
    at: int,
    count: int,
    step: int,
    gap: int,
    roots: ndarray,
    index: int,
    turn: Any,
    before: bool,
    after: bool,
) -> None:
    """The DFTs of length 4 that share their twiddles, which come `before` or `after` them, or not at all."""
    first, second, third = _root(roots, index, turn), _root(roots, 2 * index, turn), _root(roots, 3 * index, turn)
    for _ in range(count):
        a, b = load(data, at, LANES, 1), load(data, at + gap, LANES, 1)
        c, d = load(data, at + 2 * gap, LANES, 1), load(data, at + 3 * gap, LANES, 1)
        if before:
            b, c, d = _times(b, first), _times(c, second), _times(d, third)
        even, odd, near, far = a + c, b + d, a - c, swap_parts(b - d)
        b, c, d = near - far * turn, even - odd, near + far * turn
        if after:
            b, c, d = _times(b, first), _times(c, second), _times(d, third)
        store(data, at, LANES, 1, even + odd)
        store(data, at + gap, LANES, 1, b)
        store(data, at + 2 * gap, LANES, 1, c)
        store(data, at + 3 * gap, LANES, 1, d)
        at += step


@inlined
def _twiddle(data: ndarray, at: int, gap: int, radix: int, roots: ndarray, index: int, turn: Any) -> None:
    for k in range(1, radix):
        store(data, at + k * gap, LANES, 1, _times(load(data, at + k * gap, LANES, 1), _root(roots, k * index, turn)))


@inlined
def _prime(
    data: ndarray, at: int, gap: int, radix: int, roots: ndarray, stride: int, turn: Any, spare: ndarray
) -> None:
    """A DFT by its definition. Opposite entries share a cosine, and a sine up to its sign."""
    first = total = load(data, at, LANES, 1)
    if radix == 2:
        second = load(data, at + gap, LANES, 1)
        total = first + second
        store(data, at + gap, LANES, 1, first - second)
    pairs = (radix - 1) // 2
    for k in range(pairs):
        one, other = load(data, at + (k + 1) * gap, LANES, 1), load(data, at + (radix - 1 - k) * gap, LANES, 1)
        total = total + one + other
        store(spare, 2 * k * LANES, LANES, 1, one + other)
        store(spare, (2 * k + 1) * LANES, LANES, 1, swap_parts(one - other) * turn)
    store(data, at, LANES, 1, total)
    for q in range(1, pairs + 1):
        cosines, sines, angle = first, splat(data.dtype.type(0)), 0
        for k in range(pairs):
            angle = angle + q - radix if angle + q >= radix else angle + q
            cosines = cosines + splat(roots[angle * stride, 0]) * load(spare, 2 * k * LANES, LANES, 1)
            sines = sines + splat(roots[angle * stride, 1]) * load(spare, (2 * k + 1) * LANES, LANES, 1)
        store(data, at + q * gap, LANES, 1, cosines + sines)
        store(data, at + (radix - q) * gap, LANES, 1, cosines - sines)


@uncounted
def transform(
    data: ndarray, start: int, pitch: int, radices: ndarray, roots: ndarray, spare: ndarray, inverse: bool
) -> None:
    """The unnormalised DFT, or its adjoint, of the vectors at start, start + pitch, and so on."""
    length, one = len(roots), splat(data.dtype.type(-1 if inverse else 1))
    turn = alternate(splat(data.dtype.type(0)) - one, one)  # swap_parts(z) · turn is iz, or −iz for the inverse
    span = 1 if inverse else length
    for radix in radices[::-1] if inverse else radices[::1]:
        span = span * radix if inverse else span
        count, stride, prime_stride = span // radix, length // span, length // radix
        gap = count * pitch
        for j in range(count):
            at = start + j * pitch
            if radix != 4:
                for _ in range(stride):
                    if j and inverse:
                        _twiddle(data, at, gap, radix, roots, j * stride, turn)
                    _prime(data, at, gap, radix, roots, prime_stride, turn, spare)
                    if j and not inverse:
                        _twiddle(data, at, gap, radix, roots, j * stride, turn)
                    at += span * pitch
            elif j == 0:  # three calls, so that each loop is compiled without a branch
                _fours(data, at, stride, span * pitch, gap, roots, 0, turn, False, False)
            elif inverse:
                _fours(data, at, stride, span * pitch, gap, roots, j * stride, turn, True, False)
            else:
                _fours(data, at, stride, span * pitch, gap, roots, j * stride, turn, False, True)
        span = span if inverse else count
