"""From measured k-space to K and b at unit scale."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unrolled_admm.kernels.dispatch import is_eager_cpu
from unrolled_admm.mri.cartesian import Cartesian, CompactCartesian
from unrolled_admm.mri.encoding import Encoding, squared_gain
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.noncartesian import NonCartesian
from unrolled_admm.mri.scale import divided, largest_part, or_one, peak
from unrolled_admm.mri.volumes import time_average
from unrolled_admm.mri.wrappers import Stacked, Toeplitz
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.solver.least_squares import least_squares
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.steps import adjoint_of_data, misfit

_DETAIL = 0.12  # the size of an image's fine detail beside its peak, which sets the ridge of the first image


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
    """

    encoding: Encoding
    data: Tensor
    first: Tensor
    samples: Tensor
    scale: Tensor
    data_scale: Tensor
    noise: Tensor
    rate: Tensor


class Wishes(NamedTuple):
    """How a model wants its measurement.

    Attributes:
        normalise: whether ‖K‖ ≤ 1 and the first image peaks at 1.
        between_coils: whether the noise level is read by comparing the coils, where there are several.
        iterations: of conjugate gradients, for the first image of an ill-conditioned K. With 0, that image is Kᵀb.
        fused: whether the CPU kernels may be used.
        toeplitz: whether KᵀK may stand in for the K of a trajectory.
    """

    normalise: bool
    between_coils: bool
    iterations: int
    fused: bool
    toeplitz: bool = True


def measure(scan: Arrays, wishes: Wishes, *, real: bool) -> Measurement:
    """The measurement of a scan."""
    kspace, scale = scan.kspace, scan.kspace.real.new_ones(scan.count)
    gain, normalised = scale, scan
    if wishes.normalise and scan.maps is not None and not scan.unit_maps:
        gain, maps = _unit_maps(scan.maps, scan.geometry.depth)
        normalised = scan._replace(maps=maps)
    encoding = make_encoding(normalised, wishes, real=real)
    data = samples = encoding.pack(kspace)
    if wishes.normalise and data.numel():
        scale = largest_part(data)
        data = samples = divided(data, scale)
    level = encoding.noise_level(kspace, scale, between_coils=wishes.between_coils and encoding.coils > 1)
    zero = (data.real if real else data).new_zeros(()).expand(scan.count, *encoding.image_shape)
    adjoint = adjoint_of_data(Problem(encoding, data, fused=wishes.fused), zero)
    # For a 3-D trajectory on the CPU, the NUFFT is quicker than the FFT of eight times the volume.
    if wishes.toeplitz and not encoding.is_cartesian and not (data.is_cpu and encoding.convolution is None):
        encoding, data = Toeplitz(encoding), adjoint
    problem, first = Problem(encoding, data, fused=wishes.fused), encoding.first_image(adjoint)
    if encoding.is_series:
        # What a frame has not measured comes from all frames together.
        mean = measure(time_average(scan), wishes, real=real)
        first = (
            scaled(mean.first, mean.data_scale / scale).unsqueeze(-2 - len(encoding.outer)).expand_as(zero).contiguous()
        )
        first = first - misfit(problem, first).image
    elif wishes.iterations and not encoding.is_projection:
        ridge = (level / (_DETAIL * _peak(first, encoding))).square()
        # The density weights have done most of the work, and more iterations would fit the errors of the trajectory.
        first = least_squares(
            problem, adjoint, ridge, wishes.iterations if encoding.is_cartesian else min(wishes.iterations, 3)
        )
    if wishes.normalise:
        brightest = _peak(first, encoding)
        data, first, level, scale = (
            divided(data, brightest),
            divided(first, brightest),
            level / brightest,
            scale * brightest,
        )
        samples = divided(samples, brightest) if encoding.is_toeplitz else data
    return Measurement(
        encoding, data, first, samples, scale / gain, scale, level, encoding.rate.to(scale).expand(scan.count)
    )


def make_encoding(scan: Arrays, wishes: Wishes, *, real: bool) -> Encoding:
    """K, with the scan's maps as they are. If the model normalises, they must have a norm of at most 1."""
    frames, depth, trajectory, by_plane = scan.geometry
    grid, maps = scan.plane if by_plane or depth == 1 else (depth, *scan.plane), scan.maps_of_planes()
    if maps is not None:
        maps = (maps.unflatten(0, (-1, depth)).movedim(1, -3).flatten(-3, -2) if len(grid) == 3 else maps).contiguous()
    bound = 1.0 if wishes.normalise else None
    encoding: Encoding
    if trajectory is not None:
        encoding = NonCartesian(trajectory, scan.mask, maps, scan.kspace.dtype, real=real, squared_norm=bound)
    else:
        kind = CompactCartesian if wishes.fused and is_eager_cpu(scan.kspace) and len(grid) == 2 else Cartesian
        encoding = kind(scan.mask, grid, maps, real=real, squared_norm=bound)
    return encoding if frames * depth == 1 else Stacked(encoding, frames, depth, scan.plane)


def _unit_maps(maps: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The norm of each problem's maps, and the maps over it."""
    gain = largest_part(maps.unflatten(0, (-1, depth)))
    squares = squared_gain(divided(maps, gain.repeat_interleave(depth))).unflatten(0, (-1, depth)).amax(1)
    gain = gain * or_one(squares.sqrt())
    return gain, divided(maps, gain.repeat_interleave(depth))


def _peak(image: Tensor, encoding: Encoding) -> Tensor:
    return peak(image.reshape(len(image), encoding.sets, -1, image.shape[-1]))
