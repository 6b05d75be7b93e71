"""The x₃ step around two bare FFTs: the mask, the data and the normalisation share one pass between them."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled_admm.kernels.compiler import compiled, floats, per_slice, pixels
from unrolled_admm.operators.arithmetic import PerSlice
from unrolled_admm.operators.fourier import CompactFourier


@compiled
def _expand(image: ndarray, maps: ndarray, coils: ndarray) -> None:
    for s in range(len(coils)):
        for c in range(coils.shape[1]):
            source, sensitivity, out = image[s], maps[s % len(maps), c], coils[s, c]
            for j in range(len(out)):
                out[j] = sensitivity[j] * source[j]


@compiled
def _reduce(coils: ndarray, maps: ndarray, image: ndarray) -> None:
    for s in range(len(coils)):
        for c in range(coils.shape[1]):
            source, sensitivity, out = coils[s, c], maps[s % len(maps), c], image[s]
            for j in range(len(out)):
                out[j] += np.conj(sensitivity[j]) * source[j]


@compiled
def _update(
    spectrum: ndarray, dual: ndarray, data: ndarray, places: ndarray, counts: ndarray, weights: ndarray, out: ndarray
) -> None:
    """Write the new x₃ to `out`, and replace `spectrum` by its zero-filled spectrum. Arrays hold real pairs."""
    for s in range(len(out)):
        unit, step, data_weight, factor = weights[0, s], weights[1, s], weights[2, s], weights[3, s]
        sampled = places[s % len(places), : counts[s % len(counts)]]
        for c in range(out.shape[1]):
            plane, old, measured, new = spectrum[s, c], dual[s, c], data[s, c], out[s, c]
            for k in range(len(sampled)):
                at = np.uint64(2 * sampled[k])
                new[2 * k], new[2 * k + 1] = plane[at], plane[at + np.uint64(1)]
            for k in range(2 * len(sampled)):
                new[k] = factor * (old[k] + step * unit * new[k] + data_weight * measured[k])
            for k in range(2 * len(sampled), len(new)):
                new[k] = 0
            for k in range(len(plane)):
                plane[k] = 0
            for k in range(len(sampled)):
                at = np.uint64(2 * sampled[k])
                plane[at], plane[at + np.uint64(1)] = unit * new[2 * k], unit * new[2 * k + 1]


def _planes(values: Tensor) -> ndarray:
    return pixels(values).reshape(*values.shape[:-2], -1)


def data_step(
    operator: CompactFourier,
    dual: Tensor,
    image: Tensor,
    data: Tensor,
    step: PerSlice,
    data_weight: PerSlice,
    factor: PerSlice,
) -> tuple[Tensor, Tensor]:
    """x = factor · (dual + step · K image + data_weight · data) and Kᵀx."""
    image = image.to(dual.dtype) if operator.real else image
    if operator.maps is None:
        coils = image  # a single coil goes without its axis
    else:
        coils = dual.new_empty(*dual.shape[:2], *operator.shape)
        _expand(_planes(image), _planes(operator.maps), _planes(coils))
    spectrum = torch.fft.fftn(coils, dim=operator.axes).contiguous()
    del coils
    out, planes = dual.new_empty(dual.shape), floats(spectrum).reshape(*dual.shape[:2], -1)
    weights = per_slice(planes, operator.unit, step, data_weight, factor)
    _update(planes, floats(dual), floats(data), operator.places.numpy(), operator.counts.numpy(), weights, floats(out))
    coils = torch.fft.ifftn(spectrum, dim=operator.axes, norm="forward")
    if operator.maps is None:
        image = coils
    else:
        image = image.new_zeros(image.shape)
        _reduce(_planes(coils), _planes(operator.maps), _planes(image))
    return out, image.real.contiguous() if operator.real else image
