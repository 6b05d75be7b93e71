"""W: the undecimated wavelet transform."""

from functools import cache

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.operators.base import Operator, Stencil

_Filter = tuple[float, ...]
_LONGEST_FUSED_FILTER = 6


@cache
def _filters(name: str) -> tuple[_Filter, _Filter]:
    """The low- and high-pass filters, scaled so that one undecimated level keeps the norm."""
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise InputError(f"wavelet={name!r} is not a discrete wavelet of PyWavelets; try haar, db2, sym4 or coif1")
    wavelet = pywt.Wavelet(name)
    # PyWavelets flags dmey as orthogonal, but its truncated filters are 0.2 % off.
    if not wavelet.orthogonal or abs(sum(tap**2 for tap in wavelet.dec_lo) - 1) > 1e-8:
        raise InputError(f"wavelet={name!r} is not orthogonal; try haar, db2, sym4 or coif1")
    low, high = (tuple(tap / 2**0.5 for tap in reversed(taps)) for taps in (wavelet.dec_lo, wavelet.dec_hi))
    return low, high


class Wavelet(Operator):
    """A periodic undecimated transform, (S, H, W) → (S, 1 + 3·levels, H, W), for images of any size.

    It is a Parseval frame: WᵀW = I. The bands are those of `pywt.swt2(norm=True, trim_approx=True)`: the low-pass
    band, then three detail bands per level from coarse to fine.
    """

    squared_norm = 1.0

    def __init__(self, name: str = "haar", levels: int = 1) -> None:
        if levels < 1:
            raise InputError(f"levels={levels} must be at least 1")
        self.levels = levels
        self.bands = 1 + 3 * levels
        self._low, self._high = _filters(name)
        self._origin = len(self._low) // 2 - 1
        if levels == 1 and len(self._low) <= _LONGEST_FUSED_FILTER:
            pair = torch.tensor([self._low, self._high], dtype=torch.float64)
            self.stencil = Stencil(torch.einsum("va,hb->hvab", pair, pair).flatten(0, 1).contiguous(), self._origin)

    def forward(self, image: Tensor) -> Tensor:
        details: list[Tensor] = []
        for level in range(self.levels):
            halves = self._split(image, 2**level, -1)
            image, *bands = (band for half in halves for band in self._split(half, 2**level, -2))
            details = bands + details
        return torch.stack([image, *details], dim=-3)

    def adjoint(self, dual: Tensor) -> Tensor:
        image, *details = dual.unbind(-3)
        for level in reversed(range(self.levels)):
            first, second, third, *details = details
            low, high = self._merge(image, first, 2**level, -2), self._merge(second, third, 2**level, -2)
            image = self._merge(low, high, 2**level, -1)
        return image

    def _split(self, image: Tensor, spacing: int, axis: int) -> tuple[Tensor, Tensor]:
        return self._filter(image, self._low, spacing, axis), self._filter(image, self._high, spacing, axis)

    def _merge(self, low: Tensor, high: Tensor, spacing: int, axis: int) -> Tensor:
        return self._filter(low, self._low, -spacing, axis) + self._filter(high, self._high, -spacing, axis)

    def _filter(self, image: Tensor, taps: _Filter, spacing: int, axis: int) -> Tensor:
        """Periodic correlation with taps that lie `spacing` apart. A negative spacing gives the adjoint."""
        total = taps[self._origin] * image
        for index, tap in enumerate(taps):
            if index != self._origin:
                total = total.add(image.roll((self._origin - index) * spacing, axis), alpha=tap)
        return total
