"""W as a bank of arbitrary real filters."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from unrolled_admm.errors import InputError
from unrolled_admm.operators.base import Operator, Stencil


def exact_squared_norm(filters: Tensor, shape: tuple[int, int]) -> Tensor:
    """‖W‖² on images of this shape: the peak over their frequencies of the filters' summed power. Differentiable."""
    size = filters.shape[-1]
    # The summed power is the Fourier transform of the summed autocorrelation, which has few lags.
    autocorrelation = conv2d(filters[None], filters[None], padding=size - 1)[0, 0]
    lags = torch.arange(1 - size, size).to(filters)
    rows, columns = (torch.outer(torch.arange(n).to(filters) * (2 * math.pi / n), lags) for n in shape)
    return (rows.cos() @ autocorrelation @ columns.cos().T - rows.sin() @ autocorrelation @ columns.sin().T).max()


class FilterBank(Operator):
    """Periodic correlation with `filters` (F, k, k), scaled so that ‖W‖ = 1 exactly on images of `shape`.

    Maps (S, H, W) to (S, F, H, W). Gradients reach the filters.
    """

    squared_norm = 1.0

    def __init__(self, filters: Tensor, shape: tuple[int, int]) -> None:
        if filters.ndim != 3 or filters.shape[1] != filters.shape[2] or filters.is_complex():
            raise InputError(f"filters must be real with shape (F, k, k), not {filters.dtype} {tuple(filters.shape)}")
        self.bands, self._size = filters.shape[:2]
        with torch.autocast(filters.device.type, enabled=False):
            peak = exact_squared_norm(filters, shape).clamp_min(torch.finfo(filters.dtype).eps ** 2)
        self.filters = filters / peak.sqrt()
        self.stencil = Stencil(self.filters, self._size // 2)

    def forward(self, image: Tensor) -> Tensor:
        return self._correlate(image[:, None], self.filters[:, None], self._size // 2)

    def adjoint(self, dual: Tensor) -> Tensor:
        return self._correlate(dual, self.filters.flip(1, 2)[None], (self._size - 1) // 2)[:, 0]

    def _correlate(self, planes: Tensor, weights: Tensor, origin: int) -> Tensor:
        if planes.is_complex():
            return torch.complex(*self._correlate(torch.cat([planes.real, planes.imag]), weights, origin).chunk(2))
        for axis in (2, 3):
            # Indices, not circular padding, so that images smaller than the filters work too.
            length = planes.shape[axis]
            wrapped = (torch.arange(length + self._size - 1, device=planes.device) - origin) % length
            planes = planes.index_select(axis, wrapped)
        with torch.autocast(planes.device.type, enabled=False):
            return conv2d(planes, weights.to(planes))
