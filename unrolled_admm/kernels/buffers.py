"""The loops' outputs, and their reuse from one iteration to the next.

Left to the allocator, freed arrays go back to the system and return page by page, which costs a tenth of an iteration
at 256² and a third at 1024².
"""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PARTS = {letter: np.dtype(letter.lower()) for letter in "fdFD"}


def floats(values: Tensor) -> np.ndarray:
    """The tensor as a real C-ordered array, without a copy where that can be.

    Real and imaginary parts alternate along the last axis.
    """
    if (array := values.__dict__.get("_floats")) is not None:
        return array
    try:
        array = np.ascontiguousarray(values.numpy())
    except RuntimeError:  # it wants a gradient or is lazily conjugated; forcing every time costs several times more
        array = np.ascontiguousarray(values.numpy(force=True))
    return array.view(_PARTS[array.dtype.char])


def remembered(key: object, make: Callable[[], Tensor], *sources: object) -> Tensor:
    """`make()`, kept while a pool is in use and the `sources` are the same objects. Nothing changes them meanwhile."""
    if torch.compiler.is_compiling() or (pool := _POOL.get()) is None:
        return make()
    known, value = pool.constants.get(key, ((), None))
    if value is None or any(map(is_not, known, sources)):
        value = make()
        pool.constants[key] = sources, value
    return value


class _Buffer:
    """Memory that is lent to one tensor at a time. The loan ends when that tensor and all its views are gone."""

    def __init__(self, like: Tensor) -> None:
        memory = torch.empty(like.shape, dtype=like.dtype)
        self.array, self.floats = memory.numpy(), floats(memory)
        self.loan: Any = lambda: None

    def lend(self) -> Tensor:
        view = self.array.view()
        self.loan, tensor = weakref.ref(view), torch.from_numpy(view)
        tensor.__dict__["_floats"] = self.floats
        return tensor


class Pool(threading.local):
    """Each thread's buffers. They are freed with the pool."""

    def __init__(self) -> None:
        self.buffers: dict[tuple[torch.Size, torch.dtype], list[_Buffer]] = defaultdict(list)
        self.constants: dict[object, tuple[tuple[object, ...], Tensor]] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Let `empty_like` draw on this pool. Copy what is to be kept or shown to others."""
        token = _POOL.set(self)
        try:
            yield
        finally:
            self.constants.clear()
            _POOL.reset(token)


_POOL: ContextVar[Pool | None] = ContextVar("pool", default=None)


def empty_like(values: Tensor) -> Tensor:
    """A C-ordered tensor for a loop to fill."""
    if (pool := _POOL.get()) is None:
        return torch.empty_like(values, memory_format=torch.contiguous_format)
    buffers = pool.buffers[values.shape, values.dtype]
    for buffer in buffers:
        if buffer.loan() is None:
            return buffer.lend()
    buffers.append(_Buffer(values))
    return buffers[-1].lend()
