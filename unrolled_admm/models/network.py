"""A stack of layers with the weights of their problems: a fixed solver or a network to train."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import STEPS, ModelConfig
from unrolled_admm.models.recomputation import checkpointed
from unrolled_admm.models.regularizer import Regularizer
from unrolled_admm.models.schedule import LayerWeights, scalar_per_layer
from unrolled_admm.mri.measurement import Measurement, measure
from unrolled_admm.operators import Operator, Wavelet
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.solver.layers import ALGORITHMS, Layer
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import data_violation
from unrolled_admm.solver.scalars import Scalar, check_range
from unrolled_admm.solver.state import State

_TAIL_WITH_GRADIENT = 4  # the gradient of a long tail is taken through this many of its last iterations


class Stage(NamedTuple):
    """An iterate, the problem that it was made for, and the regulariser's last outputs."""

    state: State
    problem: Problem
    maps: tuple[Tensor, Tensor] | None = None
    memory: Tensor | None = None


class Unrolled(NamedTuple):
    """The network's image, each slice's scale, and the image after the frozen tail if one was asked for."""

    image: Tensor
    scale: Tensor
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
        self.regularizer = Regularizer(learned, runs=math.ceil(depth / learned.renew_every)) if learned else None
        self._wavelet = Wavelet(config.wavelet, config.levels)
        # Fixed steps inside the theorems' ranges, whatever the layers before have learned.
        self._frozen: Layer = kind(sigma=config.frozen_sigma, tau2=1.0, tau3=1.0)

    def forward(self, kspace: Tensor, mask: Tensor, maps: Tensor | None = None, real: bool = False) -> Tensor:
        """The image (S, H, W) in the input's scale, differentiably.

        `kspace` and `maps` are (S, C, H, W) and `mask` is boolean (S or 1, H or 1, W), all centred.
        """
        return self.unroll(kspace, mask, maps, real).image

    def unroll(
        self, kspace: Tensor, mask: Tensor, maps: Tensor | None = None, real: bool = False, tail: int = 0
    ) -> Unrolled:
        """`forward`, and then `tail` iterations on the frozen problem, as in the converged mode."""
        depth = self.config.layers
        if depth is None:
            raise InputError("this model stops by itself: call reconstruct, or give it a number of layers")
        if kspace.ndim != 4 or mask.ndim != 3 or (maps is None and kspace.shape[1] > 1):
            raise InputError("a network takes k-space (S, C, H, W), a mask (S, H or 1, W) and, if C > 1, coil maps")
        measurement = measure(kspace, mask != 0, maps, self.config, real=real)
        stage = self.first_stage(measurement)
        span = math.isqrt(depth) if self.activation_checkpointing and torch.is_grad_enabled() else depth
        for first in range(0, depth, span):
            arguments = (stage, measurement, range(first, min(first + span, depth)))
            stage = self._run(*arguments) if span == depth else checkpointed(self._run, *arguments)
        settled = stage.state
        for remaining in reversed(range(tail)):
            with torch.set_grad_enabled(torch.is_grad_enabled() and remaining < _TAIL_WITH_GRADIENT):
                settled = self._frozen(settled, stage.problem)
        image, scale = self.finish(stage).image, measurement.scale
        return Unrolled(scaled(image, scale), scale, scaled(settled.image, scale) if tail else None)

    def first_stage(self, measurement: Measurement) -> Stage:
        """The start, before any layer."""
        wavelet: Operator = self._wavelet
        if self.regularizer:
            wavelet = self.regularizer.operator(measurement)
        problem = Problem(measurement.encoding, measurement.data, wavelet=wavelet, fused=self.config.fused)
        return Stage(problem.start(zero_filled=self.config.start == "zero_filled"), problem)

    def stages(self, stage: Stage, measurement: Measurement) -> Iterator[Stage]:
        """The result of each iteration after `stage`, without end. Past the last layer the problem is frozen."""
        for index in count():
            if index < len(self.layers):
                stage = self._run(stage, measurement, [index])
            else:
                stage = stage._replace(state=self.layer_at(index)(stage.state, stage.problem))
            yield stage

    def layer_at(self, index: int) -> Layer:
        """The layer that makes iteration `index`, counted from 0."""
        if self.config.layers and index >= self.config.layers:
            return self._frozen
        return cast(Layer, self.layers[min(index, len(self.layers) - 1)])

    def finish(self, stage: Stage) -> State:
        """The last iterate, after the step toward the data that `config.final_projection` asks for.

        For one coil and the equality that step is the projection onto Ku = b. It leaves a solution where it is.
        """
        state, problem = stage.state, stage.problem
        if not self.config.final_projection:
            return state
        return state.with_image(state.image - problem.encoding.adjoint(data_violation(state, problem)))

    def _run(self, stage: Stage, measurement: Measurement, indices: Sequence[int]) -> Stage:
        for index in indices:
            stage = self._pose(stage, measurement, index)
            stage = stage._replace(state=self.layers[index](stage.state, stage.problem))
        return stage

    def _pose(self, stage: Stage, measurement: Measurement, index: int) -> Stage:
        """Set the weights of the problem for this layer."""
        state, problem, maps, memory = stage
        weights: Any = self.schedule[index]
        mu, lam = weights.value("mu", measurement), weights.value("lam", measurement)
        if self.regularizer and self.config.regularizer:
            run, since = divmod(index, self.config.regularizer.renew_every)
            if since == 0:
                mu_map, lam_map, memory = self.regularizer(run, state.image, problem, measurement, memory)
                maps = mu_map, lam_map
            assert maps is not None
            if since == 0 or "per_layer" in (self.config.learn["mu"], self.config.learn["lam"]):
                mu, lam = mu * maps[0], lam.repeat(maps[1].shape[1] // len(lam))[:, None, None] * maps[1]
            else:
                mu, lam = problem.mu, problem.lam
        return Stage(state, replace(problem, mu=mu, lam=lam, data_term=weights.data_term(measurement)), maps, memory)

    def _columns(self) -> dict[str, list[Scalar]]:
        columns: dict[str, list[Scalar]] = {}
        holders: list[Any] = [*self.layers, *self.schedule]
        for holder in holders:
            for name, scalar in holder.scalars.items():
                columns.setdefault(name, []).append(scalar)
        return columns

    @torch.no_grad()
    def scalars(self) -> dict[str, Tensor]:
        """Each scalar's value in each layer: (layers,), or (layers, bands) for `lam`."""
        like = torch.empty(0, dtype=torch.float64)
        return {
            name: torch.stack([torch.as_tensor(scalar(like), dtype=like.dtype) for scalar in column])
            for name, column in self._columns().items()
        }

    def load_scalars(self, values: Mapping[str, Any]) -> None:
        """The inverse of `scalars`, from nested lists. Scalars that are not named stay as they are."""
        columns = self._columns()
        for name, rows in values.items():
            if name not in columns:
                raise InputError(f"this model has no scalar {name!r}, only {', '.join(columns)}")
            rows = rows.tolist() if isinstance(rows, Tensor) else rows
            if not isinstance(rows, list | tuple) or len(rows) != len(self.layers):
                raise InputError(f"{name} needs a list with one entry for each of the {len(self.layers)} layers")
            if self.config.learn[name] != "per_layer" and any(row != rows[0] for row in rows):
                raise InputError(f"{name} differs between layers, which needs learn.{name}=per_layer")
            for scalar, row in zip(columns[name], rows, strict=True):
                scalar.restart(row)
            if self.config.learn[name] == "fixed":  # a fixed value lives in the config, not in the state dict
                start: Any = columns[name][0].start
                changes: Any = {"lam_lowpass": start[0], "lam": start[1:]} if name == "lam" else {name: start}
                self.config = replace(self.config, **changes)
