"""From a name or a file to a model."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.description import rebuilt
from unrolled_admm.models.growing import take_over
from unrolled_admm.models.network import Network
from unrolled_admm.models.parameters import load_weights
from unrolled_admm.models.presets import PRESETS, SERIES_PRESETS, SHIPPED
from unrolled_admm.models.registry import MODELS, Registration, build, registration_of
from unrolled_admm.models.unused_keys import warn_of_unused_keys


def load_model(
    model: str | os.PathLike[str] | nn.Module, *, real: bool = False, series: bool = False, **overrides: Any
) -> Network | Any:
    """The model for a name, a checkpoint or an exported YAML file, with config keys replaced.

    It is a `Network`, or an instance of a registered model. The keywords of that are its options, one by one or as the
    dict `options`.

    `real` and `series` pick the weights of `pretrained` for real images and for time series, and `series` the weight
    model of `learned_regularizer`. Overrides of a trained model must fit its weights. One that has no effect in this
    model gives a warning.
    """
    if isinstance(model, str) and model in PRESETS:
        preset = (PRESETS | SERIES_PRESETS if series else PRESETS)[model]
        return _built(preset, _override(preset, overrides))
    if isinstance(model, str) and model in SHIPPED:
        from unrolled_admm.models.checkpoint import WEIGHTS_FOLDER

        files = SHIPPED[model]
        stem = files.real_slices if real else files.slices
        model = WEIGHTS_FOLDER / f"{files.series if series and files.series else stem}.ckpt"
    if isinstance(model, str) and (model in MODELS or (not Path(model).is_file() and MODELS.has(model))):
        return build(model, _options(overrides))
    trained = model if isinstance(model, nn.Module) else _read(model)
    if not overrides:
        return trained
    if registration := registration_of(trained):
        return _with_options(trained, registration, _options(overrides))
    if not isinstance(trained, Network):
        raise _irreplaceable(trained, overrides)
    config = _override(trained.config, overrides)
    if config == trained.config:
        return trained
    if type(trained) is not Network:
        raise _irreplaceable(trained, overrides)
    network = _built(trained.config, config)
    try:
        network.load_state_dict(trained.state_dict())
    except RuntimeError:
        raise InputError(f"the trained weights do not fit a model with another {', '.join(overrides)}") from None
    return network


def grown_model(model: str | os.PathLike[str], *, real: bool = False, **overrides: Any) -> Network:
    """`load_model` for overrides that add layers or parts to a trained model."""
    trained = load_model(model, real=real)
    if registration_of(trained):
        raise InputError(f"grow=true cannot add parts to a {type(trained).__name__}, which is a model of your own")
    network = _built(trained.config, _override(trained.config, overrides))
    take_over(network, trained)
    return network


def _irreplaceable(model: nn.Module, overrides: dict[str, Any]) -> InputError:
    return InputError(f"{', '.join(overrides)} cannot be replaced in a {type(model).__name__}; build a new one")


def _options(overrides: dict[str, Any]) -> dict[str, Any]:
    options = overrides.get("options", {})
    if not isinstance(options, dict):
        raise InputError(f"model.options={options!r}: set its keys one by one, as model.options.KEY=VALUE")
    return options | {key: value for key, value in overrides.items() if key != "options"}


def _with_options(trained: nn.Module, registration: Registration, changes: dict[str, Any]) -> nn.Module:
    """A registered model with the same weights."""
    options = _merged(registration.options, changes)
    if options == registration.options:
        return trained
    model = rebuilt(trained, registration, options)
    load_weights(model, trained.state_dict(), f"the trained weights do not fit another {', '.join(changes)}")
    return model


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: _merged(old.get(name), value) for name, value in new.items()}


def _override(config: ModelConfig, overrides: dict[str, Any]) -> ModelConfig:
    return ModelConfig.from_dict(_merged(config.to_dict(), overrides)) if overrides else config


def _built(before: ModelConfig, config: ModelConfig) -> Network:
    network = Network(config)
    if config is not before:
        warn_of_unused_keys(before, config)
    return network


def _read(model: object) -> nn.Module:
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be a name, a path or an nn.Module, not a {type(model).__name__}")
    if not Path(model).is_file():
        names = ", ".join([*PRESETS, *SHIPPED, *MODELS])
        hint = "; for your own, give its file with --plugin, or import it" if str(model).isidentifier() else ""
        raise InputError(f"model {str(model)!r} is neither a file nor one of {names}{hint}")
    path = Path(model)
    from unrolled_admm.models.checkpoint import load_checkpoint
    from unrolled_admm.models.exported import YAML_SUFFIXES, load_parameters

    return load_parameters(path) if path.suffix.lower() in YAML_SUFFIXES else load_checkpoint(path)
