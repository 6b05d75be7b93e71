"""A stack of layers with the weights of their problems: a fixed solver or a network to train."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.models.config import STEPS, ModelConfig
from unrolled_admm.models.recomputation import checkpointed
from unrolled_admm.models.scalar_table import ScalarTable
from unrolled_admm.models.schedule import LayerWeights, scalar_per_layer
from unrolled_admm.models.weight_models import Context, Factors, make_weight_model
from unrolled_admm.mri.measurement import Measurement, measure
from unrolled_admm.mri.shapes import Arrays, fit_scan
from unrolled_admm.operators import FiniteDifference, Wavelet
from unrolled_admm.solver.data_terms import Equality
from unrolled_admm.solver.layers import ALGORITHMS, Layer
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.scalars import check_range
from unrolled_admm.solver.state import State
from unrolled_admm.solver.steps import data_violation

_TAIL_WITH_GRADIENT = 4  # the gradient of a long tail is taken through this many of its last iterations


class Stage(NamedTuple):
    """An iterate, the problem that it was made for, and the weight model's last answer."""

    state: State
    problem: Problem
    factors: Factors | None = None


class Unrolled(NamedTuple):
    """The solver's image after the layers, and after the frozen tail if one was asked for."""

    image: Tensor
    settled: Tensor | None


class Network(nn.Module):
    """The model that `config` describes. If `config.layers` is None, it is one layer that repeats.

    Set `activation_checkpointing` to keep only about √layers iterates, at the cost of a second forward pass.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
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
        self._difference, self._wavelet = FiniteDifference(), Wavelet(config.wavelet, config.levels)
        # Fixed steps inside the theorems' ranges, whatever the layers before have learned.
        self._frozen: Layer = kind(sigma=config.frozen_sigma, tau2=1.0, tau3=1.0)

    def forward(
        self, kspace: Tensor | Measurement, mask: Tensor | None = None, maps: Tensor | None = None, real: bool = False
    ) -> Tensor:
        """The image in the input's scale, differentiably. It takes the arrays of `reconstruct`, or a measurement."""
        if isinstance(kspace, Measurement):
            if mask is not None or maps is not None or real:
                raise InputError("a measurement already holds its mask, its maps and whether the image is real")
            return kspace.result(self.unroll(kspace).image)
        arrays = fit_scan(kspace, mask, maps)
        measurement = self._measure(arrays, real)
        image = measurement.result(self.unroll(measurement).image)
        return image[0] if arrays.single else image

    def measure(
        self, kspace: Tensor, mask: Tensor | None = None, maps: Tensor | None = None, real: bool = False
    ) -> Measurement:
        """K, b and their scale, as this model wants them."""
        return self._measure(fit_scan(kspace, mask, maps), real)

    def unroll(self, measurement: Measurement, tail: int = 0) -> Unrolled:
        """The layers, and then `tail` iterations on the frozen problem, as in the converged mode."""
        depth = self.config.layers
        if depth is None:
            raise InputError("this model stops by itself: call reconstruct, or give it a number of layers")
        stage = self.first_stage(measurement)
        span = math.isqrt(depth) if self.activation_checkpointing and torch.is_grad_enabled() else depth
        for first in range(0, depth, span):
            arguments = (stage, measurement, first, min(first + span, depth))
            stage = self.advance(*arguments) if span == depth else checkpointed(self.advance, *arguments)
        image, blind = self.finish(stage.state, stage.problem).image, depth + max(tail - _TAIL_WITH_GRADIENT, 0)
        if not tail:
            return Unrolled(image, None)
        with torch.no_grad():
            stage = self.advance(stage, measurement, depth, blind)
        return Unrolled(image, self.advance(stage, measurement, blind, depth + tail).state.image)

    def first_stage(self, measurement: Measurement) -> Stage:
        """The start, before any layer."""
        wavelet = self._wavelet if self.regularizer is None else self.regularizer.operator(measurement)
        parts: dict[str, Any] = {"difference": self._difference, "wavelet": wavelet, "data_term": Equality()}
        problem = Problem(measurement.encoding, measurement.data, fused=self.config.fused, **parts)
        return Stage(problem.start(zero_filled=self.config.start == "zero_filled"), problem)

    def advance(self, stage: Stage, measurement: Measurement, start: int, stop: int) -> Stage:
        """Make the iterations [start, stop), counted from 0. Past the last layer the problem is frozen."""
        for index in range(start, stop):
            state, problem, factors = self._pose(stage, measurement, index) if index < len(self.layers) else stage
            stage = Stage(self.layer_at(index)(state, problem), problem, factors)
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
        return state.with_image(state.image - problem.encoding.adjoint(data_violation(state, problem)))

    def scalars(self) -> dict[str, Tensor]:
        """Each scalar's value in each layer: (layers,), or (layers, bands) for `lam`."""
        return ScalarTable([*self.layers, *self.schedule]).read()

    def load_scalars(self, values: Mapping[str, Any]) -> None:
        """The inverse of `scalars`, from nested lists. Scalars that are not named stay as they are."""
        table = ScalarTable([*self.layers, *self.schedule])
        for name, rows in values.items():
            self.config = table.write(name, rows, self.config)

    def _measure(self, arrays: Arrays, real: bool) -> Measurement:
        config, (kspace, mask, maps, _) = self.config, arrays
        if maps is None and kspace.shape[1] > 1:
            raise InputError(f"k-space of {kspace.shape[1]} coils needs coil maps here; reconstruct estimates them")
        noise = config.data_term == "auto" or (config.data_term == "ball" and config.epsilon is None)
        how = {"normalise": config.normalise, "noise": noise or config.regularizer is not None}
        return measure(kspace, mask, maps, real=real, compact=config.fused and is_eager_cpu(kspace), **how)

    def _pose(self, stage: Stage, measurement: Measurement, index: int) -> Stage:
        """Set the weights of the problem for this layer."""
        state, problem, factors = stage
        weights: Any = self.schedule[index]
        mu, lam = weights.value("mu", measurement), weights.value("lam", measurement)
        if self.regularizer is not None and self.config.regularizer:
            every = self.config.regularizer.renew_every
            if index % every == 0:
                context = Context(index // every, problem, measurement)
                factors = self.regularizer(state.image, context, None if factors is None else factors.memory)
            assert factors is not None
            if index % every == 0 or "per_layer" in (self.config.learn["mu"], self.config.learn["lam"]):
                mu, lam = mu * factors.mu, lam.repeat(factors.lam.shape[-3] // len(lam))[:, None, None] * factors.lam
            else:
                mu, lam = problem.mu, problem.lam
        return Stage(state, replace(problem, mu=mu, lam=lam, data_term=weights.data_term(measurement)), factors)
