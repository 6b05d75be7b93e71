"""The iterate that one layer hands to the next."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor


class Block(NamedTuple):
    """A dual variable xᵢ, and its image Aᵢᵀxᵢ under its operator's adjoint, which every other block needs."""

    dual: Tensor
    image: Tensor


@dataclass(frozen=True)
class State:
    """The paper's ω = (x₁, x₂, x₃, u). Layers never change a state in place.

    Attributes:
        tv, wavelet, data: the blocks x₁, x₂ and x₃.
        image: u, (S, H, W).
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
        """The same dual variables with another image."""
        return replace(self, image=image, relaxed=None, misfit=None)
