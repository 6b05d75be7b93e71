"""A user's operator, behind the checks that keep a mistake in it from becoming a wrong image."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.operators.arithmetic import as_real, constant, scaled
from unrolled_admm.operators.base import Operator
from unrolled_admm.operators.probing import adjoint_errors, largest_eigenvalues, white_like

#: The relative error that an adjoint or a stated norm may have. Single precision gives about 1e-6.
TOLERANCE = 1e-3
_EXACT = 1e-5
_SCALE_STEP = 1.01


def applied(operator: Operator, method: str, values: Tensor) -> Tensor:
    """The operator's `forward` or `adjoint` of these values. An error names it."""
    if not isinstance(operator, Operator):
        raise InputError(f"the operator must be an instance of a subclass of Operator, not {operator!r}")
    name = f"{type(operator).__name__}.{method}"
    try:
        found = getattr(operator, method)(values)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, IndexError, ValueError) as error:
        raise InputError(f"{name} fails on {values.dtype} {tuple(values.shape)}: {error}") from error
    if not isinstance(found, Tensor) or not (found.is_floating_point() or found.is_complex()) or not found.numel():
        kind = f"{found.dtype} {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise InputError(f"{name} must return a real or complex tensor, not {kind}")
    return found


class Guarded(Operator):
    """`gains` times the user's operator, with fixed types and with a first axis for `count` problems.

    `image` and `data` show the shapes and types on the user's side. With `real`, the images on this side are real.
    The user's code gets only copies, so it may change its argument in place.
    """

    def __init__(self, operator: Operator, image: Tensor, data: Tensor, count: int = 1, *, real: bool = False) -> None:
        self.operator = operator
        self.name = type(operator).__name__
        self._image, self._data = (torch.empty_like(each, device="meta") for each in (image, data))
        self.zero = torch.zeros_like(_by_problem(image.real if real else image, count))
        self._data_shape = _by_problem(data, count).shape
        self.gains = constant([1.0] * count, image)
        with torch.no_grad():
            largest = as_real(self(white_like(self.zero, 0))).flatten(1).abs().amax(1)
        if not (largest.isfinite() & (largest > 0)).all():
            raise InputError(f"{self.name}.forward gives {'only zeros' if largest.isfinite().all() else 'NaN or Inf'}")
        self.gains = 1 / largest  # until the norm is known, this keeps squares from overflowing or vanishing

    def forward(self, image: Tensor) -> Tensor:
        found = self._through("forward", image, self._image, self._data)
        return found.reshape(self._data_shape)

    def adjoint(self, dual: Tensor) -> Tensor:
        found = self._through("adjoint", dual, self._data, self._image)
        return (found if self.zero.is_complex() else found.real).reshape(self.zero.shape).contiguous()

    @torch.no_grad()
    def check_adjoint(self, tolerance: float = TOLERANCE) -> float:
        """The adjoint's relative error, if that is within the tolerance."""
        error = float(adjoint_errors(self, self.zero).max())
        if not error <= tolerance:
            raise InputError(
                f"{self.name}.adjoint is not the adjoint of its forward: the relative error is {error:.2g}. "
                "Check for a missing complex conjugate, factor, mask or FFT shift, and that both are linear"
            )
        return error

    @torch.no_grad()
    def squared_norms(self) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound on ‖A‖² for each problem, without the `gains`."""
        start = white_like(self.zero[:1], 0).expand_as(self.zero)
        least, margin = largest_eigenvalues(lambda image: self.adjoint(self(image)), start, _EXACT)
        least = least / np.square(self.gains.tolist())
        return least, margin * least

    def normalise(self) -> None:
        """Set the `gains` for a norm of 1. A stated norm is refused if it is too small, and lowered if loose."""
        stated = self._stated_norm()
        least, most = self.squared_norms()
        if stated is not None and least.max() > stated * (1 + TOLERANCE):
            raise InputError(
                f"{self.name}.squared_norm={stated:.4g} is too small: ‖K‖² is at least {least.max():.4g}. "
                "Use operator_norm(K, image) ** 2, or leave squared_norm out"
            )
        # In steps, so that the scale is a constant for the gradient of K's own parameters.
        steps = np.round(np.log(most / (stated or 1)) / math.log(_SCALE_STEP))
        squares = _SCALE_STEP**steps if stated is None else stated * _SCALE_STEP ** steps.clip(max=0)
        self.gains = constant((squares**-0.5).tolist(), self.zero)
        self.squared_norm = 1.0

    def _stated_norm(self) -> float | None:
        stated: Any = getattr(self.operator, "squared_norm", None)
        if stated is None:
            return None
        if isinstance(stated, Tensor | np.generic) and math.prod(stated.shape) == 1:
            stated = stated.item()
        if not (isinstance(stated, int | float) and 0 < stated < math.inf):
            raise InputError(f"{self.name}.squared_norm={stated!r} must be a finite number above 0")
        return stated

    def _through(self, method: str, values: Tensor, source: Tensor, target: Tensor) -> Tensor:
        found = applied(self.operator, method, scaled(values, self.gains).reshape(source.shape).to(source.dtype))
        if found.shape != target.shape or (found.is_complex() and not target.is_complex()):
            raise InputError(
                f"{self.name}.{method} must map {tuple(source.shape)} to {target.dtype} {tuple(target.shape)}, "
                f"and gives {found.dtype} {tuple(found.shape)}"
            )
        return found.to(target.dtype).resolve_conj()


def _by_problem(values: Tensor, count: int) -> Tensor:
    """With the problems on the first axis, and at least one more."""
    values = values if values.shape[:1] == (count,) else values[None]
    return values if values.ndim > 1 else values[:, None]
