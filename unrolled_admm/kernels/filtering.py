"""The sweep as operations on tensors, with first derivatives."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from unrolled_admm.kernels import sweep
from unrolled_admm.kernels.buffers import empty_like, floats
from unrolled_admm.kernels.compiler import bracket_arrays, per_slice
from unrolled_admm.kernels.lanes import LANES
from unrolled_admm.operators.arithmetic import Bracket, PerSlice
from unrolled_admm.operators.base import Stencil


def _run(mode: int, stencil: Stencil, source: Tensor | Bracket, step: PerSlice = 1.0, **tensors: Tensor | None) -> None:
    """Call the loop with the tensors that this mode uses; see `sweep.sweep_loop` for their names."""
    image, terms, factor = bracket_arrays(source)
    pixels = terms[0]
    arrays = {name: floats(tensor) for name, tensor in tensors.items() if tensor is not None}
    unused = np.empty((0, 0, 0, 0), pixels.dtype)
    bands, size = stencil.taps.shape[:2]
    radius = arrays.get("radius", unused).astype(pixels.dtype, copy=False)
    group, saving = bands // (radius.shape[1] or bands), "saved" in arrays and mode in (sweep.PROJECT, sweep.ENERGY)
    sweep.sweep_loop(mode, size, group, 1 + image.is_complex(), radius.shape[3] == 1, saving)(
        terms,
        factor,
        arrays.get("dual", unused),
        floats(stencil.taps).astype(pixels.dtype, copy=False),
        stencil.origin,
        per_slice(pixels, step).ravel(),
        radius,
        arrays.get("out", unused),
        arrays.get("saved", unused),
        arrays.get("per_pixel", unused),
        arrays.get("out_image", pixels),
    )


def _taps_gradient(stencil: Stencil, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The gradient of Σ ⟨dual, A image⟩ over the (image, dual) pairs."""
    bands, size = stencil.taps.shape[:2]
    total = torch.zeros(bands, size, size, LANES, dtype=pairs[0][0].dtype.to_real()).numpy()
    for image, dual in pairs:
        sweep.taps_gradient_loop(size, 1 + image.is_complex())(floats(image), floats(dual), stencil.origin, total)
    return torch.from_numpy(total.sum(-1)).to(stencil.taps)


def projected_step(
    stencil: Stencil, dual: Tensor, image: Tensor | Bracket, step: PerSlice, radius: Tensor, saved: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """x = Π(dual + step · A image) and Aᵀx. `radius` is (S or 1, balls, H or 1, W or 1)."""
    out, out_image = empty_like(dual), empty_like(image if isinstance(image, Tensor) else image.last)
    _run(sweep.PROJECT, stencil, image, step, dual=dual, radius=radius, out=out, saved=saved, out_image=out_image)
    return out, out_image


class _ProjectedStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, taps: Tensor, origin: int, dual: Tensor, move: Tensor, radius: Tensor) -> Any:
        unprojected = dual.new_empty(dual.shape)
        out, out_image = projected_step(Stencil(taps, origin), dual, move, 1.0, radius, unprojected)
        ctx.save_for_backward(taps, radius, unprojected, *((move, out) if taps.requires_grad else ()))
        ctx.origin = origin
        return out, out_image

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_out: Tensor, to_out_image: Tensor) -> Any:
        taps, radius, unprojected, *for_taps = ctx.saved_tensors
        stencil = Stencil(taps, ctx.origin)
        to_dual, to_move = to_out.new_empty(to_out.shape), to_out_image.new_empty(to_out_image.shape)
        to_radius = to_out.real.new_empty(len(to_out), radius.shape[1], *to_out.shape[2:])
        tensors = {"radius": radius, "out": to_dual, "saved": unprojected, "per_pixel": to_radius}
        _run(sweep.PROJECT_GRADIENT, stencil, to_out_image, dual=to_out, out_image=to_move, **tensors)
        to_taps = _taps_gradient(stencil, (for_taps[0], to_dual), (to_out_image, for_taps[1])) if for_taps else None
        return to_taps, None, to_dual, to_move, to_radius.sum_to_size(radius.shape)


class _Energies(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, taps: Tensor, origin: int, image: Tensor) -> Tensor:
        shape = (len(image), len(taps), *image.shape[1:])
        coefficients = image.new_empty(shape) if any(ctx.needs_input_grad) else None
        energies = image.real.new_empty(shape)
        _run(sweep.ENERGY, Stencil(taps, origin), image, saved=coefficients, per_pixel=energies)
        ctx.save_for_backward(taps, image, coefficients)
        ctx.origin = origin
        return energies

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_energies: Tensor) -> Any:
        taps, image, coefficients = ctx.saved_tensors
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
    return _Energies.apply(stencil.taps, stencil.origin, image)
