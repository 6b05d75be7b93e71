"""Coil sensitivity maps that the user supplies."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.parts import join_parts, pair_axis
from unrolled_admm.io.arrays.stack import Stack, spread_axes
from unrolled_admm.io.arrays.stored import MAP_SET, StoredArray, choose
from unrolled_admm.io.failures import reading
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.readers import list_arrays
from unrolled_admm.io.scan import read_slices
from unrolled_admm.io.stacking import DEPTH, Stacking, read_shared, share


@dataclass(frozen=True)
class CoilMaps:
    """Maps for a scan of `slices` slices, read on request. It pickles and holds no open file."""

    stack: Stack
    slices: int
    description: str
    sets: int = 1
    stacking: Stacking | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that the maps come from."""
        return self.stack.array.files

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The maps of slices [start, stop): complex64 (n, C, H, W), or (n, 2, C, H, W) with two sets."""
        readers = [partial(self._slices, replace(self.stack, entry=entry)) for entry in range(self.sets)]
        path = self.stack.array.path
        sets = [read_slices(path, reader, self.slices, "coil maps", start, stop, np.complex64) for reader in readers]
        return sets[0] if self.sets == 1 else np.stack(sets, axis=1)

    def _slices(self, stack: Stack, start: int, stop: int) -> np.ndarray:
        sources = share(stack.shape[0], self.slices, self.stacking, per_slice=True)
        assert sources is not None
        return read_shared(stack, sources, start, stop)


def read_maps(
    path: str | Path,
    shape: tuple[int, int, int, int],
    *,
    variable: str | None = None,
    sets: int = 1,
    stacking: Stacking | None = None,
) -> CoilMaps:
    """Open maps for k-space of `shape` (S, C, H, W), whose lengths tell the file's axes apart.

    Args:
        variable: The key `maps_variable`.
        sets: 1, or 2 for the first two sets of maps in a BART file.
        stacking: The scan's `stacking`, so that the maps of a slice serve all its echoes and frames. If it is not
            given, the slice position is taken to vary fastest.
    """
    if sets not in (1, 2):
        raise InputError(f"sets={sets!r}: must be 1 or 2")
    path = Path(path)
    with reading(path):
        array = choose(list_arrays(path), variable, "maps_variable", usual="maps", min_axes=2)
    ReadOptions().check_size(path, array.shape, at_once=array.at_once)
    with reading(path):
        stack = _fit(array, tuple(shape), stacking)
    stored_sets = dict(zip(array.roles, array.shape, strict=False)).get(MAP_SET, 1)
    if stored_sets < sets:
        raise InputError(f"{path}: holds one set of coil maps, and {sets} are wanted; `bart ecalib -m2` writes two")
    parts = [f"{array.format} coil maps" + (f" {array.name!r}" if array.name else "")]
    parts.append(f"stored {array.shape} as {stack.axes}")
    if stack.array.shape != array.shape:
        parts.append("with real and imaginary parts along the last axis")
    if stored_sets > 1:
        parts.append(f"the first{' two' if sets == 2 else ''} of {stored_sets} map sets")
    if stack.shape[0] < shape[0]:
        each = f"each slice's maps serve {shape[0] // stack.shape[0]} echoes or frames"
        parts.append(each if stack.shape[0] > 1 else "the same for every slice")
    return CoilMaps(stack, shape[0], f"{path.name}: {', '.join(parts)}", sets, stacking)


def _fit(array: StoredArray, shape: tuple[int, ...], stacking: Stacking | None) -> Stack:
    orders = ["hw", "chw", "hwc", "schw", "hwcs", "hwsc", "shw", "hws"]
    is_volume = DEPTH in dict(stacking or ())
    if is_volume:
        orders = ["shw", "cshw", "scshw", "hws", "hwsc"]
    if is_volume and array.roles:
        orders = ["hwsc-".ljust(len(array.shape), "s")[: len(array.shape)]]
    elif array.roles and array.axes:
        orders = ["".join("-" if role == MAP_SET else a for role, a in zip(array.roles, array.axes, strict=True))]
    elif MAP_SET in array.roles:
        orders = []
    stacks = [Stack(array, axes) for order in orders if (axes := spread_axes(order, array.shape))]
    stacks = [stack for stack in stacks if stack.shape[1:] == shape[1:] and stack.shape[0]]
    fitting = [stack for stack in stacks if share(stack.shape[0], shape[0], stacking, per_slice=True) is not None]
    if not fitting and (axis := pair_axis(array)) is not None:
        with suppress(InputError):
            return _fit(join_parts(array, axis), shape, stacking)
    if not fitting:
        raise InputError(
            f"{array.path}: coil maps of shape {array.shape} do not fit k-space of (S, C, H, W) = {shape}; "
            "they must have its slices (or one for all), its coils and its full, uncropped size"
            + ", as (C, D, H, W) or (H, W, D, C)"
            * is_volume
        )
    if (is_volume or array.shape == fitting[0].shape[-len(array.shape) :]) and array.order == "C":
        return fitting[0]
    readings = {"".join(a for a, n in zip(stack.axes, array.shape, strict=True) if n > 1) for stack in fitting}
    if len(readings) > 1:
        raise InputError(
            f"{array.path}: coil maps of shape {array.shape} could be {' or '.join(sorted(readings))}; "
            "store them as (S, C, H, W) in a .npy file"
        )
    return fitting[0]
