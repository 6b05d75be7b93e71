"""Masks whose values between 0 and 1 weight the samples, so that a sampling pattern can be learned."""

import warnings

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.dispatch import shows_values

#: A weight may miss 0 or 1 by this much. A straight-through estimator leaves such rounding errors.
ROUNDING = 1e-5


def marks_or_weights(mask: Tensor) -> Tensor:
    """Weights if the mask holds some or needs a gradient, and else booleans that mark its non-zero entries."""
    if not mask.is_floating_point():
        return mask != 0
    if not shows_values(mask):
        return mask if mask.requires_grad else torch.where(_is_in_range(mask) & _has_fractions(mask), mask, mask != 0)
    if not (mask.requires_grad or _has_fractions(mask)):
        return mask != 0
    if _is_in_range(mask):
        return mask
    least, most = map(float, mask.detach().aminmax())
    span = f"the mask's values reach from {least:.4g} to {most:.4g}"
    if mask.requires_grad:
        raise InputError(f"{span}, and weights must lie between 0 and 1: apply a sigmoid, or clamp them")
    warnings.warn(f"{span}, so they are not weights: every sample that is not 0 counts in full", stacklevel=2)
    return mask != 0


def warn_of_weights(mask: Tensor) -> None:
    """For a caller that takes a mask only as marks."""
    if mask.is_floating_point() and _has_fractions(mask):
        warnings.warn(
            "the mask has values between 0 and 1, and here every sample that is not 0 counts in full: "
            "give a mask of 0 and 1, or call a Network, which takes them as weights",
            stacklevel=2,
        )


def _is_in_range(mask: Tensor) -> Tensor:
    return ((mask >= -ROUNDING) & (mask <= 1 + ROUNDING)).all()


def _has_fractions(mask: Tensor) -> Tensor:
    """A mask of 0 and one other value, such as 1/255 from a picture, has none: it only marks samples."""
    is_zero = mask == 0
    has_two_levels = is_zero.any() & (is_zero | (mask == mask.amax())).all()
    return ((mask > 0) & (mask < 1)).any() & ~has_two_levels
