"""How the threads that PyTorch is set to use are shared: between problems first, and then inside each.

PyTorch splits an operation by its number of threads, which changes the rounding. A problem therefore runs PyTorch on
one thread, and hands its other threads pieces of work whose results do not depend on their number.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import torch

Result = TypeVar("Result")

_SHARE: ContextVar[int | None] = ContextVar("share", default=None)


def own_threads() -> int | None:
    """The threads that the present problem may use, inside `using_threads`."""
    return None if torch.compiler.is_compiling() else _SHARE.get()


def thread_count() -> int:
    """The threads that may be used from here."""
    return own_threads() or torch.get_num_threads()


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """In the block PyTorch has one thread, and `spread` and the kernels have this many."""
    with _set_to(count, 1):
        _helpers.hire(count - 1)
        yield


@contextmanager
def using_torch_threads() -> Iterator[None]:
    """Give the problem's threads back to PyTorch, for code that is not written in pieces, such as a user's."""
    with _set_to(None, thread_count()):
        yield


@contextmanager
def _set_to(share: int | None, torch_threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    token = _SHARE.set(share)
    try:
        if torch_threads != before:
            torch.set_num_threads(torch_threads)
        yield
    finally:
        _SHARE.reset(token)
        if torch_threads != before:
            torch.set_num_threads(before)


def spread(work: Callable[[int], Result], count: int) -> list[Result]:
    """`work` for each index, on the problem's threads. Choose the pieces without regard to the number of threads."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return [work(index) for index in range(count)]
    threads = thread_count()
    workers = min(threads, count)
    with using_threads(threads):
        if workers <= 1:
            return [work(index) for index in range(count)]
        futures: list[Future[Result]] = [Future() for _ in range(count)]
        modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        with_helpers(partial(_take_turns, work, enumerate(futures), threads // workers, *modes), workers)
        return [future.result() for future in futures]


def _take_turns(
    work: Callable[[int], Result],
    turns: Iterator[tuple[int, Future[Result]]],
    share: int,
    inference: bool,
    gradients: bool,
    seat: int,
) -> None:
    with using_threads(share), torch.inference_mode(inference), torch.set_grad_enabled(gradients):
        for index, future in turns:
            try:
                future.set_result(work(index))
            except BaseException as error:
                future.set_exception(error)
                for _, dropped in turns:
                    dropped.cancel()


def with_helpers(run: Callable[[int], None], count: int) -> None:
    """Call `run(0)`, and let other threads call `run(1)` to `run(count - 1)`.

    Those may begin late, even after the return. So the calls must take their work from one list, until it is empty.
    """
    for seat in range(1, count):
        _helpers.jobs.put(partial(run, seat))
    run(0)


@contextmanager
def in_threads(work: Callable[[int], Result], count: int, *, most: int) -> Iterator[Iterator[Result]]:
    """The results for `count` problems, of which at `most` so many run side by side, each as soon as it is done.

    A problem that stays on one thread stays in one core's cache, so a problem gets several only if there are too few
    problems. Leaving the block drops the work that has not begun.
    """
    threads = thread_count()
    workers = max(min(threads, count, most), 1)

    def with_share(index: int) -> Result:
        with using_threads((threads + index % workers) // workers):
            return work(index)

    if workers == 1:
        yield map(with_share, range(count))
        return
    _helpers.hire(threads - workers)
    pool = ThreadPoolExecutor(workers, initializer=_use_one_thread)
    try:
        yield pool.map(with_share, range(count))
    finally:
        pool.shutdown(cancel_futures=True)
        _restore_default()


class _Helpers:
    """Threads that sleep until there is a job. They are started on first need, and stay."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._count = 0
        self._lock = threading.Lock()

    def hire(self, count: int) -> None:
        """Make sure that there are this many."""
        if self._count >= count:
            return
        with self._lock:
            while self._count < count:
                is_ready = threading.Event()
                threading.Thread(target=self._serve, args=(is_ready,), name="unrolled-admm", daemon=True).start()
                is_ready.wait()
                self._count += 1
            _restore_default()

    def _serve(self, is_ready: threading.Event) -> None:
        _use_one_thread()
        is_ready.set()
        while True:
            self.jobs.get()()


def _use_one_thread() -> None:
    torch.get_num_threads()  # PyTorch sets a new thread's count on first use, which would undo the next line
    torch.set_num_threads(1)


def _restore_default() -> None:
    """A thread that sets its own count also changes the default for threads yet to start."""
    torch.set_num_threads(torch.get_num_threads())


def _after_fork() -> None:
    """A forked process has none of its parent's threads, but PyTorch would wait for them."""
    global _helpers
    _helpers = _Helpers()
    _use_one_thread()


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
