"""Iterations whose kernels run back to back, and are repeated without the interpreter while nothing else changes."""

from collections.abc import Callable, Iterator
from operator import is_
from typing import Any, NamedTuple

from torch import Tensor

from unrolled_admm.kernels.buffers import notes
from unrolled_admm.kernels.queue import Recording
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.state import Block, State


class _Last(NamedTuple):
    problem: Problem
    settings: tuple[Any, ...]
    recording: Recording | None
    outputs: list[Tensor]


def iterated(iterate: Callable[..., State], state: State, problem: Problem, values: dict[str, Any]) -> State:
    """`iterate(state, problem, **values)`, in a queue. The same step from its own result is a replay."""
    if (kept := notes()) is None or not all(type(value) is float for value in values.values()):
        return iterate(state, problem, **values)
    last, inputs, settings = kept.pop("iteration", None), _arrays(state), (iterate, *values.values())
    repeats = last is not None and last.problem is problem and last.settings == settings and _same(inputs, last.outputs)
    recording = last.recording if repeats else None
    del last
    if recording:
        outputs = recording.replay(inputs)
        new = _like(state, iter(outputs))
    else:
        outputs = _arrays(new := iterate(state, problem, **values))
        recording = Recording.of_queue(inputs, outputs) if repeats else None
    kept["iteration"] = _Last(problem, settings, recording, outputs)
    return new


def _same(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def _arrays(state: State) -> list[Tensor]:
    own = [*state.tv, *state.wavelet, *state.data, state.image, *([] if state.misfit is None else [state.misfit])]
    return own + _arrays(state.relaxed) if state.relaxed else own


def _like(state: State, arrays: Iterator[Tensor]) -> State:
    """The inverse of `_arrays`."""
    tv, wavelet, data = (Block(next(arrays), next(arrays)) for _ in range(3))
    image, misfit = next(arrays), None if state.misfit is None else next(arrays)
    return State(tv, wavelet, data, image, None, state.relaxed and _like(state.relaxed, arrays), misfit)
