"""A stack of layers with the weights of their problems: a fixed solver or a network to train."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.models import reweighting
from unrolled_admm.models.config import STEPS, ModelConfig
from unrolled_admm.models.recomputation import checkpointed
from unrolled_admm.models.scalar_table import ScalarTable
from unrolled_admm.models.schedule import LayerWeights, follows_noise, noise_factor, scalar_per_layer, volume_bands
from unrolled_admm.models.weight_models import Context, Factors, make_weight_model
from unrolled_admm.models.weight_models.cnn import Cnn
from unrolled_admm.mri.axes import fit_any
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.mri.measurement import Measurement, Wishes, measure
from unrolled_admm.mri.shapes import fit_scan
from unrolled_admm.mri.volumes import Turn, as_slices, by_planes
from unrolled_admm.operators import FiniteDifference, Wavelet
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.operators.base import VOLUME
from unrolled_admm.solver.data_terms import Ball, Equality
from unrolled_admm.solver.layers import ALGORITHMS, Layer
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.scalars import check_range
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.steps import data_violation, misfit

_TAIL_WITH_GRADIENT = 4  # the gradient of a long tail is taken through this many of its last iterations
_IN_VOLUME = 0.5  # on weights that follow the noise. A volume has twice as many bands
_NOISY = 0.025  # at this noise level, half of the residual is put back


class Stage(NamedTuple):
    """An iterate, the problem that it was made for, and the weight model's last answer."""

    state: State
    problem: Problem
    factors: Factors | None = None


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
        wavelet = Wavelet(config.wavelet, config.levels)
        self._terms: dict[str, Any] = {"difference": FiniteDifference(), "wavelet": wavelet, "data_term": Equality()}
        # Fixed steps inside the theorems' ranges, whatever the layers before have learned.
        self._frozen: Layer = kind(sigma=config.frozen_sigma, tau2=1.0, tau3=1.0)

    def forward(
        self,
        kspace: Tensor | Measurement,
        mask: Tensor | None = None,
        maps: Tensor | None = None,
        real: bool = False,
        **geometry: Any,
    ) -> Tensor:
        """The image in the input's scale, differentiably. It takes the arrays of `reconstruct`, or a measurement.

        `geometry` is for its keywords `axes`, `trajectory` and `shape`.
        """
        if isinstance(kspace, Measurement):
            if mask is not None or maps is not None or real or geometry:
                raise InputError("a measurement already holds its mask, its maps and whether the image is real")
            return self.result(*self.solutions(kspace)[0], kspace)
        scan, outer = fit_any(kspace, mask, maps, **geometry)
        prepared, turn = self.prepared(scan)
        measurement = self.measure_scan(prepared, real)
        return turn.undo(self.result(*self.solutions(measurement)[0], measurement)).reshape(*outer, *scan.plane)

    def measure(
        self, kspace: Tensor, mask: Tensor | None = None, maps: Tensor | None = None, real: bool = False
    ) -> Measurement:
        """K, b and their scale for 2-D Cartesian slices, as this model wants them."""
        return self.measure_scan(fit_scan(kspace, mask, maps), real)

    def splits(self, geometry: Geometry, by_plane: bool) -> bool:
        """Whether this is a series or a volume whose planes are solved one by one."""
        return geometry.planes > 1 and (by_plane or self.regularizer is not None)

    def prepared(self, scan: Arrays, *, by_plane: bool = False) -> tuple[Arrays, Turn]:
        """A series or a volume in the form that this model solves, and how its axes were exchanged for that."""
        scan, turn = by_planes(scan)
        if self.splits(scan.geometry, by_plane):
            scan = as_slices(scan, "by_plane=true" if by_plane else "a learned regulariser")
        return scan, turn

    def measure_scan(self, scan: Arrays, real: bool) -> Measurement:
        """The measurement of a `prepared` scan."""
        config, coils = self.config, scan.kspace.shape[1]
        if scan.maps is None and coils > 1:
            raise InputError(f"k-space of {coils} coils needs coil maps here; reconstruct estimates them")
        iterations = config.start_iterations if config.start == "least_squares" else 0
        toeplitz = not config.sigma_rule and config.data_term != "ball"  # those need the size of Ku − b
        wishes = Wishes(config.normalise, config.coil_noise is not None, iterations, config.fused, toeplitz)
        return measure(scan, wishes, real=real)

    @property
    def has_own_forward(self) -> bool:
        """Whether a subclass or the user has replaced `forward`."""
        return getattr(self.forward, "__func__", None) is not Network.forward

    def solutions(self, measurement: Measurement, tail: int = 0) -> list[tuple[Tensor, Problem]]:
        """The solver's image with its problem: after the layers, and after `tail` frozen iterations, if any."""
        stage, depth = self.run_layers(measurement), len(self.layers)
        found = [(self.finish(stage.state, stage.problem).image, stage.problem)]
        if tail:
            blind = depth + max(tail - _TAIL_WITH_GRADIENT, 0)
            with torch.no_grad():
                stage = self.advance(stage, measurement, depth, blind)
            stage = self.advance(stage, measurement, blind, depth + tail)
            found.append((stage.state.image, stage.problem))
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

    def first_stage(self, measurement: Measurement) -> Stage:
        """The start, before any layer."""
        terms = dict(self._terms)
        if measurement.encoding.depth > 1:
            terms |= {
                "difference": FiniteDifference(VOLUME),
                "wavelet": Wavelet(self.config.wavelet, self.config.levels, VOLUME),
            }
        if self.regularizer is not None:
            terms["wavelet"] = self.regularizer.operator(measurement)
        problem = Problem(measurement.encoding, measurement.data, fused=self.config.fused, **terms)
        if self.config.start == "zero":
            return Stage(problem.start(), problem)
        return Stage(problem.start_from(measurement.first), problem)

    def advance(self, stage: Stage, measurement: Measurement, start: int, stop: int) -> Stage:
        """Make the iterations [start, stop), counted from 0. Past the last layer the problem is frozen."""
        for index in range(start, stop):
            state, problem, factors = (
                self._pose(stage, measurement, index) if self._poses(measurement, index) else stage
            )
            if index == self.config.layers:
                # Stopping after a few layers holds noise back. The frozen problem needs a larger γ to do the same.
                last: Any = self.schedule[-1]
                problem = replace(problem, data_term=last.data_term(measurement, self.config.frozen_gain))
            stage = Stage(self.layer_at(index)(state, problem), problem, factors)
        return stage

    def last_change(self, measurement: Measurement) -> int:
        """The number of iterations after which the problem stays fixed."""
        return self.config.layers or (reweighting.RENEWALS[-1] + 1 if measurement.encoding.is_series else 0)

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
        return state.with_image(state.image - term.violation(misfit(problem, state.image).image, state.data.image))

    def result(self, image: Tensor, problem: Problem, measurement: Measurement, known: Block | None = None) -> Tensor:
        """The solver's image as the user's planes (N, H, W), in the input's scale.

        Its misfit may be `known`: Ku − b for K itself, with Kᵀ of that on the grid.
        """
        encoding, residual = measurement.encoding, None
        if self.config.restore_samples and encoding.coils > 1:
            # What the maps leave unexplained is mostly signal in a quiet scan, and mostly noise in a noisy one.
            share = 1 / (1 + (measurement.noise / _NOISY).square())
            if encoding.is_cartesian:
                error = known or misfit(problem, image)
            else:  # on the scale of a gridded image
                samples = encoding.first_image(known.dual if known else encoding.explicit(image) - measurement.samples)
                error = Block(samples, encoding.explicit.adjoint(samples))
            residual = Block(*(scaled(each, -share) for each in error))
        return scaled(encoding.joined(image, residual), measurement.scale).flatten(0, -3)

    def scalars(self) -> dict[str, Tensor]:
        """Each scalar's value in each layer: (layers,), or (layers, bands) for `lam`."""
        return ScalarTable([*self.layers, *self.schedule]).read()

    def load_scalars(self, values: Mapping[str, Any]) -> None:
        """The inverse of `scalars`, from nested lists. Scalars that are not named stay as they are."""
        table = ScalarTable([*self.layers, *self.schedule])
        for name, rows in values.items():
            self.config = table.write(name, rows, self.config)

    def _poses(self, measurement: Measurement, index: int) -> bool:
        """Whether the problem changes before this iteration."""
        renews = self.config.layers is None and measurement.encoding.is_series and index in reweighting.RENEWALS
        return renews or index < len(self.layers)

    def _pose(self, stage: Stage, measurement: Measurement, index: int) -> Stage:
        """Set the weights of the problem for this layer."""
        state, problem, factors = stage
        weights: Any = self.schedule[min(index, len(self.schedule) - 1)]
        term, learned = weights.data_term(measurement), self.config.regularizer
        shared = "per_layer" not in (self.config.learn["mu"], self.config.learn["lam"])
        if learned and index % learned.renew_every and shared:
            return Stage(state, replace(problem, data_term=term), factors)
        mu, lam = weights.value("mu", measurement), weights.value("lam", measurement)
        lam = volume_bands(lam)[:, None, None, None] if measurement.encoding.depth > 1 else lam[:, None, None]
        if follows_noise(self.config, measurement):
            factor = noise_factor(self.config, measurement).reshape(-1, *[1] * state.image.ndim)
            factor = factor * _IN_VOLUME if measurement.encoding.depth > 1 else factor
            mu, lam = mu * factor, lam * factor
        if measurement.encoding.is_series:
            if index in reweighting.RENEWALS:
                state, problem, found = reweighting.renewed(state, problem, self.config.temporal_level)
                factors = Factors(reweighting.TV_SHARE, found)
            assert factors is not None
            mu, lam = mu * factors.mu, lam * factors.lam
        elif self.regularizer is not None and learned:
            if index % learned.renew_every == 0:
                context = Context(index // learned.renew_every, problem, measurement)
                factors = self.regularizer.factors(state.image, context, None if factors is None else factors.memory)
            assert factors is not None
            parts = factors.lam.shape[-3] // lam.shape[-3]  # a complex image has two, which share λ
            mu, lam = mu * factors.mu, torch.cat([lam] * parts, -3)
            # These are the largest arrays. The built-in model's are new, and with a shared λ no later layer needs them.
            in_place = shared and type(self.regularizer) is Cnn and not torch.is_grad_enabled()
            lam = factors.lam.mul_(lam) if in_place and is_eager_cpu(lam) else lam * factors.lam
        return Stage(state, replace(problem, mu=mu, lam=lam, data_term=term), factors)
