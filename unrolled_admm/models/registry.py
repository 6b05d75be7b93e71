"""Users' own models by name. Each instance remembers the options that built it, so that a file can build it again.

The commands read this module before they import PyTorch.
"""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, cast

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.presets import PRESETS, SHIPPED
from unrolled_admm.plugins import Part, Registry, check_options, is_storable

MODELS = Registry("model", (*PRESETS, *SHIPPED))
_ATTRIBUTE = "_unrolled_admm_registration"


class Registration(NamedTuple):
    """How an instance was built.

    Attributes:
        options: its arguments by name, with the defaults that a file can hold.
        file: the name of the file with its code, for messages only.
        config: if it came from a checkpoint, the keys by which its measurement was made in training.
    """

    name: str
    options: dict[str, Any]
    file: str | None
    config: ModelConfig | None = None


def register_model(name: str) -> Callable[[Part], Part]:
    """Decorates an `nn.Module` class, or a function that returns a module. `model=NAME` then chooses it.

    Its arguments are the keys `model.options.*`. Its `forward(measurement)` returns an image like `measurement.first`.
    """

    def check(part: Any) -> None:
        from torch import nn

        if isinstance(part, nn.Module) or (isinstance(part, type) and not issubclass(part, nn.Module)):
            raise InputError(f"the model {name!r} must be a subclass of nn.Module, or a function that returns a module")

    add = MODELS.decorator(name, check)

    def register(part: Any) -> Any:
        add(part)
        return add(_noting_class(name, part) if isinstance(part, type) else _noting_function(name, part))

    return cast(Callable[[Part], Part], register)


def build(name: str, options: Mapping[str, Any], config: ModelConfig | None = None) -> Any:
    """A new instance of the model with this name."""
    part = MODELS.find(name)
    check_options(part, options, skip=0, prefix="model.options.")
    model = part(**options)
    vars(model)[_ATTRIBUTE] = vars(model)[_ATTRIBUTE]._replace(name=name, config=config)  # a class may have two names
    return model


def registration_of(model: object) -> Registration | None:
    """None unless a registered class or function has built this very model. A subclass needs its own name."""
    return getattr(model, "__dict__", {}).get(_ATTRIBUTE)


def _noting_class(name: str, kind: Any) -> Any:
    original = kind.__init__

    @wraps(original)
    def initialise(self: Any, *arguments: Any, **keywords: Any) -> None:
        registration = _of_call(name, kind, arguments, keywords) if type(self) is kind else None
        original(self, *arguments, **keywords)
        vars(self)[_ATTRIBUTE] = registration

    kind.__init__ = initialise
    return kind


def _noting_function(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def make(*arguments: Any, **keywords: Any) -> Any:
        from torch import nn

        registration = _of_call(name, function, arguments, keywords)
        model = function(*arguments, **keywords)
        if not isinstance(model, nn.Module):
            raise InputError(f"the model {name!r} must return an nn.Module, not a {type(model).__name__}")
        vars(model)[_ATTRIBUTE] = registration
        return model

    return make


def _of_call(name: str, part: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Registration:
    """With the defaults, so that a stored model survives a change of them. The model may change a list that it gets."""
    signature = inspect.signature(part)
    given = signature.bind(*arguments, **keywords).arguments
    options: dict[str, Any] = {}
    for key, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            options |= given.get(key, {})
        elif key in given:
            options[key] = given[key]
        elif is_storable(parameter.default):
            options[key] = parameter.default
    copies = {key: deepcopy(value) for key, value in options.items() if is_storable(value)}
    return Registration(name, options | copies, _file(part))


def _file(part: Any) -> str | None:
    try:
        return Path(inspect.getfile(part)).name
    except (TypeError, OSError):  # as in a notebook
        return None
