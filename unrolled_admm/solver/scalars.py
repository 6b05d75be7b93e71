"""The scalars of the method: their valid ranges, and how they stay inside them while they are learned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.operators.arithmetic import constant, real_dtype

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
#: ‖B‖² in the paper. Stored values of τ₁ are relative to it.
PLANE_BOUND = 8.0
#: The theorems' closed lower bounds, for operators with ‖W‖ = ‖K‖ = 1, and their open upper bounds.
_LOWER = {"tau1": (PLANE_BOUND, "‖B‖² = 8"), "tau2": (1.0, "‖W‖² = 1"), "tau3": (1.0, "‖K‖² = 1")}
_UPPER = {"tau": (GOLDEN_RATIO, "(1 + √5)/2"), "rho": (2.0, "2")}
_MAY_BE_ZERO = ("mu", "lam", "lam_lowpass", "epsilon", "noise_gain")
_INSIDE = 1 - 1e-6  # keeps an open bound out of reach in single precision
_SPAN = 15.0  # a learned value stays within exp(±15) of its start, so it neither vanishes nor overflows


def check_range(name: str, value: float, *, bounded: bool) -> None:
    """Refuse a value that has no meaning or, if `bounded`, that the convergence theorems do not cover."""
    if not math.isfinite(value) or value < 0 or (value == 0 and name not in _MAY_BE_ZERO):
        raise InputError(f"{name}={value} must be finite and {'at least' if name in _MAY_BE_ZERO else 'above'} 0")
    way_out = "for the method to converge; bounded=false lifts this bound"
    if bounded and name in _LOWER and value < _LOWER[name][0]:
        raise InputError(f"{name}={value} must be at least {_LOWER[name][1]} {way_out}")
    if bounded and name in _UPPER and value >= _UPPER[name][0]:
        raise InputError(f"{name}={value} must be below {_UPPER[name][1]} {way_out}")


def _mirror(values: Tensor) -> Tensor:
    """|values|, with slope 1 instead of 0 at zero."""
    return torch.where(values < 0, -values, values)


class Scalar(nn.Module):
    """A named parameter, fixed or learned. `start` is one number, or one per band for `lam`.

    A learned value is start · exp(offset), mirrored at its bound: any offset gives a valid value, and the gradient is
    alive on the bound itself, where the paper's τ₁ starts and a softplus or sigmoid would be flat. Weights that may
    start at zero, as the low-pass band's λ does, are start + offset, mirrored at zero.
    """

    _known: tuple[object, float] = (None, 0.0)  # the last offset and its value, which takes a dozen operations

    def __init__(self, name: str, start: float | Sequence[float], *, learn: bool = False, bounded: bool = True) -> None:
        super().__init__()
        self.name, self.bounded = name, bounded
        self.start = self._checked(start)
        self.offset = nn.Parameter(torch.zeros_like(torch.tensor(self.start))) if learn else None

    def forward(self, like: Tensor) -> float | Tensor:
        """The value, in the precision and on the device of `like`. On the CPU, one without a gradient is a number."""
        start, offset = self.start, self.offset
        if offset is None:
            return start if isinstance(start, float) else constant(start, like)
        if torch.is_grad_enabled() or not (isinstance(start, float) and is_eager_cpu(offset) and is_eager_cpu(like)):
            return self._decoded(offset, like)
        key, known = (offset.item(), like.dtype), self._known
        if known[0] != key:
            known = self._known = key, self._decoded(offset, like).item()
        return known[1]

    def _decoded(self, offset: Tensor, like: Tensor) -> Tensor:
        start, offset = self.start, offset.to(like.device).to(real_dtype(like)).clamp(-_SPAN, _SPAN)
        if not isinstance(start, float):
            starts = constant(start, like)
            return torch.where(starts > 0, starts * offset.exp(), _mirror(offset))
        if self.bounded and self.name in _LOWER:
            bound = _LOWER[self.name][0]
            return bound * _mirror(offset + math.log(start / bound)).exp()
        if self.bounded and self.name in _UPPER:
            bound = _UPPER[self.name][0] * _INSIDE
            return bound * (-_mirror(math.log(bound / start) - offset)).exp()
        return start * offset.exp() if start > 0 else _mirror(offset)

    def restart(self, value: float | Sequence[float]) -> None:
        """Take this value, by moving the offset if there is one, so that a state dict holds it."""
        target = self._checked(value)
        wanted, start = (torch.tensor(numbers, dtype=torch.float64) for numbers in (target, self.start))
        if wanted.shape != start.shape:
            raise InputError(f"{self.name} needs {start.numel()} value(s) per layer, not {wanted.numel()}")
        if self.offset is None:
            self.start = target
        else:
            with torch.no_grad():
                self.offset.copy_(torch.where(start > 0, (wanted / start).log().clamp_min(-_SPAN), wanted))

    def _checked(self, value: float | Sequence[float]) -> float | tuple[float, ...]:
        numbers = value if isinstance(value, Sequence) else [value]
        for number in numbers:
            if isinstance(number, bool) or not isinstance(number, int | float):
                raise InputError(f"{self.name}={value!r} must be a number")
            check_range(self.name, number, bounded=self.bounded)
        return tuple(map(float, value)) if isinstance(value, Sequence) else float(value)

    def extra_repr(self) -> str:
        return f"start={self.start}, {'fixed' if self.offset is None else 'learned'}"
