"""The iterate that one layer hands to the next."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.operators.arithmetic import over_slices


class Block(NamedTuple):
    """A dual variable xᵢ, and its image Aᵢᵀxᵢ under its operator's adjoint, which every other block needs."""

    dual: Tensor
    image: Tensor


@dataclass(frozen=True)
class State:
    """The paper's ω = (x₁, x₂, x₃, u). Layers never change a state in place.

    Attributes:
        tv, wavelet, data: the blocks x₁, x₂ and x₃.
        image: u, (S, H, W) for 2-D slices.
        sigma: each slice's σ for the next iteration, once the σ rule has set it.
        relaxed: the generalized ADMM's ω̃, from which its next iteration starts.
        misfit: Ku − b, where it is known without applying K. Set it to None if you replace the image.
    """

    tv: Block
    wavelet: Block
    data: Block
    image: Tensor
    sigma: Tensor | None = None
    relaxed: "State | None" = None
    misfit: Tensor | None = None

    def with_image(self, image: Tensor) -> "State":
        """The same dual variables with another image, which is brought to the type of the old one."""
        old = self.image
        if not isinstance(image, Tensor):
            raise InputError(f"the new image must be a tensor, not {type(image).__name__}")
        if image.shape not in (old.shape, old.shape[1:], (1, *old.shape[1:])):
            raise InputError(f"the new image has shape {tuple(image.shape)}, and the problem's is {tuple(old.shape)}")
        if image.is_complex() and not old.is_complex():
            raise InputError("the new image is complex, and the problem's is real")
        return replace(self, image=image.to(old.dtype).expand_as(old), relaxed=None, misfit=None)

    def where(self, chosen: Tensor, other: "State") -> "State":
        """This ω for the slices that are `chosen` (S,), and the `other` one for the rest."""

        def pick(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.where(over_slices(chosen, mine), mine, theirs)

        pairs = ((self.tv, other.tv), (self.wavelet, other.wavelet), (self.data, other.data))
        tv, wavelet, data = (Block(*map(pick, *pair)) for pair in pairs)
        return State(tv, wavelet, data, pick(self.image, other.image))
