"""A network's scalars as YAML that can be read, edited and loaded again."""

from pathlib import Path
from typing import Any

import yaml

from unrolled_admm.errors import InputError
from unrolled_admm.io.atomic import atomic_path
from unrolled_admm.io.text import read_text
from unrolled_admm.models.description import describes_itself, header, model_from_header
from unrolled_admm.models.network import Network

YAML_SUFFIXES = (".yaml", ".yml")
_ONLY_SCALARS = "a learned regulariser or a model of your own has weights that only a checkpoint holds"


def has_only_scalars(model: Any) -> bool:
    """Whether such a file can hold all of the model."""
    return describes_itself(model) and not model.regularizer


def export_parameters(network: Any, path: str | Path) -> None:
    """Write the model's config, and each scalar's value in each layer."""
    if not has_only_scalars(network):
        raise InputError(f"{path}: {_ONLY_SCALARS}")
    contents = {**header(network), "scalars": {name: value.tolist() for name, value in network.scalars().items()}}
    with atomic_path(path) as temporary:
        temporary.write_text(yaml.safe_dump(contents, sort_keys=False, default_flow_style=None), encoding="utf-8")


def load_parameters(path: str | Path) -> Network:
    """The network in a file that `export_parameters` wrote."""
    # Unlike PyYAML alone, OmegaConf reads 5e-3 as a number. Its interpolations are left unresolved.
    from omegaconf import OmegaConf

    text = read_text(Path(path))
    try:
        contents = OmegaConf.to_container(OmegaConf.create(text), resolve=False)
    except Exception as error:  # YAML's errors, OmegaConf's, and its assertions on a bare value
        raise InputError(f"{path}: is not a YAML mapping ({' '.join(str(error).split())})") from error
    try:
        network = model_from_header(contents)
        if not has_only_scalars(network):
            raise InputError(_ONLY_SCALARS)
        scalars = contents.get("scalars") if isinstance(contents, dict) else None
        if not isinstance(scalars, dict):
            raise InputError("has no mapping `scalars`")
        if missing := [name for name in network.scalars() if name not in scalars]:
            raise InputError(f"scalars.{missing[0]} is missing")
        network.load_scalars(scalars)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return network
