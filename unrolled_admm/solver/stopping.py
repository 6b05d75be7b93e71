"""When each problem of a batch stops."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import dual_residual, kkt_residuals
from unrolled_admm.solver.state import State
from unrolled_admm.solver.steps import distance, norm_of_sum


@dataclass
class Stopping:
    """The rules for one run. A tolerance of None is not used.

    Attributes:
        count: the number of iterations after which all stop, and the name of that reason.
        after: no tolerance is tested up to this iteration.
        kkt: on the relative KKT residual, which is tested every `kkt_every` iterations.
        rlne: on the error against a reference.
        change: on the relative change of the image, which must also be falling. It is measured from iteration `fewest`.
        step: on the norm of that change, for each problem.
        rel_err: on the paper's RelErr.
    """

    count: tuple[int, str]
    after: int = 0
    kkt: float | None = None
    rlne: float | None = None
    change: float | None = None
    step: Tensor | None = None
    rel_err: float | None = None
    kkt_every: int = 1
    fewest: int = 1
    _last_change: Tensor | float = field(default=0.0, init=False)
    _last_step: Tensor | float = field(default=0.0, init=False)

    def reasons(
        self, done: int, before: State, state: State, problem: Problem, rlne: Tensor | None
    ) -> list[str | None]:
        """For each problem, why to stop now that iteration `done` has led from `before` to `state`."""
        tests = self._tests(done, before, state, problem, rlne) if done > self.after else {}
        last = self.count[1] if done >= self.count[0] else None
        if not tests:
            return [last] * len(state.image)
        rows = torch.stack(list(tests.values()), 1).tolist()
        return [next((name for name, holds in zip(tests, row, strict=True) if holds), last) for row in rows]

    def _tests(
        self, done: int, before: State, state: State, problem: Problem, rlne: Tensor | None
    ) -> dict[str, Tensor]:
        tests = {}
        if self.kkt is not None and done % self.kkt_every == 0:
            tests["kkt"] = kkt_residuals(state, problem).kkt <= self.kkt
        if self.rlne is not None and rlne is not None:
            tests["rlne"] = rlne <= self.rlne
        if (self.change is not None or self.step is not None) and done >= self.fewest:
            step = distance(problem, state.image, before.image)
            change = step / norm_of_sum(problem, state.image)
            # The change also starts small, while the dual variables build up.
            tests["settled"] = (change <= (self.change or 0.0)) & (change <= self._last_change)
            if self.step is not None:
                tests["settled"] |= (step <= self.step) & (step <= self._last_step)
            self._last_change, self._last_step = change, step
        # η_D is cheap, and usually the last to fall.
        if self.rel_err is not None and (dual_residual(state, problem) <= self.rel_err).any():
            tests["rel_err"] = kkt_residuals(state, problem).rel_err <= self.rel_err
        return tests


class Finished:
    """Each problem's last iterate, while its batch runs on for the others.

    Attributes:
        stops: for each problem that has stopped, its number of iterations and the reason.
    """

    state: State

    def __init__(self, data: Tensor) -> None:
        self._has_signal = (data != 0).flatten(1).any(1).tolist()
        self.stops: dict[int, tuple[int, str]] = {}

    @property
    def are_all(self) -> bool:
        return len(self.stops) == len(self._has_signal)

    def add(self, done: int, state: State, reasons: list[str | None]) -> None:
        """Take note of iteration `done`, with what `Stopping.reasons` says of it."""
        reasons = [why if signal else "no_signal" for why, signal in zip(reasons, self._has_signal, strict=True)]
        new = {at: (done, why) for at, why in enumerate(reasons) if why and at not in self.stops}
        if new and self.stops:
            running = [at not in self.stops for at in range(len(reasons))]
            state = state.where(torch.tensor(running, device=state.image.device), self.state)
        if new:
            self.state = state
            self.stops |= new
