"""A user's own K as an encoding. What the rules ask about a scan is measured with noise that is sent through K."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.encoding import Encoding
from unrolled_admm.mri.measurement import Measurement, MeasurementKeys, measure_samples
from unrolled_admm.mri.noise_level import median_level, outer_level
from unrolled_admm.mri.scale import divided, largest_part, or_one, peak
from unrolled_admm.mri.shapes import as_tensor
from unrolled_admm.operators import Operator
from unrolled_admm.operators.arithmetic import constant, energy, in_precision, modulus, norm, over_slices, scaled
from unrolled_admm.operators.guarded import Guarded, applied
from unrolled_admm.operators.phase_split import blurred, phase_of
from unrolled_admm.operators.probing import white_like
from unrolled_admm.rules import Rules, ScanKind, kind_of_scan
from unrolled_admm.solver.least_squares import least_squares
from unrolled_admm.solver.problem import data_problem

_IMAGE_AXES = {2: "hw", 3: "shw"}
_NEAR_PROJECTION = 0.02  # the most by which KᵀK may change its own output. The scale of K is known to 1 %
_PASSED = 1e-3  # of the mean power, for a frequency that K measures
_FITS = 16  # steps toward the data, after which the misfit is mostly noise
_LEAST_LEFT = 0.1  # of white noise after those steps. With less, K can fit any data
_SMOOTH = 2.0  # pixels of blur, for an image without detail
_POWER_PROBES = 4
_POWER_BLUR = 0.05  # of the field of view


class OwnScan(NamedTuple):
    """Data b, their checked K with a norm of 1, and the letters and lengths of all axes of the user's image."""

    operator: Guarded
    data: Tensor
    lengths: dict[str, int]

    @property
    def real(self) -> bool:
        return not self.operator.zero.is_complex()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.lengths.values())

    def is_split(self, axes: str) -> bool:
        """Whether the image has frames or a depth, and a model that takes these `axes` does not."""
        return any(self.lengths.get(letter, 1) > 1 and letter not in axes for letter in "td")


def own_scan(data: Any, operator: Operator, *, real: bool, axes: str | None = None, **others: object) -> OwnScan:
    """The image has the shape of Kᵀb, and is real if that is. `axes` names its axes.

    The `others` are arguments that need the package's own K. Any but None is refused.
    """
    if given := ", ".join(name for name, value in others.items() if value is not None):
        raise InputError(f"{given} cannot be used with operator=, which alone says how the data were measured")
    data = as_tensor(data, "the data")
    precision = torch.float64 if data.dtype in (torch.float64, torch.complex128) else torch.float32
    data = in_precision(data, precision)
    with torch.no_grad():
        image = in_precision(applied(operator, "adjoint", data.clone()), precision)
        if applied(operator, "forward", image.clone()).is_complex() and not data.is_complex():
            data = data + 0j
            image = in_precision(applied(operator, "adjoint", data.clone()), precision)
    lengths = _lengths(axes, tuple(image.shape))
    guarded = Guarded(operator, image, data, real=real)
    guarded.check_adjoint()
    if (count := lengths.get("s", 1)) > 1:
        guarded = _by_slice(operator, image, data, count, real=real)
    guarded.normalise()
    return OwnScan(guarded, data, lengths)


def measure_own(scan: OwnScan, keys: MeasurementKeys, axes: str) -> Measurement:
    """The measurement for a model that takes images with these `axes`."""
    encoding = OwnEncoding(scan, by_plane=scan.is_split(axes))
    samples = encoding.pack(scan.data)
    size = largest_part(samples)
    noise = encoding.noise_level(scan.data, size, between_coils=False)
    gains = scan.operator.gains
    scale = size * gains if keys.normalise else torch.ones_like(size)
    samples = divided(samples, size) if keys.normalise else scaled(samples, gains)
    noise = noise if keys.normalise else noise * size * gains
    kind = encoding.kind(keys.rules)
    mean = _static_image(encoding, samples, keys.start_iterations) if kind.series else None
    found = measure_samples(encoding, samples, noise, scale, mean, keys, kind)
    return replace(found, data_scale=found.scale / gains)


def roughness(measurement: Measurement) -> Tensor:
    """For each problem, the share of fine detail that KᵀK adds to a smooth image. Fourier sampling adds little."""

    def detail(image: Tensor) -> Tensor:
        return norm(image - blurred(image, _SMOOTH / 2)) / or_one(norm(image))

    smooth = blurred(measurement.first, 2 * _SMOOTH)
    return detail(measurement.encoding.normal(smooth)) - detail(smooth)


class OwnEncoding(Encoding):
    """With `by_plane`, the planes of a problem take the place of sets of maps: only K joins them."""

    is_own = True

    def __init__(self, scan: OwnScan, *, by_plane: bool) -> None:
        super().__init__(None, real=scan.real, squared_norm=1.0)
        self.operator = scan.operator
        self.shape = (scan.lengths["h"], scan.lengths["w"])
        frames, depth = (scan.lengths.get(letter, 1) for letter in "td")
        if by_plane:
            self.sets = frames * depth
            self._has_set_axis = True
        else:
            self.outer = tuple(length for length in (frames, depth) if length > 1)
            self.depth = depth
        self._zero = self.operator.zero.reshape(-1, *self.image_shape)
        # With a flat spectrum, the response of a convolution is exact.
        self._spectrum = phase_of(torch.fft.fft2(_white(self._zero, 0)))
        flat = torch.fft.ifft2(self._spectrum, norm="ortho")
        self._response = self(flat.real if self.real else flat)
        self._is_measured = self(_white(self._zero, 1)).detach() != 0
        self.counts = self._is_measured.flatten(1).sum(1)
        self.rate = energy(self._response).flatten(1).sum(1) / self._zero[0].numel()

    def forward(self, image: Tensor) -> Tensor:
        return self.operator(image)

    def adjoint(self, dual: Tensor) -> Tensor:
        return self.operator.adjoint(dual).reshape(self._zero.shape)

    def joined(self, image: Tensor, residual: tuple[Tensor, Tensor] | None = None) -> Tensor:
        return image

    def peak(self, image: Tensor) -> Tensor:
        return peak(image.reshape(len(image), 1, -1))

    def kind(self, rules: Rules) -> ScanKind:
        frames = math.prod(self.outer) // self.depth
        kind = kind_of_scan(rules, coils=1, has_maps=False, trajectory=False, frames=frames, depth=self.depth)
        return kind._replace(ill_conditioned=not self.is_projection, inexact=not self.is_projection)

    @cached_property
    def is_projection(self) -> bool:
        with torch.no_grad():
            once = self.adjoint(self._response)
            return bool((norm(self.normal(once) - once) <= _NEAR_PROJECTION * norm(once)).all())

    def transfer(self) -> Tensor:
        """That of the convolution which is nearest to KᵀK. It is noisy, but not near the centre of its kernel."""
        return self._transfers.reshape(len(self._zero), -1, *self.shape).mean(1)

    def power(self) -> Tensor:
        """The diagonal of KᵀK over its mean, from the local power of noise after Kᵀ."""
        squares = sum(energy(self.adjoint(self._noise(seed))) for seed in range(_POWER_PROBES))
        assert isinstance(squares, Tensor)
        is_seen = (squares > 0).to(squares)
        width = _POWER_BLUR * min(self.shape)
        local = is_seen * blurred(squares, width) / blurred(is_seen, width).clamp_min(_PASSED)
        return local / over_slices(squares.flatten(1).mean(1), local)

    def pack(self, kspace: Tensor) -> Tensor:
        """Entries that K never reaches are not data."""
        return torch.where(self._is_measured, kspace.reshape(self._is_measured.shape), 0)

    def noise_level(self, kspace: Tensor, scale: Tensor, *, between_coils: bool) -> Tensor:
        """The lowest of some upper estimates. Each takes most of the signal away, and compares with known noise."""
        data, noise = divided(self.pack(kspace), scale), self._noise(0)
        level = self._outer_level(data, noise)
        is_measured = self._is_measured.flatten(1)[:, None]
        for misfit in [self._smooth_misfit] if self.is_projection else [self._smooth_misfit, self._misfit]:
            left, known = (median_level(misfit(each).flatten(1)[:, None], is_measured) for each in (data, noise))
            level = torch.where(known > _LEAST_LEFT, level.minimum(left / known.clamp_min(_LEAST_LEFT)), level)
        return level

    def under(self, mask: Tensor) -> NoReturn:
        raise InputError(f"the package cannot leave out samples of {self.operator.name}")

    @cached_property
    def _transfers(self) -> Tensor:
        return (torch.fft.fft2(self.adjoint(self._response), norm="ortho") * self._spectrum.conj()).real

    def _noise(self, seed: int) -> Tensor:
        return _white(self._response, 2 + seed) * self._is_measured

    def _outer_level(self, data: Tensor, noise: Tensor) -> Tensor:
        """From the highest frequencies of Kᵀb that K measures."""
        given, known = (torch.fft.fft2(self.adjoint(each)) for each in (data, noise))
        powers = self._transfers.detach().square()
        is_passed = powers > _PASSED * over_slices(powers.flatten(1).mean(1), powers)
        ratios = torch.where(is_passed, given / modulus(energy(known)), 0)
        rows, columns = (torch.fft.fftfreq(n, device=data.device).square() for n in self.shape)
        distance = (rows[:, None] + columns).expand(ratios.shape[1:]).flatten()[None]
        # The ratio of two equal noises has a median of 1, and `outer_level` expects √ln 2.
        return outer_level(ratios.flatten(1)[:, None], distance) * math.sqrt(math.log(2))

    def _misfit(self, data: Tensor) -> Tensor:
        """What no image explains, as with more coils than are needed."""
        for _ in range(_FITS):
            data = data - self(self.adjoint(data))
        return data

    def _smooth_misfit(self, data: Tensor) -> Tensor:
        """What no smooth image explains. This serves a K that is far from Fourier sampling, such as missing pixels."""
        blur = partial(blurred, width=_SMOOTH)
        smooth = _Restricted(self, blur, blur)
        return data - smooth(smooth.fitted(data, _FITS))

    def _sample(self, coils: Tensor) -> Tensor:
        raise NotImplementedError("the user's operator is the whole of K")

    def _fill(self, samples: Tensor) -> Tensor:
        raise NotImplementedError("the user's operator is the whole of K")


class _Restricted(Operator):
    """K for only those images that `expand` makes. `reduce` is the adjoint of that."""

    def __init__(
        self, encoding: Encoding, expand: Callable[[Tensor], Tensor], reduce: Callable[[Tensor], Tensor]
    ) -> None:
        self.encoding = encoding
        self.expand = expand
        self.reduce = reduce

    def forward(self, image: Tensor) -> Tensor:
        return self.encoding(self.expand(image))

    def adjoint(self, dual: Tensor) -> Tensor:
        return self.reduce(self.encoding.adjoint(dual))

    def fitted(self, data: Tensor, iterations: int) -> Tensor:
        """The input that fits the data best."""
        ridge = constant([0.0] * len(data), data)
        return least_squares(data_problem(self, data, fused=False), self.adjoint(data), ridge, iterations)


def _static_image(encoding: Encoding, samples: Tensor, iterations: int) -> Tensor:
    """The one image that fits the data of all frames best."""
    static = _Restricted(
        encoding, lambda image: image.expand(-1, *encoding.image_shape), lambda frames: frames.sum(1, keepdim=True)
    )
    return static.fitted(samples, iterations)[:, 0]


def _by_slice(operator: Operator, image: Tensor, data: Tensor, count: int, *, real: bool) -> Guarded:
    """For an operator whose adjoint is right as a whole. Slice by slice, it then is only if the slices do not mix."""
    way_out = "If they are one problem, name the image's axes without s, as in axes='thw'"
    if data.shape[:1] != (count,):
        raise InputError(
            f"the image has {count} slices, so the first axis of the data {tuple(data.shape)} must too. {way_out}"
        )
    guarded = Guarded(operator, image, data, count, real=real)
    try:
        guarded.check_adjoint()
    except InputError:
        raise InputError(f"{guarded.name} mixes the {count} slices on the first axis. {way_out}") from None
    return guarded


def _lengths(axes: Any, shape: tuple[int, ...]) -> dict[str, int]:
    if axes is None and len(shape) not in _IMAGE_AXES:
        raise InputError(
            f"the operator's image must be (H, W) or (S, H, W), not {shape}; others need axes, such as 'sthw'"
        )
    axes = _IMAGE_AXES[len(shape)] if axes is None else axes
    if not (isinstance(axes, str) and re.fullmatch("s?t?d?hw", axes) and len(axes) == len(shape)):
        raise InputError(
            f"axes={axes!r} must name the axes of the operator's image {shape}: any of s, t and d, then hw"
        )
    return dict(zip(axes, shape, strict=True))


def _white(like: Tensor, seed: int) -> Tensor:
    """The same noise for each problem, so that a result does not depend on the others in its batch."""
    return white_like(like[:1], seed).expand_as(like)
