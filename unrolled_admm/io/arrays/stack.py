"""A stored array seen as slices (n, C, H, W), whatever the order of its axes."""

import math
from dataclasses import dataclass

import numpy as np

from unrolled_admm.io.arrays.stored import StoredArray
from unrolled_admm.io.stacking import FRAME, SLICE, Stacking


@dataclass(frozen=True)
class Stack:
    """The SliceReader of a stored array.

    Attributes:
        axes: One letter per stored axis: s, c, h, w, or "-" for an axis of which only one entry is read.
        corner_dc: The stored k-space has DC at index 0.
        corner_origin: The stored k-space is the FFT of an unshifted image.
        entry: Which entry of a long "-" axis is read.
    """

    array: StoredArray
    axes: str
    corner_dc: bool = False
    corner_origin: bool = False
    entry: int = 0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(S, C, H, W)."""
        slices, coils, height, width = (math.prod(self._lengths(letter)) for letter in "schw")
        return slices, coils, height, width

    @property
    def stacking(self) -> Stacking:
        """The axes that are merged into S. Unless the format names them, the fastest counts the slice positions."""
        if self.array.counters and self.axes == self.array.axes:
            return self.array.counters
        roles = self.array.roles or ("",) * len(self.axes)
        merged = [
            (r, n) for r, n, axis in zip(roles, self.array.shape, self.axes, strict=True) if axis == "s" and n > 1
        ]
        *slower, fastest = (merged[::-1] if self.array.order == "F" else merged) or [(SLICE, 1)]
        return (*((role or FRAME, length) for role, length in slower), (fastest[0] or SLICE, fastest[1]))

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if sum(length > 1 for length in self._lengths("s")) > 1:
            positions = zip(*np.unravel_index(range(start, stop), self._lengths("s"), self.array.order), strict=True)
            data = np.concatenate([self._read([slice(i, i + 1) for i in position]) for position in positions])
        else:
            data = self._read([slice(start, stop) if length > 1 else slice(None) for length in self._lengths("s")])
        if self.corner_dc:
            data = np.fft.fftshift(data, axes=(-2, -1))
        if self.corner_origin:
            with np.errstate(invalid="ignore"):
                data = data * np.outer(half_shift(data.shape[-2]), half_shift(data.shape[-1]))
        return data

    def _lengths(self, letter: str) -> list[int]:
        return [length for length, axis in zip(self.array.shape, self.axes, strict=True) if axis == letter]

    def _read(self, ranges: list[slice]) -> np.ndarray:
        remaining = iter(ranges)
        one = [slice(self.entry, self.entry + 1) if length > 1 else slice(1) for length in self.array.shape]
        index = tuple(
            next(remaining) if axis == "s" else one[position] if axis == "-" else slice(None)
            for position, axis in enumerate(self.axes)
        )
        order = sorted(range(len(self.axes)), key=lambda position: "-schw".index(self.axes[position]))
        return self.array.read(index).transpose(order).reshape(-1, *self.shape[1:])


def spread_axes(letters: str, shape: tuple[int, ...]) -> str | None:
    """One letter per axis, from letters for all axes or just the long ones; None if they fit neither."""
    if len(letters) == len(shape):
        return letters
    if len(letters) != sum(length != 1 for length in shape):
        return None
    remaining = iter(letters)
    return "".join("-" if length == 1 else next(remaining) for length in shape)


def half_shift(length: int) -> np.ndarray:
    """The phase ramp on centred k-space that undoes an fftshift of the image."""
    turns = (np.arange(length) - length // 2) * (length // 2) % length / length
    return np.exp(2j * np.pi * turns).astype(np.complex64)
