"""What a file says about its model, and the untrained model that is built from that.

A `Network` is described by its config, and a user's model by its registered name and its options. A file of any other
model says so, and is refused: it must never load as something else.
"""

from typing import Any

import torch
from torch import nn

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.interface import config_of
from unrolled_admm.models.network import Network
from unrolled_admm.models.registry import MODELS, Registration, build, registration_of
from unrolled_admm.plugins import is_storable

FORMAT_VERSION = 1
#: The rules of a file that does not state them. They are a record of the releases that wrote such files: never edit.
_UNSTATED_RULES = {
    "maps_imply_coils": True,
    "least_noise_share": 1.0,
    "start_detail": 0.12,
    "trajectory_start": 3,
    "least_factor": 0.1,
    "high_noise": 0.04,
    "volume_factor": 0.5,
    "trajectory_gain": 3.0,
    "full_rate": 0.999,
    "series_renewals": (0, 4, 9, 15),
    "series_mu": 0.15,
    "series_lam": 1.6,
    "series_window": 24,
    "fewest_iterations": 8,
    "kkt_every": 10,
    "change_factor": 0.1,
    "mostly_noise": 0.1,
    "consistency_noise": 0.025,
    "readout_margin": 8,
    "misfit_limit": 1.6,
    "trajectory_misfit_limit": 3.2,
    "misfit_share": 0.05,
}
_HARMLESS = ("__init__", "__module__", "__doc__", "__annotations__", "__firstlineno__", "__static_attributes__")


def keys_of(model: nn.Module) -> dict[str, Any]:
    """The `model.*` keys with their values. A registered model has its `name` and its `options` among them."""
    keys = config_of(model).to_dict()
    registration = registration_of(model)
    return keys if registration is None else {"name": registration.name, "options": registration.options, **keys}


def describes_itself(model: nn.Module) -> bool:
    """Whether this is just the `Network` that its config describes."""
    if not isinstance(model, Network) or registration_of(model):
        return False
    subclasses = [kind for kind in type(model).__mro__ if kind not in Network.__mro__]
    own = {name for holder in (model, *subclasses) for name in vars(holder)}
    if own.intersection([*vars(Network), "__call__"]).difference(_HARMLESS):
        return False
    with torch.random.fork_rng(devices=[]):
        return _parts(model) == _parts(Network(model.config))


def why_unloadable(model: nn.Module) -> str | None:
    """Why no file can describe this model, if so."""
    name, registration = type(model).__name__, registration_of(model)
    if registration is not None:
        odd = [key for key, value in registration.options.items() if not is_storable(value)]
        return f"the argument {odd[0]} of {name} is not a number, a text, or a list or dict of them" if odd else None
    if describes_itself(model):
        return None
    if type(model) is Network:
        return (
            "this network is not the one that its config describes: "
            "choose your own weight model with register_weight_model and regularizer.name, or use register_model"
        )
    return f"{name} has no name: decorate its class with register_model"


def header(model: nn.Module) -> dict[str, Any]:
    """What a stored model says about itself. A release that knows only `Network` refuses the keys of all others."""
    if reason := why_unloadable(model):
        return {"format_version": FORMAT_VERSION, "model": {"unloadable": reason}}
    found = {"format_version": FORMAT_VERSION, "model": keys_of(model)}
    if registration := registration_of(model):
        networks = {path: network.config.to_dict() for path, network in _networks(model).items()}
        found |= {"file": registration.file, "networks": networks}
    return found


def model_from_header(stored: object) -> Any:
    """The untrained model that a `header` describes."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(stored, dict) or type(version) is not int or version < 1:
        raise InputError("was not written by unrolled-admm: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade")
    keys = stored.get("model")
    if isinstance(keys, dict) and "unloadable" in keys:
        raise InputError(
            f"cannot be loaded as the model that it holds, since {keys['unloadable']}. "
            "Its state_dict has the weights, each under `network.`"
        )
    if isinstance(keys, dict) and "name" in keys:
        return _registered_model(keys, stored.get("file"), stored.get("networks"))
    return Network(_config(keys))


def rebuilt(model: nn.Module, registration: Registration, options: dict[str, Any]) -> nn.Module:
    """An untrained model with other options. In each of its networks, only the keys that these options set change."""
    with torch.random.fork_rng(devices=[]):
        plain = _networks(build(registration.name, registration.options))
    new, trained = build(registration.name, options, registration.config), _networks(model)
    for path, network in _networks(new).items():
        if path in plain and path in trained:
            before, after = plain[path].config.to_dict(), network.config.to_dict()
            changes = {key: value for key, value in after.items() if value != before[key]}
            _reconfigure(network, ModelConfig.from_dict(trained[path].config.to_dict() | changes))
    return new


def _config(keys: Any) -> ModelConfig:
    if isinstance(keys, dict) and isinstance(keys.get("rules", {}), dict):
        keys = keys | {"rules": _UNSTATED_RULES | keys.get("rules", {})}
    return ModelConfig.from_dict(keys)


def _registered_model(keys: dict[str, Any], file: object, networks: object) -> nn.Module:
    keys = dict(keys)
    name, options = str(keys.pop("name")), keys.pop("options", {})
    if not isinstance(options, dict):
        raise InputError("is damaged: the options of its model are not a mapping")
    if not MODELS.has(name):
        source = f"its file, which was {file!r} in training," if file else "the file that registers it"
        raise InputError(
            f"holds the model {name!r}, which is not registered: give {source} with --plugin, or import it"
        )
    model = build(name, options, _config(keys))
    for path, network in _networks(model).items():
        if isinstance(networks, dict) and path in networks:
            _reconfigure(network, _config(networks[path]))
    return model


def _networks(model: nn.Module) -> dict[str, Network]:
    return {path: module for path, module in model.named_modules() if isinstance(module, Network)}


def _reconfigure(network: Network, config: ModelConfig) -> None:
    """A user's code names a preset or shipped weights, and these change between releases. The stored config counts."""
    if network.config == config:
        return
    learns = {name: value.requires_grad for name, value in network.named_parameters()}
    is_frozen = bool(learns) and not any(learns.values())
    fresh = Network(config)
    attributes = {name: value for name, value in vars(fresh).items() if name not in vars(nn.Module())}
    for name, value in (attributes | dict(fresh.named_children())).items():
        setattr(network, name, value)
    for name, value in network.named_parameters():
        value.requires_grad = learns.get(name, not is_frozen)


def _parts(network: Network) -> tuple[object, ...]:
    kinds = [type(part).__qualname__ for part in (*network.layers, network.regularizer)]
    return kinds, {name: getattr(value, "shape", None) for name, value in network.state_dict().items()}
