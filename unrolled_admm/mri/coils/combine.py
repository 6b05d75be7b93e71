"""One image from many coils, without maps."""

from torch import Tensor

from unrolled_admm.mri.fft import ifft2c
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import root_sum_of_squares, scaled


def magnitude_image(kspace: Tensor) -> Tensor:
    """The root-sum-of-squares image (S, H, W) of centred k-space (S, C, H, W), at any scale."""
    scale = largest_part(kspace)  # squares of single-precision data can leave its range
    return scaled(root_sum_of_squares(ifft2c(divided(kspace, scale))), scale)
