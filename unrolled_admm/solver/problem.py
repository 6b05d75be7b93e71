"""The convex problem that a layer works on."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from unrolled_admm.operators import FiniteDifference, Operator, Wavelet
from unrolled_admm.operators.arithmetic import norm
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.solver.data_terms import DataTerm, Equality
from unrolled_admm.solver.state import Block, State


@dataclass(frozen=True)
class Problem:
    """Minimise μ·TV(u) + ‖ΛWu‖₁ + f(Ku) for each of S slices. The defaults are the paper's.

    The layers solve its dual: minimise f*(x₃) subject to |x₁| ≤ μ, |x₂| ≤ Λ and Bᵀx₁ + Wᵀx₂ + Kᵀx₃ = 0. The image u
    is the multiplier of that equation.

    Attributes:
        encoding: K.
        data: b, shaped like K's output and zero where K samples nothing.
        mu: μ, a number or a map (S, 1, H, W).
        lam: Λ, a tensor (bands,) or (S, bands, H, W); a number is put on every band but the first, which gets 0.
        wavelet: W.
        data_term: f.
        fused: whether the fused CPU kernels may be used. They offer first derivatives only.
    """

    encoding: Operator
    data: Tensor
    mu: float | Tensor = field(default=3.0, kw_only=True)
    lam: float | Tensor = field(default=0.5, kw_only=True)
    wavelet: Operator = field(default_factory=Wavelet, kw_only=True)
    data_term: DataTerm = field(default_factory=Equality, kw_only=True)
    fused: bool = field(default=True, kw_only=True)

    difference = FiniteDifference()

    def start(self, *, zero_filled: bool = False) -> State:
        """The first iterate: all zero as in the paper, or with u = Kᵀb."""
        image = self.encoding.adjoint(self.data)
        zero = torch.zeros_like(image)
        bands = getattr(self.wavelet, "bands", None) or self.wavelet(zero).shape[1]
        coefficient = zero.real if isinstance(self.wavelet, PhaseSplit) else zero
        tv = Block(zero[:, None].expand(-1, 2, -1, -1), zero)
        wavelet = Block(coefficient[:, None].expand(-1, bands, -1, -1), zero)
        data = Block(torch.zeros_like(self.data), zero)
        misfit = (data.dual if zero_filled else -self.data) if self.encoding.orthonormal_rows else None
        return State(tv, wavelet, data, image if zero_filled else zero, misfit=misfit)

    @cached_property
    def data_norms(self) -> list[float]:
        """‖b‖ of each slice."""
        return norm(self.data.detach()).tolist()

    def tv_radius(self) -> Tensor:
        """μ with four axes, to broadcast against x₁."""
        return self._radius(self.mu)

    def wavelet_radius(self, bands: int) -> Tensor:
        """Λ with four axes, to broadcast against x₂."""
        radius = self._radius(self.lam if isinstance(self.lam, Tensor) else (0.0, *[self.lam] * (bands - 1)))
        return radius if radius.shape[1] == bands else radius.expand(-1, bands, -1, -1)

    def _radius(self, weights: float | tuple[float, ...] | Tensor) -> Tensor:
        dtype, device = self.data.dtype.to_real(), self.data.device
        if not isinstance(weights, Tensor):
            return _constant(weights, dtype, device)
        return (weights if weights.ndim == 4 else weights.reshape(1, -1, 1, 1)).to(device, dtype)


@lru_cache(maxsize=64)
def _constant(weights: float | tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # it may be used with gradients later
        return torch.tensor(weights, dtype=dtype, device=device).reshape(1, -1, 1, 1)
