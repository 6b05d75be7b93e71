"""Running a model on a batch of slices until each meets one of its stopping rules."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.kernels.buffers import release_large
from unrolled_admm.models.network import Network, Stage
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import PerSlice, norm
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals, kkt_residuals
from unrolled_admm.solver.state import Block
from unrolled_admm.solver.steps import misfit
from unrolled_admm.solver.stopping import Finished, Stopping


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
    """A batch's result, at the solver's scale. `misfit` is Ku − b with its Kᵀ. Lists have an entry for each slice.

    Only a `Network` has a `problem`.
    """

    image: Tensor
    misfit: Block
    problem: Problem | None
    iterations: list[int]
    reasons: list[str]
    residuals: Residuals[Tensor]
    history: list[History] | None


def solve(
    network: Network,
    measurement: Measurement,
    iterations: int | None = None,
    reference: Tensor | None = None,
    *,
    converge: bool = False,
    history: bool = False,
) -> Solution:
    """The batch runs until its last slice stops, and each slice keeps its own last iterate.

    `reference` is a stack of planes in the input's scale.
    """
    stage, done, seconds = network.first_stage(measurement), 0, 0.0
    converge = converge or (network.config.implicit and iterations is None)
    stopping = _stopping(network, stage, measurement, iterations, converge)
    recorder = _Recorder(measurement, reference)
    finished = Finished(measurement.data)
    while not finished.are_all:
        before, clock = stage.state, time.perf_counter()
        stage, done = network.advance(stage, measurement, done, done + 1), done + 1
        seconds += time.perf_counter() - clock
        state, problem = stage.state, stage.problem
        rlne = recorder.rlne(state.image) if stopping.rlne is not None else None
        finished.add(done, state, stopping.reasons(done, before, state, problem, rlne))
        if history:
            sigma = network.layer_at(done - 1).values(before)["sigma"]
            recorder.add(seconds, kkt_residuals(state, problem), sigma, state.image)
    del before
    release_large()
    state = finished.state if converge else network.finish(finished.state, problem)
    error = misfit(problem, state.image)
    state = replace(state, misfit=error.dual)
    residuals = kkt_residuals(state, problem)
    counts, names = map(list, zip(*(stop for _, stop in sorted(finished.stops.items())), strict=True))
    curves = recorder.histories(counts, residuals, state.image) if history else None
    return Solution(state.image, error, problem, counts, names, residuals, curves)


def _stopping(
    network: Network, stage: Stage, measurement: Measurement, iterations: int | None, converge: bool
) -> Stopping:
    config = network.config
    if iterations is not None:
        return Stopping((iterations, "iterations"))
    if converge:
        return network.convergence(stage)
    if config.layers:
        return Stopping((config.layers, "layers"))
    decisions, encoding = measurement.decisions, measurement.encoding
    pixels = math.prod([*encoding.outer, *encoding.shape])
    return Stopping(
        (config.max_iterations, "cap"),
        stage.weighting.changes_until,
        rlne=config.stop_rlne,
        change=decisions.stop_change,
        step=None if decisions.stop_step is None else decisions.stop_step * pixels**0.5,
        rel_err=config.stop_rel_err,
        fewest=config.rules.fewest_iterations,
    )


class _Recorder:
    """The rows of each slice's `History`."""

    def __init__(self, measurement: Measurement, reference: Tensor | None) -> None:
        self.encoding = measurement.encoding
        self.reference = None
        if reference is not None:
            self.reference = divided(
                measurement.order.apply(reference).reshape(len(measurement.data), -1), measurement.scale
            )
        self.seconds: list[float] = []
        self.rows: list[Tensor] = []

    def rlne(self, image: Tensor) -> Tensor | None:
        if self.reference is None:
            return None
        image = self.encoding.joined(image).flatten(1)
        image = image if self.reference.is_complex() or not image.is_complex() else image.abs()
        return norm(image - self.reference) / norm(self.reference)

    def add(self, seconds: float, residuals: Residuals[Tensor], sigma: PerSlice, image: Tensor) -> None:
        self.seconds.append(seconds)
        self.rows.append(self._row(residuals, sigma, image))

    def histories(self, counts: list[int], residuals: Residuals[Tensor], image: Tensor) -> list[History]:
        """Each slice's curves, which end with the figures of its finished `image`."""
        table, last = torch.stack(self.rows, 2).cpu().double().numpy(), self._row(residuals, 0.0, image).cpu().numpy()
        histories = []
        for curves, final, count in zip(table, last, counts, strict=True):
            curves[1:, count - 1] = final[1:]
            sigma, rlne, *others = curves[:, :count]
            rlne = None if self.reference is None else rlne
            histories.append(History(np.array(self.seconds[:count]), *others, sigma=sigma, rlne=rlne))  # type: ignore[misc]
        return histories

    def _row(self, residuals: Residuals[Tensor], sigma: PerSlice, image: Tensor) -> Tensor:
        zero, rlne = torch.zeros_like(residuals.primal), self.rlne(image)
        columns = (zero + sigma, zero if rlne is None else rlne, *residuals[:4], residuals.rel_err, residuals.kkt)
        return torch.stack(columns, 1)
