"""A stack of layers with the weights of their problems: a fixed solver or a network to train."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.gradients import wants_gradient
from unrolled_admm.models.config import STEPS, ModelConfig
from unrolled_admm.models.forward_arguments import fit_arguments
from unrolled_admm.models.recomputation import checkpointed
from unrolled_admm.models.scalar_table import ScalarTable
from unrolled_admm.models.schedule import LayerWeights, scalar_per_layer
from unrolled_admm.models.weight_models import Context, Factors, make_weight_model
from unrolled_admm.models.weight_models.fixed import Priors
from unrolled_admm.models.weight_models.weighting import ALL_AXES, Weighting
from unrolled_admm.mri.measurement import Measurement, measure
from unrolled_admm.mri.output import output_image
from unrolled_admm.mri.own_operator import OwnScan, measure_own
from unrolled_admm.operators import Operator
from unrolled_admm.operators.spreading import entrywise
from unrolled_admm.solver.data_terms import Ball, Equality
from unrolled_admm.solver.implicit import with_implicit_gradient
from unrolled_admm.solver.layers import ALGORITHMS, Layer
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.scalars import check_range
from unrolled_admm.solver.state import State
from unrolled_admm.solver.steps import data_violation, misfit
from unrolled_admm.solver.stopping import Finished, Stopping

_EQUALITY = Equality()  # until the first layer sets its own. torch.compile cannot make one
_TAIL_WITH_GRADIENT = 4  # the gradient of a long tail is taken through this many of its last iterations


class Stage(NamedTuple):
    """An iterate and the problem that it was made for, with the weighting, its last answer and its runs so far."""

    state: State
    problem: Problem
    weighting: Weighting
    factors: Factors = Factors(1.0, 1.0)
    runs: int = 0


class Network(nn.Module):
    """The model that `config` describes. If `config.layers` is None, it is one layer that repeats.

    Set `activation_checkpointing` to keep only about √layers iterates, at the cost of a second forward pass.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        if not isinstance(config, ModelConfig):
            raise InputError(f"Network takes a ModelConfig, not a {type(config).__name__}; load_model takes a name")
        self.config = config
        self.activation_checkpointing = False
        for name in STEPS:
            check_range(name, getattr(config, name), bounded=config.bounded)
        kind, depth = ALGORITHMS[config.algorithm], config.layers or 1

        def per_layer(names: Sequence[str]) -> list[dict[str, Any]]:
            columns = {name: scalar_per_layer(config, name) for name in names}
            return [{name: column[index] for name, column in columns.items()} for index in range(depth)]

        self.layers = nn.ModuleList(
            kind(sigma_rule=config.sigma_rule, bounded=config.bounded, **steps) for steps in per_layer([*kind.defaults])
        )
        self.schedule = nn.ModuleList(LayerWeights(config, row) for row in per_layer(LayerWeights.names(config)))
        learned = config.regularizer
        self.regularizer = make_weight_model(learned, math.ceil(depth / learned.renew_every)) if learned else None
        self._priors = Priors(config)
        # Fixed steps inside the theorems' ranges, whatever the layers before have learned.
        self._frozen: Layer = kind(sigma=config.frozen_sigma, tau2=1.0, tau3=1.0)

    def forward(
        self,
        kspace: Tensor | Measurement,
        mask: Tensor | None = None,
        maps: Tensor | None = None,
        real: bool = False,
        *,
        operator: Operator | None = None,
        **geometry: Any,
    ) -> Tensor:
        """The image in the input's scale, differentiably. It takes the arrays of `reconstruct`, or a measurement.

        `geometry` is for its keywords `axes`, `trajectory` and `shape`. With an `operator` as K, `kspace` is b.
        """
        if isinstance(kspace, Measurement):
            if mask is not None or maps is not None or real or geometry or operator is not None:
                raise InputError("a measurement already holds its mask, its maps and whether the image is real")
            measurement = kspace.under_rules(self.config)
            return output_image(self.solutions(measurement)[0], measurement)
        measurement, shape = self._measured(kspace, mask, maps, real, operator, **geometry)
        return output_image(self.solutions(measurement)[0], measurement).reshape(shape)

    def measure(
        self,
        kspace: Tensor,
        mask: Tensor | None = None,
        maps: Tensor | None = None,
        real: bool = False,
        *,
        operator: Operator | None = None,
    ) -> Measurement:
        """K, b and their scale for 2-D slices, as this model wants them."""
        return self._measured(kspace, mask, maps, real, operator)[0]

    @property
    def image_axes(self) -> str:
        """The axes, out of "tdhw", that this model solves together."""
        return ALL_AXES if self.regularizer is None else self.regularizer.image_axes

    @property
    def has_own_forward(self) -> bool:
        """Whether a subclass or the user has replaced `forward`."""
        return getattr(self.forward, "__func__", None) is not Network.forward

    def solutions(self, measurement: Measurement, tail: int = 0) -> list[Tensor]:
        """The solver's image after the layers, and after `tail` frozen iterations, if any.

        With `config.implicit` it is the converged image alone.
        """
        if self.config.implicit:
            return [self._converged(measurement)]
        stage, depth = self.run_layers(measurement), len(self.layers)
        found = [self.finish(stage.state, stage.problem).image]
        if tail:
            blind = depth + max(tail - _TAIL_WITH_GRADIENT, 0)
            frozen = self._pose(stage, measurement, depth).problem
            with torch.no_grad():
                stage = self.advance(stage, measurement, depth, blind)
            stage = self.advance(stage._replace(problem=frozen), measurement, blind, depth + tail)
            found.append(stage.state.image)
        return found

    def run_layers(self, measurement: Measurement) -> Stage:
        """The stage after the last layer."""
        depth = self.config.layers
        if depth is None:
            raise InputError("this model stops by itself: call reconstruct, or give it a number of layers")
        stage = self.first_stage(measurement)
        span = math.isqrt(depth) if self.activation_checkpointing and torch.is_grad_enabled() else depth
        for first in range(0, depth, span):
            arguments = (stage, measurement, first, min(first + span, depth))
            stage = self.advance(*arguments) if span == depth else checkpointed(self.advance, *arguments)
        return stage

    def convergence(self, stage: Stage) -> Stopping:
        """When the converged mode stops. Its `after` is the number of iterations in which the problem may change."""
        config = self.config
        fixed = config.layers or stage.weighting.changes_until
        cap = (max(config.max_iterations, fixed + 1), "cap")
        return Stopping(cap, fixed, kkt=config.stop_kkt, kkt_every=config.rules.kkt_every)

    def first_stage(self, measurement: Measurement) -> Stage:
        """The start, before any layer."""
        difference, weighting = self._priors.for_scan(measurement.kind, self.regularizer)
        terms: dict[str, Any] = {
            "difference": difference,
            "wavelet": weighting.operator(measurement),
            "data_term": _EQUALITY,
        }
        problem = Problem(measurement.encoding, measurement.data, fused=self.config.fused, **terms)
        state = problem.start() if self.config.start == "zero" else problem.start_from(measurement.first)
        return Stage(state, problem, weighting)

    def advance(self, stage: Stage, measurement: Measurement, start: int, stop: int) -> Stage:
        """Make the iterations [start, stop), counted from 0. Past the last layer the problem is frozen."""
        for index in range(start, stop):
            stage = self._pose(stage, measurement, index)
            stage = stage._replace(state=self.layer_at(index)(stage.state, stage.problem))
        return stage

    def layer_at(self, index: int) -> Layer:
        """The layer that makes iteration `index`."""
        if self.config.layers and index >= self.config.layers:
            return self._frozen
        return cast(Layer, self.layers[min(index, len(self.layers) - 1)])

    def finish(self, state: State, problem: Problem) -> State:
        """The last iterate, after the step toward the data that `config.final_projection` asks for.

        For one coil and the equality that step is the projection onto Ku = b. It leaves a solution where it is.
        """
        if not self.config.final_projection:
            return state
        term = problem.data_term
        if isinstance(term, Ball):
            return state.with_image(state.image - problem.encoding.adjoint(data_violation(state, problem)))
        # The other terms' violation is linear, so Kᵀ of it follows from Kᵀ of its parts.
        step = term.violation(misfit(problem, state.image).image, state.data.image)
        return state.with_image(entrywise(torch.sub, state.image, step))

    def scalars(self) -> dict[str, Tensor]:
        """Each scalar's value in each layer: (layers,), or (layers, bands) for `lam`."""
        return ScalarTable([*self.layers, *self.schedule]).read()

    def load_scalars(self, values: Mapping[str, Any]) -> None:
        """The inverse of `scalars`, from nested lists. Scalars that are not named stay as they are."""
        table = ScalarTable([*self.layers, *self.schedule])
        for name, rows in values.items():
            self.config = table.write(name, rows, self.config)

    def _measured(
        self, kspace: Tensor, mask: Any, maps: Any, real: bool, operator: Operator | None, **geometry: Any
    ) -> tuple[Measurement, tuple[int, ...]]:
        """The measurement of the arguments of `forward`, and the shape of its image."""
        scan, shape = fit_arguments(kspace, mask, maps, real, operator, **geometry)
        if isinstance(scan, OwnScan):
            return measure_own(scan, self.config, self.image_axes), shape
        return measure(scan, self.config, self.image_axes, real=real), shape

    def _converged(self, measurement: Measurement) -> Tensor:
        """The solution of the frozen problem. Only the iterations that choose that problem are recorded."""
        posed = self.run_layers(measurement) if self.config.layers else self.first_stage(measurement)
        stopping = self.convergence(posed)
        fixed = stopping.after
        if not self.config.layers:
            posed = self.advance(posed, measurement, 0, fixed)
        stage, done = posed, fixed
        finished = Finished(measurement.data)
        with torch.no_grad():
            while not finished.are_all:
                before = stage.state
                stage = self.advance(stage, measurement, done, done + 1)
                done += 1
                finished.add(done, stage.state, stopping.reasons(done, before, stage.state, stage.problem, None))
        if not (measurement.needs_gradient or wants_gradient(*self.parameters())):
            return finished.state.image
        if stopping.kkt and any(reason == "cap" for _, reason in finished.stops.values()):
            warnings.warn(
                f"the iterations reached max_iterations={self.config.max_iterations} before stop_kkt, so the implicit "
                "gradient may be wrong: raise that limit",
                stacklevel=2,
            )

        def iterate(state: State) -> State:
            return self.advance(posed._replace(state=state), measurement, fixed, fixed + 1).state

        return with_implicit_gradient(finished.state, iterate, stopping)

    def _pose(self, stage: Stage, measurement: Measurement, index: int) -> Stage:
        """Set the problem of this iteration."""
        config = self.config
        scalars: Any = self.schedule[min(index, len(self.schedule) - 1)]
        if config.layers is not None and index >= config.layers:
            if index > config.layers:
                return stage
            # Stopping after a few layers holds noise back. The frozen problem needs a larger γ to do the same.
            term = scalars.data_term(measurement, config.frozen_gain)
            return stage._replace(problem=replace(stage.problem, data_term=term))

        is_due = index == 0 or stage.weighting.is_due(index)
        if not is_due and config.layers is None:
            return stage
        if is_due:
            stage = _renewed(stage, measurement)
        changes = {"data_term": scalars.data_term(measurement)}
        is_shared = "per_layer" not in (config.learn["mu"], config.learn["lam"])
        if is_due or not is_shared:
            changes["mu"], changes["lam"] = _radii(stage, scalars, measurement, is_last_use=is_shared)
        return stage._replace(problem=replace(stage.problem, **changes))


def _renewed(stage: Stage, measurement: Measurement) -> Stage:
    """Run the weighting: it may choose a new W, and then chooses the factors on μ and Λ."""
    state, problem, weighting, factors, runs = stage
    old = problem.wavelet
    new = weighting.next_operator(state.image, Context(runs, problem, measurement))
    if new is not old:
        problem = replace(problem, wavelet=new)
        if runs:  # before the first, x₂ is zero
            state = weighting.carried_over(state, old, problem)
    factors = weighting.factors(state.image, Context(runs, problem, measurement), factors.memory)
    return Stage(state, problem, weighting, factors, runs + 1)


def _radii(stage: Stage, scalars: LayerWeights, measurement: Measurement, *, is_last_use: bool) -> tuple[Any, Tensor]:
    """μ and Λ: a layer's scalars, times the rules' factor, times the weighting's factors."""
    mu = scalars.value("mu", measurement)
    lam = stage.weighting.by_band(cast(Tensor, scalars.value("lam", measurement)), stage.problem.wavelet)
    if (factor := measurement.decisions.factor) is not None:
        factor = factor.reshape(-1, *[1] * stage.state.image.ndim)
        mu = mu * factor
        lam = lam * factor
    return mu * stage.factors.mu, stage.weighting.times_factors(lam, stage.factors.lam, is_last_use=is_last_use)
