"""K in general: coil maps, then sampling. It owns the geometry of a scan."""

from abc import abstractmethod

import torch
from torch import Tensor

from unrolled_admm.operators.arithmetic import energy, modulus, sum_of_squares
from unrolled_admm.operators.base import Operator

_FAINT = 1e-18  # a square that counts as zero at unit scale


class CoilOperator(Operator):
    """Maps images to the samples (S, C, ...) of each coil. A subclass says how one coil's image is sampled.

    With one set of `maps`, (S or 1, C, H, W), or with none, an image is (S, H, W). With several sets,
    (S or 1, sets, C, H, W), it is (S, sets, H, W), and each coil sees the sum of the sets. With `real`, images are real
    and the adjoint takes the real part. `squared_norm` is a bound on ‖K‖² if the caller knows one.
    """

    def __init__(self, maps: Tensor | None, *, real: bool, squared_norm: float | None = None) -> None:
        self.maps, self.real = maps, real
        self.sets = 1 if maps is None or maps.ndim == 4 else maps.shape[1]
        self._has_set_axis = maps is not None and maps.ndim == 5
        if squared_norm is None:
            squared_norm = 1.0 if maps is None or maps.is_meta else float(squared_gain(maps).max())
        self.squared_norm = squared_norm

    def forward(self, image: Tensor) -> Tensor:
        if self.maps is None:
            return self._sample(image[:, None])
        coils = self.maps * image.unsqueeze(-3)
        return self._sample(coils.sum(1) if self._has_set_axis else coils)

    def adjoint(self, dual: Tensor) -> Tensor:
        coils = self._fill(dual)
        if self.maps is None:
            image = coils.squeeze(1)
        else:
            image = (self.maps.conj() * (coils[:, None] if self._has_set_axis else coils)).sum(-3)
        return image.real.contiguous() if self.real else image

    def joined(self, image: Tensor, residual: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """One image (S, H, W): the root sum of squares over the sets, with the phase of the first.

        A `residual` r, given as (r, Kᵀr), is first added to each coil's samples. With b − Ku that puts the measured
        samples back, and the modulus is the root sum of squares of the coils' images.
        """
        if not self._has_set_axis and residual is None:
            return image
        sets = image if self._has_set_axis else image[:, None]
        squares = energy(sets)
        total = squares[:, 0]
        if self.maps is not None and self._has_set_axis:
            # Where a later set fades out, its image grows to make up for that.
            powers = sum_of_squares(self.maps)
            total = total + (squares * powers / powers.maximum(powers[:, :1]).clamp_min(_FAINT))[:, 1:].sum(1)
        if residual is not None:
            coils, overlap = self._fill(residual[0]), (image.conj() * residual[1]).real
            total = (total + 2 * (overlap.sum(1) if self._has_set_axis else overlap) + sum_of_squares(coils)).relu()
        faint = squares[:, 0] <= _FAINT
        phase = torch.where(faint, 1, sets[:, 0] / modulus(squares[:, 0]))
        return phase * (modulus(total) * (total > 0))

    @abstractmethod
    def _sample(self, coils: Tensor) -> Tensor:
        """The samples of coil images. Its norm is at most 1."""

    @abstractmethod
    def _fill(self, samples: Tensor) -> Tensor:
        """The adjoint of `_sample`."""


class Encoding(CoilOperator):
    """What a model needs of K beyond the operator.

    Attributes:
        shape: the size of one image.
        counts: the number of samples of one coil, (S or 1,).
    """

    shape: tuple[int, int]
    counts: Tensor

    def first_image(self, data: Tensor) -> Tensor:
        """The image that b gives without any solver."""
        return self.adjoint(data)

    @abstractmethod
    def pack(self, kspace: Tensor) -> Tensor:
        """b, from the scanner's k-space."""

    @abstractmethod
    def noise_level(self, kspace: Tensor, *, between_coils: bool) -> Tensor:
        """The standard deviation of each slice's complex noise, (S,), from k-space near unit scale.

        `between_coils` picks the estimate that compares the coils.
        """

    @abstractmethod
    def under(self, mask: Tensor) -> "Encoding":
        """K with the same coil maps for the samples that `mask` marks. With it a scan's samples are split in two."""


def squared_gain(maps: Tensor) -> Tensor:
    """A bound on ‖maps‖² for each slice, which is exact for one set and for two."""
    maps = maps.detach()
    powers = sum_of_squares(maps)
    if maps.ndim == 5 and maps.shape[1] == 2:  # the larger eigenvalue of each pixel's 2 × 2 Gram matrix
        cross = energy((maps[:, 0].conj() * maps[:, 1]).sum(-3))
        powers = powers.mean(1) + ((powers[:, 0] - powers[:, 1]).square() / 4 + cross).sqrt()
    elif maps.ndim == 5:
        powers = powers.sum(1)
    return powers.flatten(1).amax(1)
