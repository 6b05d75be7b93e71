"""Coil sensitivity maps that the user supplies."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stack import Stack, spread_axes
from unrolled_admm.io.arrays.stored import StoredArray, choose
from unrolled_admm.io.failures import reading
from unrolled_admm.io.formats import cfl
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.readers import list_arrays
from unrolled_admm.io.scan import read_slices


@dataclass(frozen=True)
class CoilMaps:
    """Maps for a scan of `slices` slices, read on request. It pickles and holds no open file."""

    stack: Stack
    slices: int
    description: str

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that the maps come from."""
        return self.stack.array.files

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The maps of slices [start, stop): complex64 (n, C, H, W). A single stored set serves every slice."""
        return read_slices(self.stack.array.path, self._slices, self.slices, "coil maps", start, stop, np.complex64)

    def _slices(self, start: int, stop: int) -> np.ndarray:
        return self.stack(start, stop) if self.stack.shape[0] > 1 else self.stack(0, 1).repeat(stop - start, axis=0)


def read_maps(path: str | Path, shape: tuple[int, int, int, int], *, variable: str | None = None) -> CoilMaps:
    """Open maps for k-space of `shape` (S, C, H, W), whose lengths tell the file's axes apart.

    `variable` is the key `maps_variable`.
    """
    path = Path(path)
    with reading(path):
        array = choose(list_arrays(path), variable, "maps_variable", usual="maps", min_axes=2)
    ReadOptions().check_size(path, array.shape, at_once=array.at_once)
    stack = _fit(array, tuple(shape))
    parts = [f"{array.format} coil maps" + (f" {array.name!r}" if array.name else "")]
    parts.append(f"stored {array.shape} as {stack.axes}")
    if unused := [length for length, axis in zip(array.shape, stack.axes, strict=True) if axis == "-" and length > 1]:
        parts.append(f"the first of {unused[0]} map sets")
    if stack.shape[0] < shape[0]:
        parts.append("the same for every slice")
    return CoilMaps(stack, shape[0], f"{path.name}: {', '.join(parts)}")


def _fit(array: StoredArray, shape: tuple[int, ...]) -> Stack:
    if array.format == cfl.FORMAT:
        orders = [cfl.axes_of(array, map_sets="-")]
    else:
        orders = ["hw", "chw", "hwc", "schw", "hwcs", "hwsc", "shw", "hws"]
    stacks = [Stack(array, axes) for order in orders if (axes := spread_axes(order, array.shape))]
    fitting = [stack for stack in stacks if stack.shape[1:] == shape[1:] and stack.shape[0] in (1, shape[0])]
    if not fitting:
        raise InputError(
            f"{array.path}: coil maps of shape {array.shape} do not fit k-space of (S, C, H, W) = {shape}; "
            "they must have its coils and its full, uncropped size"
        )
    if array.shape == fitting[0].shape[-len(array.shape) :] and array.order == "C":
        return fitting[0]
    readings = {"".join(a for a, n in zip(stack.axes, array.shape, strict=True) if n > 1) for stack in fitting}
    if len(readings) > 1:
        raise InputError(
            f"{array.path}: coil maps of shape {array.shape} could be {' or '.join(sorted(readings))}; "
            "store them as (S, C, H, W) in a .npy file"
        )
    return fitting[0]
