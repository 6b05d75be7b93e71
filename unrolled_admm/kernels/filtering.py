"""The sweep as operations on tensors, with first derivatives."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.kernels import sweep
from unrolled_admm.kernels.arguments import bracket_arrays, folded, image_of, per_slice
from unrolled_admm.kernels.buffers import empty_like, floats
from unrolled_admm.kernels.gradients import first_order, wants_gradient
from unrolled_admm.kernels.lanes import LANES
from unrolled_admm.operators.arithmetic import Bracket, PerSlice
from unrolled_admm.operators.base import Stencil

_UNUSED = {np.dtype(letter): np.empty((0, 0, 0, 0), letter) for letter in "fd"}


def _run(
    mode: int,
    stencil: Stencil,
    source: Tensor | Bracket,
    step: PerSlice = 1.0,
    *,
    dual: Tensor | None = None,
    radius: Tensor | None = None,
    out: Tensor | None = None,
    saved: Tensor | None = None,
    per_pixel: Tensor | None = None,
    out_image: Tensor | None = None,
) -> None:
    """Call the loop with the tensors that this mode uses; `sweep.sweep_loop` explains them."""
    terms, factor = bracket_arrays(source)
    pixels = terms[0]
    unused, taps = _UNUSED[pixels.dtype], floats(stencil.taps).astype(pixels.dtype, copy=False)
    radii = unused if radius is None else folded(radius, 4)
    group, saving = (
        len(taps) // (radii.shape[1] or len(taps)),
        saved is not None and mode in (sweep.PROJECT, sweep.ENERGY),
    )
    sweep.sweep_loop(mode, taps.shape[1], group, 1 + image_of(source).is_complex(), radii.shape[3] == 1, saving)(
        terms,
        factor,
        unused if dual is None else folded(dual, 4),
        taps,
        stencil.origin,
        per_slice(pixels, step).ravel(),
        radii,
        unused if out is None else folded(out, 4),
        unused if saved is None else folded(saved, 4),
        unused if per_pixel is None else folded(per_pixel, 4),
        pixels if out_image is None else folded(out_image, 3),
    )


def _taps_gradient(stencil: Stencil, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The gradient of Σ ⟨dual, A image⟩ over the (image, dual) pairs."""
    bands, size = stencil.taps.shape[:2]
    total = torch.zeros(bands, size, size, LANES, dtype=pairs[0][0].dtype.to_real()).numpy()
    for image, dual in pairs:
        sweep.taps_gradient_loop(size, 1 + image.is_complex())(folded(image, 3), folded(dual, 4), stencil.origin, total)
    return torch.from_numpy(total.sum(-1)).to(stencil.taps)


def projected_step(
    stencil: Stencil, dual: Tensor, image: Tensor | Bracket, step: PerSlice, radius: Tensor, saved: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """x = Π(dual + step · A image) and Aᵀx. `radius` is (..., balls, H or 1, W or 1), for all planes or for each."""
    out, out_image = empty_like(dual), empty_like(image_of(image))
    _run(sweep.PROJECT, stencil, image, step, dual=dual, radius=radius, out=out, saved=saved, out_image=out_image)
    return out, out_image


class _ProjectedStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, taps: Tensor, origin: int, dual: Tensor, move: Tensor, radius: Tensor) -> Any:
        unprojected = dual.new_empty(dual.shape)
        out, out_image = projected_step(Stencil(taps, origin), dual, move, 1.0, radius, unprojected)
        ctx.save_for_backward(out_image, taps, radius, unprojected, *((move, out) if taps.requires_grad else ()))
        ctx.origin = origin
        return out, out_image

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], to_out: Tensor, to_out_image: Tensor) -> Any:
        _, taps, radius, unprojected, *for_taps = saved
        stencil = Stencil(taps, ctx.origin)
        to_dual, to_move = to_out.new_empty(to_out.shape), to_out_image.new_empty(to_out_image.shape)
        to_radius = to_out.real.new_empty(*to_out.shape[:-3], radius.shape[-3], *to_out.shape[-2:])
        tensors = {"radius": radius, "out": to_dual, "saved": unprojected, "per_pixel": to_radius}
        _run(sweep.PROJECT_GRADIENT, stencil, to_out_image, dual=to_out, out_image=to_move, **tensors)
        to_taps = _taps_gradient(stencil, (for_taps[0], to_dual), (to_out_image, for_taps[1])) if for_taps else None
        return to_taps, None, to_dual, to_move, to_radius.sum_to_size(radius.shape)


class _Energies(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, taps: Tensor, origin: int, image: Tensor) -> Any:
        shape = (*image.shape[:-2], len(taps), *image.shape[-2:])
        coefficients, energies = image.new_empty(shape), image.real.new_empty(shape)
        _run(sweep.ENERGY, Stencil(taps, origin), image, saved=coefficients, per_pixel=energies)
        handle = image.new_empty(0)  # an output to save, since callers change the energies in place
        ctx.save_for_backward(handle, taps, image, coefficients)
        ctx.origin = origin
        return energies, handle

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], to_energies: Tensor, _: Tensor) -> Any:
        _, taps, image, coefficients = saved
        stencil = Stencil(taps, ctx.origin)
        out, to_image = torch.empty_like(coefficients), image.new_empty(image.shape)
        tensors = {"saved": coefficients, "per_pixel": to_energies, "out": out, "out_image": to_image}
        _run(sweep.ENERGY_GRADIENT, stencil, image, 1.0, **tensors)
        return _taps_gradient(stencil, (image, out)) if taps.requires_grad else None, None, to_image


def differentiable_step(stencil: Stencil, dual: Tensor, move: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """`projected_step` with a unit step, and with gradients for every argument."""
    return _ProjectedStep.apply(stencil.taps, stencil.origin, dual, move, radius)


def energies(stencil: Stencil, image: Tensor) -> Tensor:
    """|A image|², entry by entry."""
    if wants_gradient(stencil.taps, image):
        return _Energies.apply(stencil.taps, stencil.origin, image)[0]
    out = image.real.new_empty(*image.shape[:-2], len(stencil.taps), *image.shape[-2:])
    _run(sweep.ENERGY, stencil, image, per_pixel=out)
    return out
