"""A time that is fair between models: of their own work alone, and without what only a first run needs."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from torch import nn

from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.data.acquisition import Batch
from unrolled_admm.reconstruction.adapting import adapted
from unrolled_admm.reconstruction.scheduler import solve_all
from unrolled_admm.reconstruction.source import Source


class Stopwatch:
    """Each thread starts and stops it for itself."""

    def __init__(self) -> None:
        self._started: dict[int, float] = {}
        self._totals: dict[int, float] = defaultdict(float)

    @property
    def seconds(self) -> float:
        """The total of the busiest thread: how long the work takes if nothing happens between its parts."""
        return max(self._totals.values(), default=0.0)

    def start(self) -> None:
        self._started[threading.get_ident()] = time.perf_counter()

    def stop(self) -> None:
        thread = threading.get_ident()
        self._totals[thread] += time.perf_counter() - self._started.pop(thread)

    def started_by(self, source: Source) -> Source:
        """The source, which starts the stopwatch whenever it has read something."""

        def read(start: int, stop: int) -> Batch:
            batch = source.read(start, stop)
            self.start()
            return batch

        return replace(source, read=read)


class _Warm(Exception):
    """Ends the adaptation after one step."""


def warm_up(source: Source, index: int, model: nn.Module, settings: Settings) -> None:
    """Solve one problem for nothing. That compiles the kernels, and makes the plans, for all problems like it."""

    def shifted(function: Callable[..., object]) -> Callable:
        return lambda *places: function(*(place + index for place in places))

    one = replace(
        source,
        count=1,
        first=index,
        read=shifted(source.read),
        truth=shifted(source.truth),
        cannot_share=shifted(source.cannot_share),
    )
    solve_all(one, model, settings.options)
    if settings.adapt:
        with suppress(_Warm):
            adapted(one, model, settings.options, seed=0, progress=_end)


def _end(step: int, most: int) -> None:
    raise _Warm
