"""Scans whose S axis merges several counters, and the masks, maps and targets that follow only one of them."""

import math
from collections.abc import Callable

import numpy as np

SLICE, FRAME, DEPTH = "slice", "frame", "partition"
#: The counters that may count time, the likeliest first.
TIMES = (FRAME, "phase", "repetition")
Stacking = tuple[tuple[str, int], ...]
"""The name and the length of each counter that is merged into S, the slowest first."""


def share(number: int, slices: int, stacking: Stacking | None, *, per_slice: bool) -> np.ndarray | None:
    """For each of a scan's `slices`, the index of the item that serves it out of `number`; None if they do not fit.

    The items follow the counter that has their length. Among several, they follow the slice position if `per_slice`
    (coil maps), and otherwise another counter (k-t masks). Without a `stacking`, the position is taken to vary fastest.
    """
    if number in (1, slices):
        return np.arange(slices) % number
    if stacking is None:
        rest = slices // number
        stacking = ((FRAME, rest), (SLICE, number)) if per_slice else ((FRAME, number), (SLICE, rest))
    lengths = [length for _, length in stacking]
    fitting = [axis for axis, length in enumerate(lengths) if length == number]
    if not fitting or math.prod(lengths) != slices:
        return None
    axis = max(fitting, key=lambda axis: (stacking[axis][0] in (SLICE, DEPTH)) == per_slice)
    return np.unravel_index(np.arange(slices), lengths)[axis]


def time_counter(stacking: Stacking, name: str | None = None) -> int | None:
    """The place of the counter with this name, or else of the likeliest to count time, if it counts more than one."""
    places = {counter: at for at, (counter, length) in enumerate(stacking) if length > 1}
    return next((places[each] for each in ((name,) if name else TIMES) if each in places), None)


def read_shared(reader: Callable[[int, int], np.ndarray], sources: np.ndarray, start: int, stop: int) -> np.ndarray:
    """With `reader` and the `sources` from `share` bound, the SliceReader of the items for each slice."""
    wanted = sources[start:stop].tolist()
    items = {index: reader(index, index + 1) for index in set(wanted)}
    return np.concatenate([items[index] for index in wanted])
