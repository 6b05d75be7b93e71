"""What the solver asks of a linear operator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unrolled_admm.errors import InputError

#: The axes H and W.
PLANE = (-2, -1)
#: The axes D, H and W.
VOLUME = (-3, -2, -1)


class Stencil(NamedTuple):
    """An operator as small periodic filters: out[f, i, j] = Σ taps[f, a, b] · u[i + a − origin, j + b − origin]."""

    taps: Tensor
    origin: int


class Operator(ABC):
    """A linear map from images (S, ...) to any tensor whose first axis is S. The S problems do not mix."""

    #: An upper bound on ‖A‖². The layers check their steps against it.
    squared_norm: float
    #: As B or W: the axis of the output that counts the components of one pixel.
    component_axis: int = 1
    #: Whether AAᵀ is the identity on the range of A.
    orthonormal_rows: bool = False
    _builtin: ClassVar[bool] = False

    def __init_subclass__(cls, *, builtin: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._builtin = builtin

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """A u."""

    @abstractmethod
    def adjoint(self, dual: Tensor) -> Tensor:
        """Aᵀ x, for the inner product Re⟨·, ·⟩."""

    def __call__(self, image: Tensor) -> Tensor:
        return self.forward(image)


def is_builtin(operator: Operator) -> bool:
    """Whether this is exactly one of the package's operators. Only then may a short cut replace its methods."""
    return operator._builtin and "forward" not in operator.__dict__ and "adjoint" not in operator.__dict__


class Bands(Operator):
    """An operator that gives `bands` components for each pixel, on a new axis in front of the `axes` that it acts on.

    Further leading axes, such as sets of maps or frames, pass through it like slices.
    """

    bands: int
    axes: tuple[int, ...] = PLANE
    component_axis = -3
    #: The operator as small 2-D filters, if it has that form.
    stencil: Stencil | None = None
    #: For a volume: the flat weights (bands, 3, 3, 3) of the voxels around each one, if it reads no others.
    cube: tuple[float, ...] | None = None

    def zeros(self, zero: Tensor) -> Tensor:
        """The output for an image of zeros, as a view of that image."""
        column = zero.unsqueeze(self.component_axis)
        shape = list(column.shape)
        shape[self.component_axis] = self.bands
        return column.expand(shape)

    def _find_cube(self) -> None:
        """From the response to one voxel."""
        impulse = torch.zeros(1, 3, 3, 3, dtype=torch.float64, device="cpu")
        impulse[0, 1, 1, 1] = 1
        self.cube = tuple(self.forward(impulse).flip(-3, -2, -1).flatten().tolist())

    def _act_on(self, axes: Sequence[int]) -> None:
        valid = isinstance(axes, Sequence) and all(type(axis) is int and axis < 0 for axis in axes)
        if not (valid and 0 < len(axes) == len(set(axes))):
            raise InputError(f"axes={axes!r} must be different axes, counted from the last: (-3, -2, -1) for a volume")
        self.axes, self.component_axis = tuple(axes), min(axes) - 1
