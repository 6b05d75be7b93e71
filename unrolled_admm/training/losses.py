"""The training loss: a weighted sum of terms, at unit scale."""

import torch
from torch import Tensor

from unrolled_admm.data.datasets import Sample
from unrolled_admm.errors import InputError
from unrolled_admm.mri.cropping import Crop
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import energy, modulus
from unrolled_admm.operators.phase_split import blurred
from unrolled_admm.report.metrics import ssim
from unrolled_admm.training.config import LOSSES, LossConfig

_SSIM_WINDOW = 7
_LOCAL = 1.5  # pixels
_HIGH_NORM = 3
_BEST_MSE = 1e-5  # log_mse stops rewarding a slice at about 50 dB, so that empty ones do not dominate


class Loss(LossConfig):
    """The loss that the `loss.*` keys describe."""

    def __call__(self, image: Tensor, sample: Sample, scale: Tensor) -> Tensor:
        """The loss of each plane against its target, (n,). `scale` has an entry for each problem."""
        assert sample.target is not None
        scale = scale.repeat_interleave(len(sample.target) // len(scale))
        crop = Crop.to_target(sample.target, len(image), sample.scan.geometry.depth)
        planes = len(image)
        image, target = divided(crop(image), scale), divided(sample.target, scale)
        modulus_image = modulus(energy(image))
        squares = (modulus_image - target).square()
        if self.complex and sample.truth is not None:
            squares = torch.lerp(squares, energy(image - divided(sample.truth, scale)), self.complex)
        maps = sample.scan.maps
        if maps is not None and len(maps) in (1, planes):  # the layers cannot fit the pixels that the maps leave out
            seen = (maps != 0).flatten(1, -3).any(1)
            squares = squares * crop(seen)
        total = self.of_squares(squares.flatten(1), squares[0].numel())
        if self.ssim:
            if min(target.shape[1:]) < _SSIM_WINDOW:
                raise InputError(f"loss.ssim needs images of at least {_SSIM_WINDOW} pixels a side")
            total = total + self.ssim * (1 - ssim(modulus_image, target, target.amax((1, 2))))
        if self.worst:
            total = total + self.worst * _worst_error(squares, target)
        for name, weight in self.own.items():
            total = total + weight * _own_term(name, modulus_image, target) if weight else total
        return total

    def of_squares(self, squares: Tensor, count: int | Tensor) -> Tensor:
        """The terms that need only the squared errors (n, ...), of which each slice has `count`."""
        mse = squares.sum(1) / count
        total = self.mse * mse + self.log_mse * (mse + _BEST_MSE).log()
        return total + self.l1 * modulus(squares).sum(1) / count if self.l1 else total


def _worst_error(squares: Tensor, target: Tensor) -> Tensor:
    """The logarithm of a high norm of the local squared error, in which the target's edges count less."""
    steps = (target - target.roll(1, -1)).square() + (target - target.roll(1, -2)).square()
    edges = blurred(modulus(steps), _LOCAL)
    usual = (edges * target).mean((1, 2), keepdim=True) / target.mean((1, 2), keepdim=True).clamp_min(_BEST_MSE)
    local = blurred(squares, _LOCAL) / (1 + (edges / usual.clamp_min(_BEST_MSE)).square())
    return (local / _BEST_MSE + 1).pow(_HIGH_NORM).mean((1, 2)).log() / _HIGH_NORM


def _own_term(name: str, image: Tensor, target: Tensor) -> Tensor:
    term = LOSSES.find(name)(image, target)
    if not isinstance(term, Tensor) or term.shape not in ((), (len(image),)) or not term.is_floating_point():
        found = f"{term.dtype} {tuple(term.shape)}" if isinstance(term, Tensor) else f"a {type(term).__name__}"
        raise InputError(f"the loss {name!r} must return a real tensor with one number, or one for each slice: {found}")
    if image.requires_grad and not term.requires_grad:
        raise InputError(f"the loss {name!r} has no gradient: compute it from the image, with PyTorch")
    return term
