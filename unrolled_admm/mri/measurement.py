"""From measured k-space to K and b at unit scale, for any model."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.dispatch import may_fuse
from unrolled_admm.mri.cartesian import Cartesian, CompactCartesian
from unrolled_admm.mri.encoding import Encoding, squared_gain
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.noise_level import share_of_noise
from unrolled_admm.mri.noncartesian import NonCartesian
from unrolled_admm.mri.scale import divided, largest_part, or_one
from unrolled_admm.mri.soft_masks import ROUNDING
from unrolled_admm.mri.volumes import Reordering, arranged, time_average
from unrolled_admm.mri.wrappers import Stacked, Toeplitz, Weighted
from unrolled_admm.operators.arithmetic import real_dtype, root, scaled
from unrolled_admm.rules import Decisions, Keys, ScanKind, decide, decide_start
from unrolled_admm.solver.least_squares import least_squares
from unrolled_admm.solver.problem import data_problem
from unrolled_admm.solver.steps import adjoint_of_data, misfit

_NEAR_UNIT = 5e-6  # the norm of maps that were normalised in single precision is this near to 1


class MeasurementKeys(Keys, Protocol):
    """The keys of a model's config that say how it wants its measurement."""

    @property
    def normalise(self) -> bool: ...
    @property
    def fused(self) -> bool: ...
    @property
    def needs_samples(self) -> bool: ...


@dataclass(frozen=True)
class Measurement:
    """K and b, with what a model needs to know about them. The tensors after `samples` are (S,).

    Attributes:
        first: the image that a model may start from.
        samples: b for `encoding.explicit`. It differs from `data` only in the Toeplitz form.
        scale: the factor that takes the solver's image back to the input's scale.
        data_scale: the same for b. It differs where the coil maps have been scaled too.
        noise: the noise level of b.
        rate: the share of k-space that is sampled.
        decisions: what the rules chose.
        order: how the scan's planes were rearranged.
        fused: whether the CPU's kernels may be used.
    """

    encoding: Encoding
    data: Tensor
    first: Tensor
    samples: Tensor
    scale: Tensor
    data_scale: Tensor
    noise: Tensor
    rate: Tensor
    decisions: Decisions
    order: Reordering
    fused: bool

    @property
    def kind(self) -> ScanKind:
        return self.decisions.kind

    @property
    def needs_gradient(self) -> bool:
        """Whether a gradient is being recorded for the data or for K. Then a model may hold nothing fixed."""
        return torch.is_grad_enabled() and self.first.requires_grad

    def under_rules(self, keys: MeasurementKeys) -> "Measurement":
        """The same data for another model."""
        kind = self.encoding.kind(keys.rules)
        return replace(self, decisions=decide(keys, kind, self.noise, self.rate), fused=keys.fused)


def measure(scan: Arrays, keys: MeasurementKeys, axes: str, *, real: bool) -> Measurement:
    """The measurement of a scan, for a model that takes images with these `axes`."""
    coils = scan.kspace.shape[1]
    if scan.maps is None and coils > 1:
        raise InputError(f"k-space of {coils} coils needs coil maps here; reconstruct estimates them")
    scan, order = arranged(scan, axes)
    scale = scan.kspace.real.new_ones(scan.count)
    gain, maps = scale, scan.maps
    if keys.normalise and maps is not None and not scan.unit_maps:
        gain, maps = _unit_maps(maps, scan.geometry.depth)
    encoding = _encoding(scan._replace(maps=maps), keys, real=real)
    kind = encoding.kind(keys.rules)
    start = decide_start(keys, kind)
    samples = encoding.pack(scan.kspace)
    if keys.normalise and samples.numel():
        scale = largest_part(samples)
        samples = divided(samples, scale)
    noise = encoding.noise_level(scan.kspace, scale, between_coils=start.between_coils)
    if start.least_noise_share < 1:
        noise = noise * share_of_noise(scan).clamp(start.least_noise_share, 1)
    mean = None
    if kind.series:
        average = measure(time_average(scan), keys, axes, real=real)
        mean = scaled(average.first, average.data_scale / scale)
        del average
    found = measure_samples(encoding, samples, noise, scale, mean, keys, kind)
    return replace(found, scale=found.scale / gain, order=order)


def measure_samples(
    encoding: Encoding,
    samples: Tensor,
    noise: Tensor,
    scale: Tensor,
    mean: Tensor | None,
    keys: MeasurementKeys,
    kind: ScanKind,
) -> Measurement:
    """For K and b with its `noise`, which have been divided by `scale`. A series has the `mean` image of its frames."""
    start = decide_start(keys, kind)
    dtype = scale.dtype if encoding.real else torch.promote_types(scale.dtype, torch.complex64)
    zero = scale.new_zeros((), dtype=dtype).expand(len(samples), *encoding.image_shape)
    adjoint = adjoint_of_data(data_problem(encoding, samples, fused=keys.fused), zero)
    data = samples
    if encoding.prefers_toeplitz and not keys.needs_samples:
        encoding, data = Toeplitz(encoding), adjoint
    problem = data_problem(encoding, data, fused=keys.fused)

    first = encoding.first_image(adjoint)
    if mean is not None:
        # What a frame has not measured comes from all frames together.
        first = mean.unsqueeze(-2 - len(encoding.outer)).expand_as(zero).contiguous()
        first = first - misfit(problem, first).image
    elif start.iterations:
        ridge = (noise / (keys.rules.start_detail * encoding.peak(first))).square()
        first = least_squares(problem, adjoint, ridge, start.iterations)

    if keys.normalise:
        brightest = encoding.peak(first)
        samples = divided(samples, brightest)
        data = divided(data, brightest) if encoding.is_toeplitz else samples
        first = divided(first, brightest)
        noise = noise / brightest
        scale = scale * brightest
    rate = encoding.rate.to(scale).expand(len(samples))
    decisions = decide(keys, kind, noise, rate)
    return Measurement(encoding, data, first, samples, scale, scale, noise, rate, decisions, Reordering(), keys.fused)


def _encoding(scan: Arrays, keys: MeasurementKeys, *, real: bool) -> Encoding:
    """K, with the scan's maps as they are. If the model normalises, they must have a norm of at most 1."""
    frames, depth, trajectory, by_plane = scan.geometry
    grid, maps = scan.plane if by_plane or depth == 1 else (depth, *scan.plane), scan.maps_of_planes()
    if maps is not None:
        maps = (maps.unflatten(0, (-1, depth)).movedim(1, -3).flatten(-3, -2) if len(grid) == 3 else maps).contiguous()
    bound = 1.0 if keys.normalise else None
    mask, is_soft = scan.mask, scan.mask.is_floating_point()
    sampling: Cartesian | NonCartesian
    if trajectory is not None:
        dtype, taken = scan.kspace.dtype, mask > ROUNDING if is_soft else mask
        sampling = NonCartesian(trajectory, taken, maps, dtype, real=real, squared_norm=bound, fused=keys.fused)
    elif is_soft:
        sampling = Cartesian(torch.ones_like(mask, dtype=torch.bool), grid, maps, real=real, squared_norm=bound)
    else:
        form = CompactCartesian if keys.fused and len(grid) == 2 and may_fuse(scan.kspace) else Cartesian
        sampling = form(mask, grid, maps, real=real, squared_norm=bound)
    encoding = Weighted(sampling, mask.to(real_dtype(scan.kspace))) if is_soft else sampling
    return encoding if frames * depth == 1 else Stacked(encoding, frames, depth, scan.plane)


def _unit_maps(maps: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The norm of each problem's maps, and the maps over it."""
    gain = largest_part(maps.unflatten(0, (-1, depth)))
    squares = squared_gain(divided(maps, gain.repeat_interleave(depth))).unflatten(0, (-1, depth)).amax(1)
    gain = gain * or_one(root(squares))
    # All pixels of unit maps reach the norm, which so has no derivative. Near 1 it is therefore a constant. Maps of
    # single precision keep their rounding error in it, with which stored images were made.
    unit = gain.detach()
    if maps.dtype == torch.complex128:
        unit = unit.where((maps == maps.to(torch.complex64)).all(), 1)
    gain = torch.where((gain - 1).abs() <= _NEAR_UNIT, unit, gain)
    return gain, divided(maps, gain.repeat_interleave(depth))
