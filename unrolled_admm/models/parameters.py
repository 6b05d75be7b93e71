"""The parameters of any model: how many, where, how precise, and which of them are the layers' scalars."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from unrolled_admm.errors import InputError
from unrolled_admm.solver.scalars import Scalar


def count_parameters(model: nn.Module, *, trainable: bool = False) -> int:
    """A complex one counts twice. Those of a lazy module count only after its first call."""
    counted = [value for value in model.parameters() if not is_lazy(value) and (value.requires_grad or not trainable)]
    return sum(value.numel() * (2 if value.is_complex() else 1) for value in counted)


def lazy_names(model: nn.Module) -> list[str]:
    """The parameters and buffers that have no shape yet."""
    return [name for name, value in chain(model.named_parameters(), model.named_buffers()) if is_lazy(value)]


def is_finite(model: nn.Module) -> bool:
    """A buffer may be infinite on purpose."""
    return all(value.isfinite().all() for value in model.parameters())


def device_of(model: nn.Module) -> torch.device | None:
    """None for a model without tensors, which runs anywhere."""
    return next((value.device for value in chain(model.parameters(), model.buffers())), None)


def precision_of(model: nn.Module) -> torch.dtype | None:
    """The real type of the images that the model's weights take. None if it has no weights."""
    for value in chain(model.parameters(), model.buffers()):
        if value.is_floating_point() or value.is_complex():
            return torch.float64 if value.dtype in (torch.float64, torch.complex128) else torch.float32
    return None


def scalars_and_others(model: nn.Module) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """The scalars of the package's layers, which take a higher learning rate, and all other parameters."""
    scalars = [value for module in model.modules() if isinstance(module, Scalar) for value in module.parameters()]
    known = set(map(id, scalars))
    return scalars, [value for value in model.parameters() if id(value) not in known]


def load_weights(model: nn.Module, weights: Mapping[str, Any], complaint: str) -> None:
    """`load_state_dict`. If the weights do not fit, the error has the `complaint` and the first cause."""
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = str(error).partition("\n")[2].strip().partition("\n")[0]
        raise InputError(f"{complaint} ({cause[:200].rstrip(' .')})") from error
