"""One pass down an image that filters it, transforms the coefficients pointwise, and filters them back.

The x₁ and x₂ steps, their gradients and the coefficients' energies all have this form. Only a window of rows is live
at a time, so it stays in cache at any image size. Rows are real arrays: a complex pixel is two `parts`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import ndarray

from unrolled_admm.kernels.compiler import compiled, inlined
from unrolled_admm.kernels.lanes import LANES, aligned, if_less, inverse_root, load, splat, store, sum_parts

PROJECT, PROJECT_GRADIENT, ENERGY, ENERGY_GRADIENT = range(4)

_MARGIN = 4 * LANES  # room in a window row on both sides of the pixels, for the wrap-around and for reading ahead


@inlined
def _pitch(length: int) -> int:
    """The distance between window rows: an odd number of vectors, so that rows do not compete for cache sets."""
    return ((length + 2 * _MARGIN) // LANES + 1 | 1) * LANES


@inlined
def _wrap(window: ndarray, start: int, length: int, reach: int) -> None:
    """Continue the row periodically on both sides."""
    for j in range(reach):
        window[start + length + j] = window[start + j]
        window[start - 1 - j] = window[start + length - 1 - j]


@inlined
def _filtered(
    window: ndarray, start: int, pitch: int, top: int, taps: ndarray, band: int, size: int, parts: int
) -> Any:
    """One filter's response at LANES places. The window's rows form a ring that begins at `top`."""
    total = splat(taps.dtype.type(0))
    for a in range(size):
        row = start + (top + a if top + a < size else top + a - size) * pitch
        partial = splat(taps[band, a, 0]) * load(window, row, LANES, 1)
        for b in range(1, size):
            partial = partial + splat(taps[band, a, b]) * load(window, row + b * parts, LANES, 1)
        total = total + partial
    return total


@cache
def sweep_loop(mode: int, size: int, group: int, parts: int, uniform: bool, saving: bool) -> Callable[..., None]:
    """The loop for size × size filters, and `group` bands (1 or 2) to a ball, whose radius may be `uniform` in a row.

    With v = dual + step · A image, it writes

    | mode | out | saved | per_pixel | out_image |
    |---|---|---|---|---|
    | PROJECT | Π(v) | v, if `saving` | | Aᵀ out |
    | PROJECT_GRADIENT | Π′(saved) v | read | gradient of the radius | Aᵀ out |
    | ENERGY | | A image, if `saving` | its squared modulus | |
    | ENERGY_GRADIENT | 2 · per_pixel · saved | read | read | Aᵀ out |

    The image is terms[0] or, unless `factor` is empty, terms[0] + terms[1] + terms[2] + factor · terms[3].
    Shapes: images (S, H, W·parts); dual, out and saved (S, F, H, W·parts); per_pixel (S, F/group, H, W); radius like
    per_pixel, but S, H and W may be 1.
    """
    reach = size - 1

    @compiled
    def loop(
        terms: tuple[ndarray, ndarray, ndarray, ndarray],
        factor: ndarray,
        dual: ndarray,
        taps: ndarray,
        origin: int,
        step: ndarray,
        radius: ndarray,
        out: ndarray,
        saved: ndarray,
        per_pixel: ndarray,
        out_image: ndarray,
    ) -> None:
        image, second, third, last = terms
        slices, height, length = image.shape
        bands, plane, pitch = len(taps), height * length, _pitch(length)
        window, out_window = aligned(size * pitch, image), aligned(bands * size * pitch, image)
        window[:], out_window[:] = 0, 0
        flipped = taps[:, ::-1, ::-1].copy()
        zero, one = splat(image.dtype.type(0)), splat(image.dtype.type(1))
        floor = splat(np.sqrt(np.finfo(image.dtype).tiny))
        live = np.ones(bands // group, np.bool_)
        if mode == PROJECT and uniform and radius.size == len(live) and not saving:
            for ball in range(len(live)):
                live[ball] = radius[0, ball, 0, 0] != 0  # a ball of radius zero, as the paper's low-pass band has
        for s in range(slices):
            # Turn t loads image row t, makes the coefficient row that this completes, and then the row of Aᵀ out
            # that those complete. The wrap-around costs size − 1 extra turns at either end.
            for t in range(-reach, height + (0 if mode == ENERGY else reach)):
                slot, top = t % size * pitch + _MARGIN, (t + 1) % size
                if mode != ENERGY_GRADIENT:
                    source = s * plane + t % height * length
                    for j in range(0, length, LANES):
                        at, left = source + j, length - j
                        pixels = load(image, at, left, 1)
                        if len(factor):
                            pixels = pixels + load(second, at, left, 1) + load(third, at, left, 1)
                            pixels = pixels + splat(factor[s]) * load(last, at, left, 1)
                        store(window, slot + j, LANES, 1, splat(step[s]) * pixels)
                    _wrap(window, slot, length, reach * parts)
                if t < 0:
                    continue

                i = (t - reach + origin) % height
                for ball in range(bands // group):
                    band = ball * group
                    row, out_row = (s * bands + band) * plane + i * length, band * size * pitch + slot
                    if not live[ball]:
                        for j in range(0, length, LANES):
                            for member in range(group):
                                store(out, row + member * plane + j, length - j, 1, zero)
                        continue
                    pixel_row, radius_row, radii = (s * (bands // group) + ball) * plane + i * length, 0, zero
                    if len(radius):
                        rows = radius.shape[2]
                        radius_row = ((s % len(radius) * radius.shape[1] + ball) * rows + i % rows) * length
                        radii = splat(radius[s % len(radius), ball, i % rows, 0])
                    for j in range(0, length, LANES):
                        # v and w are the ball's first and second band; w stays zero if there is only one.
                        at, left, start = row + j, length - j, _MARGIN + j - origin * parts
                        v = w = zero
                        if mode != ENERGY_GRADIENT:
                            v = _filtered(window, start, pitch, top, taps, band, size, parts)
                            if mode != ENERGY:
                                v = v + load(dual, at, left, 1)
                            if group == 2:
                                w = _filtered(window, start, pitch, top, taps, band + 1, size, parts)
                                w = w + load(dual, at + plane, left, 1)
                        if saving:
                            store(saved, at, left, 1, v)
                            if group == 2:
                                store(saved, at + plane, left, 1, w)

                        if mode == ENERGY:
                            store(per_pixel, pixel_row + j, left, parts, sum_parts(v * v, parts))
                            continue
                        if mode == ENERGY_GRADIENT:
                            v = (one + one) * load(per_pixel, pixel_row + j, left, parts) * load(saved, at, left, 1)
                        else:
                            x, y = v, w
                            if mode == PROJECT_GRADIENT:
                                x, y = load(saved, at, left, 1), load(saved, at + plane, left, 1) if group == 2 else w
                            inverse = inverse_root(sum_parts(x * x + y * y if group == 2 else x * x, parts) + floor)
                            shrink = (radii if uniform else load(radius, radius_row + j, left, parts)) * inverse
                            if mode == PROJECT_GRADIENT:
                                # Outside the ball, the gradient's radial part goes to the radius.
                                x, y = x * inverse, y * inverse
                                radial = sum_parts(x * v + y * w if group == 2 else x * v, parts)
                                radial = if_less(shrink, one, radial, zero)
                                store(per_pixel, pixel_row + j, left, parts, radial)
                                v, w = v - radial * x, w - radial * y
                            shrink = if_less(one, shrink, one, shrink)  # in this order, a NaN stays
                            v, w = shrink * v, shrink * w

                        store(out, at, left, 1, v)
                        store(out_window, out_row + j, LANES, 1, v)
                        if group == 2:
                            store(out, at + plane, left, 1, w)
                            store(out_window, out_row + size * pitch + j, LANES, 1, w)
                    for member in range(group):
                        _wrap(out_window, out_row + member * size * pitch, length, reach * parts)

                if mode != ENERGY and t >= reach:
                    for j in range(0, length, LANES):
                        total = zero
                        for band in range(bands):
                            if live[band // group]:
                                start = band * size * pitch + _MARGIN + j - (reach - origin) * parts
                                total = total + _filtered(out_window, start, pitch, top, flipped, band, size, parts)
                        store(out_image, s * plane + (t - reach) * length + j, length - j, 1, total)

    return loop


@cache
def taps_gradient_loop(size: int, parts: int) -> Callable[..., None]:
    """The loop that adds the gradient of ⟨dual, A image⟩ with respect to A's taps to `sums` (F, size, size, LANES)."""

    @compiled
    def loop(image: ndarray, dual: ndarray, origin: int, sums: ndarray) -> None:
        slices, height, length = image.shape
        bands, pitch = len(sums), _pitch(length + _MARGIN)
        window = np.zeros(size * pitch, image.dtype)
        for s in range(slices):
            for t in range(1 - size, height):
                slot, source = t % size * pitch + _MARGIN, (s * height + t % height) * length
                for j in range(0, length, LANES):
                    store(window, slot + j, LANES, 1, load(image, source + j, length - j, 1))
                _wrap(window, slot, length, (size - 1) * parts)
                for band in range(bands if t >= 0 else 0):
                    row = ((s * bands + band) * height + (t - size + 1 + origin) % height) * length
                    # Four vectors at a time, so that each running sum is fetched a quarter as often.
                    for j in range(0, length, 4 * LANES):
                        at, left = row + j, length - j
                        w, x = load(dual, at, left, 1), load(dual, at + LANES, left - LANES, 1)
                        y = load(dual, at + 2 * LANES, left - 2 * LANES, 1)
                        z = load(dual, at + 3 * LANES, left - 3 * LANES, 1)
                        for a in range(size):
                            for b in range(size):
                                k = (t + 1 + a) % size * pitch + _MARGIN + j + (b - origin) * parts
                                near = w * load(window, k, LANES, 1) + x * load(window, k + LANES, LANES, 1)
                                far = y * load(window, k + 2 * LANES, LANES, 1)
                                far = far + z * load(window, k + 3 * LANES, LANES, 1)
                                tap = ((band * size + a) * size + b) * LANES
                                store(sums, tap, LANES, 1, load(sums, tap, LANES, 1) + near + far)

    return loop
