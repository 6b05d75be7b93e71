"""The options of the loss and of the optimiser. The command reads their defaults before it imports PyTorch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from unrolled_admm.errors import InputError
from unrolled_admm.options import check_number, refuse_unknown
from unrolled_admm.plugins import Part, Registry, load_installed


def is_self_supervised(objective: object) -> bool:
    """Check the key `objective`."""
    if objective not in ("supervised", "self_supervised"):
        raise InputError(f"objective={objective}: must be supervised or self_supervised")
    return objective == "self_supervised"


@dataclass(frozen=True)
class LossConfig:
    """The `loss.*` keys.

    Attributes:
        l1, mse, ssim, log_mse: The weight of each term.
        worst: That of the worst local errors, above all where the target is smooth. They look like structures.
        complex: The share of l1, mse and log_mse that compares complex images, where the phase is known.
        settled: The weight of the same loss after some frozen iterations.
        tail: The fewest and the most of those iterations.
        tail_from: The share of the run that passes before `settled` counts.
        tail_share: The share of the steps after that in which it counts.
        held_out: Without references: the share of the samples that a step hides, and takes the loss on.
        own: The weights of registered losses. Each is a key beside the others.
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
    held_out: float = 0.4
    worst: float = 0.0
    own: Mapping[str, float] = field(default_factory=dict, metadata={"kinds": set()})

    def __post_init__(self) -> None:
        for name in ("l1", "mse", "ssim", "log_mse", "settled", "worst"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0)
        for name in ("complex", "tail_from", "tail_share"):
            check_number(f"loss.{name}", getattr(self, name), at_least=0, at_most=1)
        for name, weight in self.own.items():
            check_number(f"loss.{name}", weight, at_least=0)
        check_number("loss.held_out", self.held_out, above=0, at_most=0.9)
        if not self.terms:
            raise InputError("loss.l1, loss.mse, loss.ssim and loss.log_mse are all zero")
        if not isinstance(self.tail, list | tuple) or len(self.tail) != 2:
            raise InputError(f"loss.tail={self.tail}: must be [fewest,most]")
        check_number("loss.tail[0]", self.tail[0], at_least=1, whole=True)
        check_number("loss.tail[1]", self.tail[1], at_least=self.tail[0], whole=True)

    @property
    def terms(self) -> dict[str, float]:
        """The weights that are not zero."""
        weights = {"l1": self.l1, "mse": self.mse, "ssim": self.ssim, "log_mse": self.log_mse, "worst": self.worst}
        weights |= self.own
        return {name: weight for name, weight in weights.items() if weight}

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], *, self_supervised: bool) -> Self:
        """From the `loss.*` keys, which include the names of registered losses."""
        if not isinstance(keys, Mapping):
            raise InputError("loss must be a dict of weights; register_loss gives a function of your own a name")
        known = [item.name for item in fields(cls) if item.name != "own"]
        if set(keys) - {*known, *LOSSES}:
            load_installed()
        refuse_unknown(keys, [*known, *LOSSES], prefix="loss.")
        own = {name: value for name, value in keys.items() if name not in known}
        loss = cls(**{name: value for name, value in keys.items() if name in known}, own=own)
        if self_supervised and (wrong := [name for name in loss.terms if name in ("ssim", "worst") or name in own]):
            raise InputError(f"loss.{wrong[0]} needs a reference image, and objective=self_supervised has none")
        return loss


LOSSES = Registry("loss", [item.name for item in fields(LossConfig)])


def register_loss(name: str) -> Callable[[Part], Part]:
    """Decorates `loss(image, target)`, whose weight is then the key `loss.NAME`.

    Both are magnitudes (n, h, w) that peak near 1. It returns one number, or one for each slice.
    """
    return LOSSES.decorator(name)


@dataclass(frozen=True)
class OptimizerConfig:
    """The `optimizer.*` keys.

    Attributes:
        lr: The learning rate of the regulariser, or of a user's own model.
        scalar_lr: The learning rate of the layers' scalars.
        warmup_steps: The rates rise from zero over this many steps.
        weight_decay: On filters, and on the weights of convolutions and linear layers.
        feedback: The share of the gradient that passes from the regulariser's maps back into the image.
        name: "soap" preconditions the weights that decay. With "adam" all parameters take AdamW's steps.
    """

    lr: float = 0.004
    scalar_lr: float = 0.03
    warmup_steps: int = 20
    weight_decay: float = 0.15
    feedback: float = 0.5
    name: str = "soap"

    def __post_init__(self) -> None:
        if self.name not in ("soap", "adam"):
            raise InputError(f"optimizer.name={self.name}: must be soap or adam; for others, use your own Trainer")
        check_number("optimizer.lr", self.lr, at_least=0)
        check_number("optimizer.scalar_lr", self.scalar_lr, at_least=0)
        check_number("optimizer.warmup_steps", self.warmup_steps, at_least=0, whole=True)
        check_number("optimizer.weight_decay", self.weight_decay, at_least=0)
        check_number("optimizer.feedback", self.feedback, at_least=0, at_most=1)
