"""Running a model on one slice until one of its stopping rules holds."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from unrolled_admm.models.network import Network, Stage
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import norm
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals, dual_residual, kkt_residuals
from unrolled_admm.solver.state import State
from unrolled_admm.solver.updates import combine, norm_of_sum

_FEWEST = 8  # the first iterations swing to and fro, so their changes say little
_KKT_EVERY = 10  # the converged mode's test costs more than an iteration


@dataclass(frozen=True)
class History:
    """One slice's curves, with an entry per iteration.

    `seconds` counts the solver alone, `sigma` is the σ that the iteration used, and `rlne` needs a reference.
    """

    seconds: np.ndarray
    primal: np.ndarray
    dual: np.ndarray
    tv: np.ndarray
    wavelet: np.ndarray
    rel_err: np.ndarray
    kkt: np.ndarray
    sigma: np.ndarray
    rlne: np.ndarray | None


class Solution(NamedTuple):
    """One slice's result, at the solver's scale."""

    image: Tensor
    problem: Problem
    iterations: int
    reason: str
    residuals: Residuals[Tensor]
    history: History | None


@dataclass
class _Judge:
    """The stopping rules for one run."""

    network: Network
    reference: Tensor | None
    iterations: int | None
    converge: bool
    last_change: float = 0.0

    def settled(self, before: State, stage: Stage, tolerance: float) -> bool:
        """Whether the image's relative change is small and falling. It also starts small, while the duals build up."""
        image, problem = stage.state.image, stage.problem
        step = combine(problem, (image,), 1.0, before.image, -1.0)
        previous, self.last_change = self.last_change, float(norm_of_sum(problem, step) / norm_of_sum(problem, image))
        return self.last_change <= min(tolerance, previous)

    def rlne(self, image: Tensor) -> float:
        if self.reference is None:
            return float("nan")
        image = image if self.reference.is_complex() or not image.is_complex() else image.abs()
        return float(norm(image - self.reference) / norm(self.reference))

    def reason(self, done: int, before: State, stage: Stage) -> str | None:
        """Why to stop after `done` iterations, if at all."""
        config, state, problem = self.network.config, stage.state, stage.problem
        if self.iterations is not None:
            return "iterations" if done == self.iterations else None
        if config.layers and done <= config.layers:
            return "layers" if done == config.layers and not self.converge else None
        if self.converge:
            if done % _KKT_EVERY == 0 and kkt_residuals(state, problem).kkt <= config.stop_kkt:
                return "kkt"
        elif config.stop_rlne is not None and self.rlne(state.image) <= config.stop_rlne:
            return "rlne"
        elif config.stop_change is not None and done >= _FEWEST and self.settled(before, stage, config.stop_change):
            return "settled"
        elif (
            config.stop_rel_err is not None
            and dual_residual(state, problem) <= config.stop_rel_err  # cheap, and usually the last to fall
            and kkt_residuals(state, problem).rel_err <= config.stop_rel_err
        ):
            return "rel_err"
        return "cap" if done >= config.max_iterations else None


def solve(
    network: Network,
    measurement: Measurement,
    *,
    iterations: int | None,
    converge: bool,
    reference: Tensor | None,
    history: bool,
) -> Solution:
    """Solve for the one slice in `measurement`. `reference` is in the input's scale."""
    judge = _Judge(network, None if reference is None else divided(reference, measurement.scale), iterations, converge)
    stage = network.first_stage(measurement)
    stages, rows, done, seconds = network.stages(stage, measurement), [], 0, 0.0
    signal, reason, state = bool(measurement.data.any()), None, stage.state
    while reason is None:
        before, clock = stage.state, time.perf_counter()
        stage, done = next(stages), done + 1
        seconds += time.perf_counter() - clock
        reason = judge.reason(done, before, stage) if signal else "no_signal"
        state = network.finish(stage) if reason and not converge else stage.state
        if history:
            residuals = kkt_residuals(state, stage.problem)
            sigma = network.layer_at(done - 1).values(before)["sigma"]
            curves = (*residuals[:4], residuals.rel_err, residuals.kkt, sigma)
            rows.append([seconds, *map(float, curves), judge.rlne(state.image)])
    record = None
    if history:
        *columns, rlne = np.array(rows).T
        record = History(*columns, rlne=None if reference is None else rlne)  # type: ignore[misc]
    return Solution(state.image, stage.problem, done, reason, kkt_residuals(state, stage.problem), record)
