"""From a network to a file that `load_model` and eval.py read."""

import os
from pathlib import Path

import torch

from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import save_network
from unrolled_admm.models.exported import YAML_SUFFIXES, export_parameters
from unrolled_admm.models.network import Network


def save_model(network: Network, path: str | os.PathLike[str]) -> None:
    """Write a checkpoint or, if `path` ends in .yaml, the scalars as text. The file is replaced in one step.

    Raises:
        InputError: if the file would not load as this network, or cannot be written.
    """
    if not isinstance(network, Network):
        hint = "; give its .network" if isinstance(getattr(network, "network", None), Network) else ""
        raise InputError(f"save_model takes a Network, not a {type(network).__name__}{hint}")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save_model needs a path, not a {type(path).__name__}")
    with torch.random.fork_rng(devices=[]):
        twin = Network(network.config)
    if network.has_own_forward or _parts(network) != _parts(twin):
        raise InputError(
            "this network is not the one that its config describes, so the file would not load as it: "
            "choose your own weight model with register_weight_model and regularizer.name, or save the state_dict"
        )
    if not all(value.isfinite().all() for value in network.parameters()):
        raise InputError("the network's weights hold NaN or Inf")
    (export_parameters if Path(path).suffix.lower() in YAML_SUFFIXES else save_network)(network, Path(path))


def _parts(network: Network) -> tuple[object, ...]:
    kinds = [type(part).__qualname__ for part in (*network.layers, network.regularizer)]
    return kinds, {name: getattr(value, "shape", None) for name, value in network.state_dict().items()}
