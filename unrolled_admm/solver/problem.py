"""The convex problem that a layer works on."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.operators import FiniteDifference, Operator, Wavelet
from unrolled_admm.operators.base import is_builtin
from unrolled_admm.solver.data_terms import DataTerm, Equality
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.terms import Term


@dataclass(frozen=True)
class Problem:
    """Minimise μ·TV(u) + ‖ΛWu‖₁ + f(Ku) for each of S slices. The defaults are the paper's.

    The layers solve its dual: minimise f*(x₃) subject to |x₁| ≤ μ, |x₂| ≤ Λ and Bᵀx₁ + Wᵀx₂ + Kᵀx₃ = 0. The image u
    is the multiplier of that equation.

    Attributes:
        encoding: K.
        data: b, shaped like K's output and zero where K samples nothing.
        mu: μ: a number, one for each slice (S,), or a map (H, W), (S, H, W) or (S, 1, H, W).
        lam: Λ: (bands,), (bands, H, W) or (S, bands, H, W). A number is put on every band but the first, which gets 0.
        difference: B.
        wavelet: W.
        data_term: f.
        fused: whether the fused CPU kernels may be used. They offer first derivatives only.
    """

    encoding: Operator
    data: Tensor
    mu: float | Tensor = field(default=3.0, kw_only=True)
    lam: float | Tensor = field(default=0.5, kw_only=True)
    difference: Operator = field(default_factory=FiniteDifference, kw_only=True)
    wavelet: Operator = field(default_factory=Wavelet, kw_only=True)
    data_term: DataTerm = field(default_factory=Equality, kw_only=True)
    fused: bool = field(default=True, kw_only=True)

    @property
    def tv_term(self) -> Term:
        """μ·TV(u), whose dual variable is x₁."""
        return Term("mu", self.difference, self.mu, joint=True)

    @property
    def wavelet_term(self) -> Term:
        """‖ΛWu‖₁, whose dual variable is x₂."""
        return Term("lam", self.wavelet, self.lam, joint=False)

    def start(self, *, zero_filled: bool = False) -> State:
        """The first iterate: all zero as in the paper, or with u = Kᵀb."""
        if not isinstance(self.data, Tensor) or not (self.data.is_floating_point() or self.data.is_complex()):
            raise InputError(f"b must be a real or complex tensor, not {getattr(self.data, 'dtype', type(self.data))}")
        encoding = self.encoding
        image = encoding.adjoint(self.data)
        if not is_builtin(encoding) and (shape := encoding(image).shape) != self.data.shape:
            raise InputError(f"b has shape {tuple(self.data.shape)}, but K gives {tuple(shape)}")
        state = self.start_from(image if zero_filled else torch.zeros_like(image))
        known = (state.data.dual if zero_filled else -self.data) if encoding.orthonormal_rows else None
        return replace(state, misfit=known)

    def start_from(self, image: Tensor) -> State:
        """This image, with all dual variables zero."""
        zero = torch.zeros_like(image)
        tv, wavelet = (Block(term.zeros(zero), zero) for term in (self.tv_term, self.wavelet_term))
        return State(tv, wavelet, Block(torch.zeros_like(self.data), zero), image)

    def check(self, state: State) -> None:
        """Refuse a state that was not made for this problem."""
        if state.data.dual.shape != self.data.shape:
            shapes = tuple(state.data.dual.shape), tuple(self.data.shape)
            raise InputError(f"the state is for data of shape {shapes[0]}, and this problem's are {shapes[1]}")
        for block in (state.tv, state.wavelet, state.data):
            if block.image.shape != state.image.shape:
                shapes = tuple(state.image.shape), tuple(block.image.shape)
                raise InputError(f"the state's image has shape {shapes[0]}, and its dual variables are for {shapes[1]}")


_UNUSED = FiniteDifference()
_EQUALITY = Equality()


def data_problem(encoding: Operator, data: Tensor, *, fused: bool) -> Problem:
    """For steps that need only K and b. It makes no B and W, which `torch.compile` cannot."""
    return Problem(encoding, data, difference=_UNUSED, wavelet=_UNUSED, data_term=_EQUALITY, fused=fused)
