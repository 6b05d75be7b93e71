"""Slices side by side, one to a thread, and PyTorch's threads in a forked process."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Result = TypeVar("Result")


def _use_one_thread() -> None:
    torch.get_num_threads()  # PyTorch sets a new thread's count on first use, which would undo the next line
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    # A forked process has none of its parent's OpenMP threads, but would wait for them in its first parallel operation.
    os.register_at_fork(after_in_child=_use_one_thread)


def map_slices(work: Callable[[int], Result], count: int, *, parallel: bool) -> list[Result]:
    """`work` for each index, on as many threads as PyTorch is set to use.

    A slice stays in one core's cache from start to end, which beats splitting each operation between cores.
    """
    with in_threads(work, count, parallel=parallel) as results:
        return list(results)


@contextmanager
def in_threads(work: Callable[[int], Result], count: int, *, parallel: bool) -> Iterator[Iterator[Result]]:
    """The results of `map_slices`, each as soon as it is done. Leaving the block drops the work that has not begun."""
    threads = torch.get_num_threads()
    if not parallel or min(threads, count) == 1:
        yield map(work, range(count))
        return
    pool = ThreadPoolExecutor(min(threads, count), initializer=_use_one_thread)
    try:
        yield pool.map(work, range(count))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the workers also changed the default for threads yet to start
