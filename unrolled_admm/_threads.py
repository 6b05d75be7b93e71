"""Slices side by side, one to a thread."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")


def _use_one_thread() -> None:
    torch.get_num_threads()  # PyTorch sets a new thread's count on first use, which would undo the next line
    torch.set_num_threads(1)


def map_slices(work: Callable[[int], Result], count: int, *, parallel: bool) -> list[Result]:
    """`work` for each index, on as many threads as PyTorch is set to use.

    A slice stays in one core's cache from start to end, which beats splitting each operation between cores.
    """
    threads = torch.get_num_threads()
    if not parallel or min(threads, count) == 1:
        return [work(index) for index in range(count)]
    pool = ThreadPoolExecutor(min(threads, count), initializer=_use_one_thread)
    try:
        return list(pool.map(work, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the workers also changed the default for threads yet to start
