"""What the solver asks of a linear operator."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor


class Stencil(NamedTuple):
    """An operator as small periodic filters: out[f, i, j] = Σ taps[f, a, b] · u[i + a − origin, j + b − origin]."""

    taps: Tensor
    origin: int


class Operator(ABC):
    """A linear map from images (S, H, W) to any tensor whose first axis is S. Slices do not mix."""

    #: An upper bound on ‖A‖². The layers check their step sizes against it.
    squared_norm: float
    #: Set by operators that are a few small filters, so that the fused kernels can apply them.
    stencil: Stencil | None = None
    #: Whether AAᵀ is the identity on the range of A.
    orthonormal_rows: bool = False

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """A u."""

    @abstractmethod
    def adjoint(self, dual: Tensor) -> Tensor:
        """Aᵀ x, for the inner product Re⟨·, ·⟩."""

    def __call__(self, image: Tensor) -> Tensor:
        return self.forward(image)
