"""`PhaseSplit.split` and `join`, each in one pass. They have no gradient."""

import math

from torch import Tensor

from unrolled_admm.kernels.arguments import Source, dense, image_of
from unrolled_admm.kernels.buffers import empty, empty_like
from unrolled_admm.kernels.compiler import Kernel
from unrolled_admm.kernels.pairs import alternating, product, swapped
from unrolled_admm.kernels.tracing import Array, Value, span, vectors
from unrolled_admm.operators.arithmetic import Bracket, PerSlice, real_dtype


def split(source: Tensor | Bracket, weight: PerSlice, phase: Tensor) -> Tensor:
    """The real and the imaginary part (..., 2, H, W) of weight · source / phase."""
    *stack, height, width = image_of(source).shape
    parts, planes = empty((*stack, 2, height, width), real_dtype(phase)), math.prod(stack)
    _split(Source.of(source, planes, weight), dense(phase), parts, planes, 2 * height * width)
    return parts


def join(parts: Tensor, phase: Tensor) -> Tensor:
    """The inverse of `split`."""
    image = empty_like(phase)
    _join(dense(parts), dense(phase), image, math.prod(phase.shape[:-2]), 2 * math.prod(phase.shape[-2:]))
    return image


@Kernel
def _split(source: Source, phase: Array, parts: Array, planes: Value, length: Value) -> None:
    for s in span(planes):
        real, imaginary = (parts.repeated(2) + (2 * s + at) * length for at in range(2))
        for j in vectors(length):
            turned = product(source.load(s, s * length, j), (phase + s * length)[j], conjugate=True)
            real[j], imaginary[j] = turned, swapped(turned)


@Kernel
def _join(parts: Array, phase: Array, image: Array, planes: Value, length: Value) -> None:
    for s in span(planes):
        real, imaginary = (parts.repeated(2) + (2 * s + at) * length for at in range(2))
        for j in vectors(length):
            (image + s * length)[j] = product(alternating(real[j], imaginary[j]), (phase + s * length)[j])
