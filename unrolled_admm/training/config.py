"""The options of the loss and of the optimiser. The command reads their defaults before it imports PyTorch."""

from collections.abc import Sequence
from dataclasses import dataclass

from unrolled_admm.errors import InputError
from unrolled_admm.options import check_number


@dataclass(frozen=True)
class LossConfig:
    """The `loss.*` keys.

    Attributes:
        l1, mse, ssim, log_mse: The weight of each term.
        complex: The share of l1, mse and log_mse that compares complex images, where the phase is known.
        settled: The weight of the same loss after some frozen iterations.
        tail: The fewest and the most of those iterations.
        tail_from: The share of the run that passes before `settled` counts.
        tail_share: The share of the steps after that in which it counts.
    """

    l1: float = 1.0
    mse: float = 0.0
    ssim: float = 0.0
    log_mse: float = 0.0
    complex: float = 0.0
    settled: float = 0.0
    tail: Sequence[int] = (10, 30)
    tail_from: float = 0.0
    tail_share: float = 1.0

    def __post_init__(self) -> None:
        for name in ("l1", "mse", "ssim", "log_mse", "settled"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0)
        for name in ("complex", "tail_from", "tail_share"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0, at_most=1)
        if not (self.l1 or self.mse or self.ssim or self.log_mse):
            raise InputError("loss.l1, loss.mse, loss.ssim and loss.log_mse are all zero")
        if not isinstance(self.tail, list | tuple) or len(self.tail) != 2:
            raise InputError(f"loss.tail={self.tail}: must be [fewest,most]")
        check_number("loss.tail[0]", self.tail[0], at_least=1, whole=True)
        check_number("loss.tail[1]", self.tail[1], at_least=self.tail[0], whole=True)


@dataclass(frozen=True)
class OptimizerConfig:
    """The `optimizer.*` keys.

    Attributes:
        lr: The learning rate of the regulariser.
        scalar_lr: The learning rate of the layers' scalars.
        warmup_steps: The rates rise from zero over this many steps.
        weight_decay: On the regulariser's filters and convolutions.
        feedback: The share of the gradient that passes from the regulariser's maps back into the image.
    """

    lr: float = 0.004
    scalar_lr: float = 0.03
    warmup_steps: int = 20
    weight_decay: float = 0.15
    feedback: float = 0.5

    def __post_init__(self) -> None:
        check_number("optimizer.lr", self.lr, at_least=0)
        check_number("optimizer.scalar_lr", self.scalar_lr, at_least=0)
        check_number("optimizer.warmup_steps", self.warmup_steps, at_least=0, whole=True)
        check_number("optimizer.weight_decay", self.weight_decay, at_least=0)
        check_number("optimizer.feedback", self.feedback, at_least=0, at_most=1)
