"""K on the Cartesian grid, as it is defined: coil maps, the centred FFT, and the mask."""

from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.mri.encoding import CoilOperator
from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.mri.sampling.layout import fit_mask
from unrolled_admm.mri.shapes import as_tensor, fit_maps
from unrolled_admm.mri.soft_masks import marks_or_weights
from unrolled_admm.operators.base import is_builtin


class Fourier(CoilOperator, builtin=True):
    """Mask · centred FFT · coil maps: (S, H, W) → (S, C, H, W), zero where nothing is sampled.

    The mask and the maps have the shapes that `reconstruct` takes; without maps C = 1. With `real`, images are real
    and the adjoint takes the real part. A mask with weights multiplies the samples by them.
    """

    def __init__(self, mask: Tensor, maps: Tensor | None = None, *, real: bool = False) -> None:
        maps = None if maps is None else fit_maps(as_tensor(maps, "the array of coil maps"), None, None, None)
        super().__init__(maps, real=real)
        shape = None if maps is None else (maps.shape[-2], maps.shape[-1])
        self.mask = fit_mask(marks_or_weights(as_tensor(mask, "the mask")), None, shape)[:, None]
        self.orthonormal_rows = maps is None and not real and is_builtin(self) and not self.mask.is_floating_point()

    def forward(self, image: Tensor) -> Tensor:
        sets = (self.sets,) * self._has_set_axis
        image = image[None] if image.ndim == 2 + len(sets) else image
        self._check("an image", image, sets)
        if self.real and image.is_complex():
            raise InputError("this K is for real images, and the image is complex")
        return super().forward(image)

    def adjoint(self, dual: Tensor) -> Tensor:
        self._check("k-space", dual, (1 if self.maps is None else self.maps.shape[-3],))
        return super().adjoint(dual)

    def _check(self, what: str, values: Tensor, inner: tuple[int, ...]) -> None:
        """Refuse anything but (S, *inner, H, W). Broadcasting would misread it."""
        slices, _, height, width = self.mask.shape
        if self.maps is not None:
            slices, height, width = max(slices, len(self.maps)), *self.maps.shape[-2:]
        free = {"S": slices == 1, "H": height == 1 and self.maps is None, "W": width == 1 and self.maps is None}
        wanted = ["S" if free["S"] else slices, *inner, "H" if free["H"] else height, "W" if free["W"] else width]
        if values.ndim != len(wanted) or any(
            not isinstance(length, str) and given != length and (axis or given != 1)
            for axis, (given, length) in enumerate(zip(values.shape, wanted, strict=True))
        ):
            raise InputError(
                f"{what} of shape {tuple(values.shape)} does not fit this K's mask and maps, "
                f"which need ({', '.join(map(str, wanted))})"
            )

    def _sample(self, coils: Tensor) -> Tensor:
        return self._masked(fft2c(coils))

    def _fill(self, samples: Tensor) -> Tensor:
        return ifft2c(self._masked(samples))

    def _masked(self, samples: Tensor) -> Tensor:
        return (samples * self.mask).to(samples.dtype)
