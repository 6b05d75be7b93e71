"""What a network asks of the model that chooses μ and Λ."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from unrolled_admm.models.config import RegularizerConfig
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.operators import Operator
from unrolled_admm.solver.problem import Problem


class Context(NamedTuple):
    """What a weight model may know beside the image: which of its runs this is, the last problem, and the data."""

    run: int
    problem: Problem
    measurement: Measurement


class Factors(NamedTuple):
    """A weight model's answer: factors on μ (S, 1, H, W) and on Λ (S, bands, H, W), and what its next run gets back.

    With several sets of maps, the axis of the sets follows S, as in the image.
    """

    mu: Tensor
    lam: Tensor
    memory: Any = None


class WeightModel(nn.Module):
    """Looks at the current image, and chooses the weights of the next layers' problem. It never writes pixels.

    Set `feedback` below 1 to damp the gradient that flows back through its input into the image. Near a
    coefficient's zero that gradient is steep, and over many runs it can grow until it drowns the rest.
    """

    def __init__(self, config: RegularizerConfig, runs: int) -> None:
        super().__init__()
        self.feedback = 1.0

    def operator(self, measurement: Measurement) -> Operator:
        """W for this measurement."""
        raise NotImplementedError

    def forward(self, image: Tensor, context: Context, memory: Any) -> Factors:
        """The factors for an image at unit scale. `memory` is None in the first run."""
        raise NotImplementedError

    def matrices(self) -> list[nn.Parameter]:
        """The filters and the convolutions' weights, which the optimiser preconditions and decays."""
        return [value for name, value in self.named_parameters() if name.endswith(".weight") and value.ndim > 2]

    def damped(self, image: Tensor) -> Tensor:
        """The image, with the share `feedback` of its gradient."""
        return image if self.feedback == 1 or not image.requires_grad else image.detach().lerp(image, self.feedback)
