"""The whole x₃ step in one loop: the bracket, the coil maps, the FFT, the update of the samples, and the way back."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled_admm.kernels.arguments import bracket_arrays, folded, image_of, per_slice
from unrolled_admm.kernels.buffers import empty_like, floats
from unrolled_admm.kernels.compiler import compiled, inlined, uncounted
from unrolled_admm.kernels.fft import SPARE, transform
from unrolled_admm.kernels.gradients import first_order, inner
from unrolled_admm.kernels.lanes import LANES, aligned, alternate, load, splat, store, swap_parts, transpose
from unrolled_admm.kernels.plans import Plan, make_plan
from unrolled_admm.operators.arithmetic import Bracket, PerSlice, scaled
from unrolled_admm.operators.base import SampledFFT

_ROWS = LANES // 2  # a vector holds one complex number of each of this many rows


@inlined
def _product(values: Any, weights: Any, turn: Any) -> Any:
    """The complex product; `turn` is (−1, 1, ...), or its negative to conjugate the weights."""
    swapped = swap_parts(weights)
    return values * alternate(weights, swapped) + swap_parts(values) * turn * alternate(swapped, weights)


@uncounted
def _update(
    tile: ndarray,
    rows: ndarray,
    columns: ndarray,
    starts: ndarray,
    places: ndarray,
    dual: ndarray,
    data: ndarray,
    weights: ndarray,
    out: ndarray,
) -> None:
    """Write the new x₃ of these rows to `out`, and replace their spectrum in `tile` by its zero-filled spectrum."""
    unit, step, data_weight, factor = weights[0], weights[1], weights[2], weights[3]
    one, two = np.uint64(1), np.uint64(2)
    for lane, row in enumerate(rows):
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            at = np.uint64(columns[np.uint64(places[k] - row * len(columns))] * LANES + 2 * lane)
            out[two * k], out[two * k + one] = tile[at], tile[at + one]
        for j in range(2 * starts[row], 2 * starts[row + 1], LANES):
            left = 2 * starts[row + 1] - j
            moved = load(dual, j, left, 1) + splat(step * unit) * load(out, j, left, 1)
            store(out, j, left, 1, splat(factor) * (moved + splat(data_weight) * load(data, j, left, 1)))
    for column in range(len(columns)):
        store(tile, column * LANES, LANES, 1, splat(tile.dtype.type(0)))
    for lane, row in enumerate(rows):
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            at = np.uint64(columns[np.uint64(places[k] - row * len(columns))] * LANES + 2 * lane)
            tile[at], tile[at + one] = out[two * k], out[two * k + one]


@cache
def _loop(parts: int) -> Callable[..., None]:
    """The loop for complex images (`parts` = 1, as `load` counts), or for real ones (2)."""

    @compiled
    def loop(
        terms: tuple[ndarray, ndarray, ndarray, ndarray],
        factor: ndarray,
        maps: ndarray,
        down: Plan,
        along: Plan,
        starts: ndarray,
        places: ndarray,
        dual: ndarray,
        data: ndarray,
        weights: ndarray,
        out: ndarray,
        out_image: ndarray,
    ) -> None:
        image, second, third, last = terms
        height, length, coils, sets = image.shape[1], 2 * len(along.roots), out.shape[1], len(image) // len(out)
        # Under a line mask rows do not mix, so a few at a time make the whole journey.
        mixed = len(down.roots) > 1
        strip, pitch = height if mixed else _ROWS, (-(-length // LANES) | 1) * LANES
        plane = aligned(-(-strip // _ROWS) * _ROWS * pitch, image)
        tile, spare = aligned(_ROWS * pitch, image), aligned(SPARE, image)
        zero, one, rows = splat(image.dtype.type(0)), splat(image.dtype.type(1)), np.empty(_ROWS, np.int64)
        turn = alternate(zero - one, one)
        for s in range(len(out)):
            mask = s % len(starts)
            out[s, :, 2 * starts[mask, height] :] = 0
            for top in range(0, height, strip):
                count = min(strip, height - top)
                for coil in range(coils):
                    for layer in range(s * sets, (s + 1) * sets):
                        source = (layer * height + top) * length
                        sensitivity = ((layer % max(len(maps), 1) * coils + coil) * height + top) * length
                        for i in range(count):
                            for j in range(0, length, LANES):
                                at, left = i * length + j, length - j
                                values = load(image, source + at, left, parts)
                                if len(factor):
                                    values = values + load(second, source + at, left, parts)
                                    values = values + load(third, source + at, left, parts)
                                    values = values + splat(factor[layer]) * load(last, source + at, left, parts)
                                values = alternate(values, zero) if parts == 2 else values
                                if len(maps):
                                    values = _product(values, load(maps, sensitivity + at, left, 1), turn)
                                if layer > s * sets:
                                    values = values + load(plane, i * pitch + j, LANES, 1)
                                store(plane, i * pitch + j, LANES, 1, values)
                    for j in range(0, length if mixed else 0, LANES):
                        transform(plane, j, pitch, down.radices, down.roots, spare, False)

                    for first in range(0, count, _ROWS):
                        live = min(_ROWS, count - first)
                        for lane in range(live):
                            rows[lane] = down.frequencies[first + lane] if mixed else top + lane
                        for j in range(0, length, LANES):
                            transpose(plane, first * pitch + j, pitch, tile, j * _ROWS, LANES)
                        transform(tile, 0, LANES, along.radices, along.roots, spare, False)
                        samples = (starts[mask], places[mask], dual[s, coil], data[s, coil], weights[s], out[s, coil])
                        _update(tile, rows[:live], along.places, *samples)
                        transform(tile, 0, LANES, along.radices, along.roots, spare, True)
                        for j in range(0, length, LANES):
                            transpose(tile, j * _ROWS, LANES, plane, first * pitch + j, pitch)

                    for j in range(0, length if mixed else 0, LANES):
                        transform(plane, j, pitch, down.radices, down.roots, spare, True)
                    unit = splat(weights[s, 0])
                    for layer in range(s * sets, (s + 1) * sets):
                        source = (layer * height + top) * length
                        sensitivity = ((layer % max(len(maps), 1) * coils + coil) * height + top) * length
                        for i in range(count):
                            for j in range(0, length, LANES):
                                at, left = i * length + j, length - j
                                values = unit * load(plane, i * pitch + j, LANES, 1)
                                if len(maps):
                                    values = _product(values, load(maps, sensitivity + at, left, 1), zero - turn)
                                if coil:
                                    values = values + load(out_image, source + at, left, parts)
                                store(out_image, source + at, left, parts, values)

    return loop


def data_step(
    form: SampledFFT, dual: Tensor, image: Tensor | Bracket, data: Tensor, *weights: PerSlice
) -> tuple[Tensor, Tensor]:
    """x = factor · (dual + step · K image + data_weight · data) and Kᵀx, for the weights step, data_weight, factor."""
    terms, last_factor = bracket_arrays(image)
    dtype, old = last_factor.dtype, floats(dual)
    out, out_image = empty_like(dual), empty_like(image_of(image))
    maps = np.empty((0, 0, 0, 0), dtype) if form.maps is None else folded(form.maps, 4)
    plans = make_plan(1 if form.lines else form.shape[0], dtype), make_plan(form.shape[1], dtype)
    samples = (form.starts.numpy(), form.places.numpy(), old, floats(data), per_slice(old, form.unit, *weights))
    _loop(2 if form.real else 1)(terms, last_factor, maps, *plans, *samples, floats(out), folded(out_image, 3))
    return out, out_image


class _DataStep(torch.autograd.Function):
    """The step is its own adjoint, so the same loop makes the backward pass."""

    @staticmethod
    def forward(ctx: Any, form: SampledFFT, dual: Tensor, image: Tensor, data: Tensor, weights: Tensor) -> Any:
        out, out_image = data_step(form, dual, image, data, *weights)
        ctx.save_for_backward(out, image, data, weights)
        ctx.form = form
        return out, out_image

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], to_out: Tensor, to_out_image: Tensor) -> Any:
        out, image, data, (step, data_weight, factor) = saved
        to_dual, back = data_step(ctx.form, to_out, to_out_image, data, 1.0, 0.0, factor)
        to_data = scaled(to_dual, data_weight) if ctx.needs_input_grad[3] else None
        to_factor = inner(to_dual, out) / factor.square().clamp_min(torch.finfo(factor.dtype).tiny)
        to_weights = torch.stack([inner(back, image), inner(to_dual, data), to_factor])
        return None, to_dual, scaled(back, step), to_data, to_weights


def differentiable_step(
    form: SampledFFT, dual: Tensor, image: Tensor, data: Tensor, *weights: PerSlice
) -> tuple[Tensor, Tensor]:
    """`data_step` with gradients for every argument but the maps."""
    rows = [torch.as_tensor(weight, dtype=dual.dtype.to_real()).expand(len(dual)) for weight in weights]
    return _DataStep.apply(form, dual, image, data, torch.stack(rows))
