"""The one decision whether a kernel may stand in for an update. The loops check nothing themselves."""

import math
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from unrolled_admm.kernels.gradients import wants_gradient
from unrolled_admm.kernels.machine import runs_compiled_code
from unrolled_admm.kernels.plans import has_plan
from unrolled_admm.operators import Operator
from unrolled_admm.operators.arithmetic import PerSlice, real_dtype
from unrolled_admm.operators.base import Bands, is_builtin
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.operators.temporal import InBasis

_LARGEST_FILTER = 15
_MOST_QUEUED = 2**20
#: The real and the complex type of each precision that the loops are compiled for.
_PRECISIONS = {
    dtype: pair for pair in ((torch.float32, torch.complex64), (torch.float64, torch.complex128)) for dtype in pair
}


def kernels_for(
    images: tuple[Tensor, ...],
    factors: tuple[PerSlice, ...] = (),
    operator: Operator | None = None,
    duals: tuple[Tensor, ...] = (),
    radius: Tensor | None = None,
) -> ModuleType | None:
    """The module `kernels.updates` if it gives the plain result for these arguments, and else None.

    Args:
        images: arrays that are added up.
        factors: real numbers, each for all slices or for each slice.
        operator: what is applied to their sum, if anything.
        duals: arrays shaped like the operator's output.
        radius: the radii of the balls, with the axes of the duals.
    """
    like = images[0]
    if not (may_fuse(like) and like.dtype in _PRECISIONS and like.ndim > 1 and like.numel()):
        return None
    real, slices = _PRECISIONS[like.dtype][0], like.shape[0]
    if not _all_are(images, like.shape, like.dtype):
        return None
    for factor in factors:
        if isinstance(factor, Tensor):
            if not (factor.shape in ((), (1,), (slices,)) and _all_are((factor,), factor.shape, real)):
                return None
        elif not isinstance(factor, int | float):
            return None

    if operator is None:
        fits = bool(factors) or not wants_gradient(images)  # a norm has no fused gradient
        if fits and duals:
            shape, dtype = duals[0].shape, duals[0].dtype
            fits = dtype in _PRECISIONS[real] and shape[:1] == (slices,) and 0 not in shape
            fits = fits and len(shape) > 1 and _all_are(duals, shape, dtype)
    elif not is_builtin(operator):
        fits = False
    elif isinstance(operator, Bands):
        bank = operator.bank if isinstance(operator, InBasis) else operator
        fits = len(duals) == (radius is not None) and is_builtin(bank)
        if bank.cube:  # it has no fused gradient
            fits = fits and not wants_gradient(images, factors, duals, radius) and _cube_fits(bank, like, duals, radius)
        else:
            fits = fits and _filters_fit(bank, like, duals, radius)
    else:
        fits = len(duals) == 2 and _transform_fits(operator, like, duals)
    return _kernels() if fits else None


def may_queue(image: Tensor, data: Tensor, *operators: Operator) -> bool:
    """Whether an iteration's kernels may wait in a queue: their twins then make no other use of an array.

    A queue holds on to every array of the iteration, so it is for small problems.
    """
    return (
        may_fuse(image)
        and not torch.is_grad_enabled()
        and image.numel() + data.numel() <= _MOST_QUEUED
        and all(isinstance(each, PhaseSplit) or getattr(each, "stencil", None) for each in operators)
    )


def serves_network(network: nn.Module, image: Tensor, *others: Tensor | None) -> bool:
    """Whether `kernels.cnn` may stand in for the layers of a network, on these inputs. A hook needs them to run."""
    tensors = (image, *(each for each in others if each is not None), *network.parameters())
    return (
        may_fuse(image)
        and not torch.is_grad_enabled()
        and not torch.is_autocast_enabled("cpu")
        and all(_all_are((each,), each.shape, torch.float32) for each in tensors)
        and not any(layer._forward_hooks or layer._forward_pre_hooks for layer in list(network.modules())[1:])
    )


def serves_basis(operator: InBasis, image: Tensor) -> bool:
    """Whether `kernels.basis` may change this image's temporal basis. A single frame has no axis for it."""
    frames, phase = sum(each.shape[-1] for each in operator.bases), operator.phase
    return (
        not torch.is_grad_enabled()
        and 1 < frames == image.shape[operator.component_axis]
        and all(len(each) == len(image) and each.dtype in (image.dtype, real_dtype(image)) for each in operator.bases)
        and (phase is None or (image.is_complex() and (phase.shape, phase.dtype) == (image.shape, image.dtype)))
    )


def may_fuse(values: Tensor) -> bool:
    """Whether this is an eager CPU tensor, on a machine where compiled code can be made and run.

    Ask before importing a kernel, and only if `fused` is set: the first answer for a CPU tensor loads LLVM.
    """
    return is_eager_cpu(values) and runs_compiled_code()


def is_eager_cpu(values: Tensor) -> bool:
    """Whether this is an ordinary CPU tensor, and no compiler, tracer or transform needs to see its operations."""
    return (
        not torch.compiler.is_compiling()
        and type(values) in (Tensor, nn.Parameter)
        and values.is_cpu
        and not torch._C._are_functorch_transforms_active()
        and forward_ad._current_level < 0
        and not torch.jit.is_tracing()
    )


def shows_values(values: Tensor) -> bool:
    """Whether code may branch on this tensor's values. A compiler or a transform cannot look at them."""
    return not (values.is_meta or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())


@cache
def _kernels() -> ModuleType:
    return import_module("unrolled_admm.kernels.updates")  # and with it LLVM, which would slow the package's start


def _all_are(arrays: tuple[Tensor, ...], shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    for array in arrays:
        if type(array) is not Tensor and type(array) is not nn.Parameter:
            return False
        if array.dtype is not dtype or array.shape != shape or not array.is_cpu or array.layout is not torch.strided:
            return False
    return True


def _filters_fit(operator: Bands, image: Tensor, duals: tuple[Tensor, ...], radius: Tensor | None) -> bool:
    shape, dtype, bands, bank = image.shape, image.dtype, operator.bands, operator
    if isinstance(operator, PhaseSplit):
        if not (image.is_complex() and _all_are((operator.phase,), shape, dtype) and is_builtin(operator.bank)):
            return False
        dtype, bank = _PRECISIONS[dtype][0], operator.bank
    if (stencil := bank.stencil) is None or len(shape) < 3:
        return False
    taps, size = stencil.taps, stencil.taps.shape[-1]
    if not (stencil.origin < size <= _LARGEST_FILTER and _all_are((taps,), (bank.bands, size, size), taps.dtype)):
        return False
    if taps.dtype not in (torch.float32, torch.float64):
        return False
    if radius is None:
        return True
    # `Term.radius` has fitted the radius to the dual variable. A ball holds one band, or both of two.
    balls = radius.shape[-3] == bands or (bands == 2 and bank is operator)
    whole = (*shape[:-2], bands, *shape[-2:])
    return _all_are(duals, whole, dtype) and balls and _all_are((radius,), radius.shape, _PRECISIONS[dtype][0])


def _cube_fits(operator: Bands, image: Tensor, duals: tuple[Tensor, ...], radius: Tensor | None) -> bool:
    if image.ndim < 4 or radius is None:
        return image.ndim >= 4
    whole, real = (*image.shape[:-3], operator.bands, *image.shape[-3:]), _PRECISIONS[image.dtype][0]
    spread = radius.shape[-3:] in ((1, 1, 1), image.shape[-3:])
    return spread and _all_are(duals, whole, image.dtype) and _all_are((radius,), radius.shape, real)


def _transform_fits(encoding: Any, image: Tensor, duals: tuple[Tensor, ...]) -> bool:
    sampled = getattr(encoding, "sampled_fft", None)
    if (form := sampled or (getattr(encoding, "is_toeplitz", False) and encoding.convolution)) in (None, False):
        return False
    dtype, maps, outer = _PRECISIONS[image.dtype][1], form.maps, encoding.outer
    slices = image.shape[0] * math.prod(outer)
    if maps is not None and not (
        len(maps) in (1, slices)
        and _all_are((maps,), (*maps.shape[:-2], *form.shape), dtype)
        and not wants_gradient(maps)
    ):
        return False
    if image.shape[1:] != encoding.image_shape or image.is_complex() == form.real:
        return False
    if sampled is None:
        same = len(form.weights) in (1, slices) and form.weights.dtype is _PRECISIONS[dtype][0]
        return same and _all_are(duals, image.shape, image.dtype)
    return (
        len(form.places) in (1, slices)
        and form.places.numel() > 0
        and _all_are(
            duals, (image.shape[0], *[math.prod(outer)] * bool(outer), form.coils, form.places.shape[1]), dtype
        )
        and has_plan(form.shape[1])
        and (form.lines or has_plan(form.shape[0]))
    )
