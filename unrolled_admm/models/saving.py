"""From a model to a file that `load_model` and eval.py read."""

import os
from pathlib import Path

import torch
from torch import nn

from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import save_network
from unrolled_admm.models.description import header, model_from_header, why_unloadable
from unrolled_admm.models.exported import YAML_SUFFIXES, export_parameters
from unrolled_admm.models.parameters import is_finite, lazy_names, load_weights

_REFUSAL = "the file would not load as this model"


def save_model(network: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a checkpoint or, if `path` ends in .yaml, the scalars as text. The file is replaced in one step.

    Raises:
        InputError: if the file would not load as this model, or cannot be written.
    """
    if not isinstance(network, nn.Module):
        raise InputError(f"save_model takes a Network or a registered model, not a {type(network).__name__}")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save_model needs a path, not a {type(path).__name__}")
    if reason := why_unloadable(network):
        inner = getattr(network, "network", None)
        hint = "; or give its .network" if isinstance(inner, nn.Module) and not why_unloadable(inner) else ""
        raise InputError(f"{_REFUSAL}, since {reason}{hint}")
    if lazy := lazy_names(network):
        raise InputError(f"{lazy[0]} is lazy, and has no values yet: run the model once before you save it")
    with torch.random.fork_rng(devices=[]):
        twin = model_from_header(header(network))
    load_weights(twin, network.state_dict(), f"{_REFUSAL}, since it has been changed after it was built")
    if not is_finite(network):
        raise InputError("the network's weights hold NaN or Inf")
    (export_parameters if Path(path).suffix.lower() in YAML_SUFFIXES else save_network)(network, Path(path))
