"""One pass down an image that filters it, transforms the coefficients pointwise, and filters them back.

The x₁ and x₂ steps, their gradients and the coefficients' energies all have this form. Only a window of rows is live
at a time, so it stays in cache at any image size.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import ndarray

from unrolled_admm.kernels.compiler import compiled, inlined, registers

PROJECT, PROJECT_GRADIENT, ENERGY, ENERGY_GRADIENT = range(4)


@inlined
def _load(window: ndarray, slot: int, row: ndarray, before: int) -> None:
    """Copy a row into the window, with its periodic continuation on both sides."""
    length = len(row)
    middle = window[slot, before:]
    for j in range(length):
        middle[j] = row[j]
    for j in range(before):
        window[slot, j] = row[(j - before) % length]
    for j in range(length, len(middle)):
        middle[j] = row[j % length]


@inlined
def _add_filtered(total: ndarray, base: ndarray, window: ndarray, top: int, taps: Any, size: int, parts: int) -> None:
    for j in range(len(total)):
        value = base[j]
        for a in range(size):
            for b in range(size):
                value += taps[a * size + b] * window[(top + a) % size, j + b * parts]
        total[j] = value


@inlined
def _inner(first: ndarray, second: ndarray, j: int, group: int, parts: int) -> Any:
    """The inner product over pixel j's bands, and over their real and imaginary parts."""
    value = first.dtype.type(0)
    for band in range(group):
        for part in range(parts):
            value += first[band, j * parts + part] * second[band, j * parts + part]
    return value


@inlined
def _project(out: ndarray, values: ndarray, radius: ndarray, group: int, parts: int) -> None:
    one = values.dtype.type(1)
    for j in range(len(radius)):
        length = np.sqrt(_inner(values, values, j, group, parts))
        factor = radius[j] / length if length > radius[j] else one
        for band in range(group):
            for part in range(parts):
                out[band, j * parts + part] = factor * values[band, j * parts + part]


@inlined
def _pull_back(
    out: ndarray, to_radius: ndarray, gradient: ndarray, values: ndarray, radius: ndarray, group: int, parts: int
) -> None:
    """Outside the ball, the radial part of the gradient goes to the radius and the rest shrinks."""
    zero, one = values.dtype.type(0), values.dtype.type(1)
    for j in range(len(radius)):
        length = np.sqrt(_inner(values, values, j, group, parts))
        inverse = one / length if length > radius[j] else zero
        factor = radius[j] * inverse if length > radius[j] else (one if radius[j] > zero else zero)
        radial = _inner(values, gradient, j, group, parts) * inverse
        to_radius[j] = radial
        for band in range(group):
            for part in range(parts):
                index = j * parts + part
                out[band, index] = factor * (gradient[band, index] - radial * (values[band, index] * inverse))


@inlined
def _copy(out: ndarray, row: ndarray) -> None:
    for j in range(len(row)):
        out[j] = row[j]


@cache
def sweep_loop(mode: int, size: int, group: int, parts: int) -> Callable[..., None]:
    """The loop for size × size filters, `group` bands to a ball, and real (1) or complex (2) `parts`.

    With v = dual + step · A image, it writes

    | mode | out | saved | per_pixel | out_image |
    |---|---|---|---|---|
    | PROJECT | Π(v) | v, unless empty | | Aᵀ out |
    | PROJECT_GRADIENT | Π′(saved) v | read | gradient of the radius | Aᵀ out |
    | ENERGY | | A image | its squared modulus | |
    | ENERGY_GRADIENT | 2 · per_pixel · saved | read | read | Aᵀ out |

    Shapes: image (S, H, W·parts); dual, out and saved (S, F, H, W·parts); per_pixel (S, F/group, H, W); radius like
    per_pixel, but S and H may be 1; taps (F, size²). `live` is false for balls whose radius is zero everywhere.
    """
    area = size * size

    @compiled
    def loop(
        image: ndarray,
        dual: ndarray,
        taps: ndarray,
        origin: int,
        step: ndarray,
        radius: ndarray,
        live: ndarray,
        out: ndarray,
        saved: ndarray,
        per_pixel: ndarray,
        out_image: ndarray,
    ) -> None:
        slices, height, length = image.shape
        bands, reach = len(taps), size - 1
        window = np.empty((size, length + reach * parts), image.dtype)
        out_window = np.empty((bands, size, length + reach * parts), image.dtype)
        values, results = np.empty((group, length), image.dtype), np.empty((group, length), image.dtype)
        given, zeros = np.empty((group, length), image.dtype), np.zeros(length, image.dtype)
        totals = np.empty((2, length), image.dtype)
        weights = registers(area, image)
        for s in range(slices):
            # Turn t loads image row t, makes the coefficient row that this completes, and then the row of Aᵀ out
            # that those complete. The wrap-around costs size − 1 extra turns at either end.
            for t in range(-reach, height + (0 if mode == ENERGY else reach)):
                if mode != ENERGY_GRADIENT:
                    _load(window, t % size, image[s, t % height], origin * parts)
                if t < 0:
                    continue
                i, top = (t - reach + origin) % height, (t + 1) % size
                for ball in range(bands // group):
                    first = ball * group
                    if not live[ball]:
                        out[s, first : first + group, i] = 0
                        continue
                    if mode != ENERGY_GRADIENT:
                        for band in range(group):
                            for tap in range(area):
                                weights[tap] = step[s] * taps[first + band, tap]
                            base = zeros if mode == ENERGY else dual[s, first + band, i]
                            _add_filtered(values[band], base, window, top, weights, size, parts)
                    if mode in (PROJECT, ENERGY) and len(saved):
                        for band in range(group):
                            _copy(saved[s, first + band, i], values[band])
                    if mode == ENERGY:
                        row = per_pixel[s, ball, i]
                        for j in range(len(row)):
                            row[j] = _inner(values, values, j, group, parts)
                        continue
                    if mode == ENERGY_GRADIENT:
                        row, source = per_pixel[s, ball, i], saved[s, ball, i]
                        for j in range(len(row)):
                            for part in range(parts):
                                results[0, j * parts + part] = (row[j] + row[j]) * source[j * parts + part]
                    else:
                        radii = radius[s % len(radius), ball, i % radius.shape[2]]
                        if mode == PROJECT:
                            _project(results, values, radii, group, parts)
                        else:
                            for band in range(group):
                                _copy(given[band], saved[s, first + band, i])
                            _pull_back(results, per_pixel[s, ball, i], values, given, radii, group, parts)
                    for band in range(group):
                        _copy(out[s, first + band, i], results[band])
                        _load(out_window[first + band], t % size, results[band], (reach - origin) * parts)
                if mode != ENERGY and t >= reach:
                    # Two totals take turns: a loop that reads and writes one array would not be vectorised.
                    total, turn = zeros, 0
                    for band in range(bands):
                        if live[band // group]:
                            for tap in range(area):
                                weights[tap] = taps[band, area - 1 - tap]
                            _add_filtered(totals[turn], total, out_window[band], top, weights, size, parts)
                            total, turn = totals[turn], 1 - turn
                    _copy(out_image[s, t - reach], total)

    return loop


@cache
def taps_gradient_loop(size: int, parts: int) -> Callable[..., None]:
    """The loop that adds the gradient of ⟨dual, A image⟩ with respect to A's taps to `out` (F, size²)."""
    rows = size if size <= 3 else 1  # as many rows of sums as there are vector registers for
    count = rows * size

    @compiled
    def loop(image: ndarray, dual: ndarray, origin: int, out: ndarray) -> None:
        slices, height, length = image.shape
        window = np.empty((size, length + (size - 1) * parts), image.dtype)
        sums = registers(count, image)
        for s in range(slices):
            for t in range(1 - size, height):
                _load(window, t % size, image[s, t % height], origin * parts)
                if t < 0:
                    continue
                for band in range(len(out)):
                    row = dual[s, band, (t - size + 1 + origin) % height]
                    for first in range(0, size, rows):
                        for tap in range(count):
                            sums[tap] = 0
                        for j in range(length):
                            for a in range(rows):
                                for b in range(size):
                                    sums[a * size + b] += row[j] * window[(t + 1 + first + a) % size, j + b * parts]
                        for tap in range(count):
                            out[band, first * size + tap] += sums[tap]

    return loop
