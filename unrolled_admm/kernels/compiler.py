"""How the loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from unrolled_admm.kernels.cache import CheckedCache

# Reordering sums lets them vectorise. NaN and Inf keep their meaning, so that a diverged run shows.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}

inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always", **_OPTIONS)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # there is no such folder
        dispatcher._cache = CheckedCache(function)
    return dispatcher


def uncounted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled` for a function that makes no arrays, without the reference counts that would enter its inner loops."""
    return compiled(function, _nrt=False)
