"""The training loss: a weighted sum of terms, on images at unit scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled_admm.data.datasets import Sample
from unrolled_admm.data.reference import crop_centre
from unrolled_admm.errors import InputError
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import energy, modulus
from unrolled_admm.options import check_number
from unrolled_admm.report.metrics import ssim

_SSIM_WINDOW = 7
_BEST_MSE = 1e-5  # log_mse stops rewarding a slice at about 50 dB, so that empty ones do not dominate


@dataclass(frozen=True)
class Loss:
    """The `loss.*` keys; conf/train.yaml explains them."""

    l1: float = 1.0
    mse: float = 0.0
    ssim: float = 0.0
    log_mse: float = 0.0
    complex: float = 0.0
    settled: float = 0.0
    tail: Sequence[int] = (10, 30)
    tail_from: float = 0.0

    def __post_init__(self) -> None:
        for name in ("l1", "mse", "ssim", "log_mse", "settled"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0)
        for name in ("complex", "tail_from"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0, at_most=1)
        if not (self.l1 or self.mse or self.ssim or self.log_mse):
            raise InputError("loss.l1, loss.mse, loss.ssim and loss.log_mse are all zero")
        if not isinstance(self.tail, list | tuple) or len(self.tail) != 2:
            raise InputError(f"loss.tail={self.tail}: must be [fewest,most]")
        check_number("loss.tail[0]", self.tail[0], at_least=1, whole=True)
        check_number("loss.tail[1]", self.tail[1], at_least=self.tail[0], whole=True)

    def __call__(self, image: Tensor, sample: Sample, scale: Tensor) -> Tensor:
        """The loss of each slice, (n,)."""
        image, target = divided(image, scale), divided(sample.target, scale)
        modulus_image = crop_centre(modulus(energy(image)), (target.shape[1], target.shape[2]))
        squares = (modulus_image - target).square()
        if self.complex and sample.truth is not None:
            squares = torch.lerp(squares, energy(image - divided(sample.truth, scale)), self.complex)
        mse = squares.mean((1, 2))
        total = self.mse * mse + self.log_mse * (mse + _BEST_MSE).log()
        if self.l1:
            total = total + self.l1 * modulus(squares).mean((1, 2))
        if self.ssim:
            if min(target.shape[1:]) < _SSIM_WINDOW:
                raise InputError(f"loss.ssim needs images of at least {_SSIM_WINDOW} pixels a side")
            total = total + self.ssim * (1 - ssim(modulus_image, target, target.amax((1, 2))))
        return total
