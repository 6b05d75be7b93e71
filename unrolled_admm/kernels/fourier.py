"""The x₃ step around two bare FFTs: coil maps, mask, data and normalisation ride in the passes between them."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled_admm.kernels.compiler import compiled, floats, per_slice
from unrolled_admm.operators.arithmetic import PerSlice
from unrolled_admm.operators.fourier import UncentredFourier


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
    spectrum: ndarray,
    dual: ndarray,
    data: ndarray,
    mask: ndarray,
    unit: ndarray,
    step: ndarray,
    data_step: ndarray,
    factor: ndarray,
    out: ndarray,
) -> None:
    """Write the new x₃ to `out`, and over `spectrum` too, there scaled for the unnormalised inverse FFT."""
    for s in range(len(out)):
        keep, ahead, pull, back = factor[s], factor[s] * step[s] * unit[s], factor[s] * data_step[s], unit[s]
        for c in range(out.shape[1]):
            for i in range(out.shape[2]):
                sampled = mask[s % len(mask), 0, i % mask.shape[2]]
                row, old, measured, new = spectrum[s, c, i], dual[s, c, i], data[s, c, i], out[s, c, i]
                for j in range(len(sampled)):
                    on = out.dtype.type(sampled[j])
                    for part in range(2):
                        k = 2 * j + part
                        value = keep * old[k] + on * ahead * row[k] + pull * measured[k]
                        new[k] = value
                        row[k] = on * back * value


def _planes(values: Tensor) -> ndarray:
    return np.ascontiguousarray(values.numpy(force=True)).reshape(*values.shape[:-2], -1)


def data_step(
    operator: UncentredFourier,
    dual: Tensor,
    image: Tensor,
    data: Tensor,
    step: PerSlice,
    data_weight: PerSlice,
    factor: PerSlice,
) -> tuple[Tensor, Tensor]:
    """x = factor · (dual + step · K image + data_weight · data) and Kᵀx."""
    image = image.to(dual.dtype)
    if operator.maps is None:
        coils = image[:, None]
    else:
        coils = dual.new_empty(dual.shape)
        _expand(_planes(image), _planes(operator.maps), _planes(coils))
    spectrum = torch.fft.fftn(coils, dim=operator.axes).contiguous()
    del coils
    out, rows = dual.new_empty(dual.shape), floats(spectrum)
    unit = math.prod(dual.shape[axis] for axis in operator.axes) ** -0.5
    numbers = [per_slice(number, rows) for number in (unit, step, data_weight, factor)]
    _update(rows, floats(dual), floats(data), operator.mask.numpy().view(np.uint8), *numbers, floats(out))
    coils = torch.fft.ifftn(spectrum, dim=operator.axes, norm="forward")
    if operator.maps is None:
        image = coils[:, 0]
    else:
        image = image.new_zeros(image.shape)
        _reduce(_planes(coils), _planes(operator.maps), _planes(image))
    return out, image.real.contiguous() if operator.real else image
