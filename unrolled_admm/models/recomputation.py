"""Activation checkpointing that also lowers the process's resident memory."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from torch.utils.checkpoint import checkpoint

Result = TypeVar("Result")

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def checkpointed(work: Callable[..., Result], *arguments: Any) -> Result:
    """`work(*arguments)`, to be run again in the backward pass instead of keeping its intermediate results."""

    def run(*arguments: Any) -> Result:
        # The graph's small nodes lie between the freed images, and glibc neither reuses nor returns those gaps.
        if _TRIM:
            _TRIM(0)
        return work(*arguments)

    return checkpoint(run, *arguments, use_reentrant=False)
