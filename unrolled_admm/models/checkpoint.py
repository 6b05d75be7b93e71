"""Checkpoints: tensors and plain values only, with the description of their own model."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.io.atomic import atomic_path
from unrolled_admm.models.description import header, model_from_header
from unrolled_admm.models.parameters import is_finite, load_weights

HEADER_KEY = "unrolled_admm"
WEIGHTS_FOLDER = Path(__file__).resolve().parent / "weights"
_PREFIX = "network."
_SAFE_TORCH = "2.10"


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """The file's contents. With torch 2.10 or later it cannot run code or import a class; below that this warns."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    if torch.__version__ < _SAFE_TORCH and not Path(path).resolve().is_relative_to(WEIGHTS_FOLDER):
        warnings.warn(
            f"a crafted checkpoint can run code in torch {torch.__version__}: "
            f"load only files that you trust, or upgrade to torch {_SAFE_TORCH}",
            stacklevel=2,
        )
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive or pickle can raise nearly anything
        raise InputError(f"{path}: is damaged, or is not a checkpoint of tensors and plain values") from error
    if not isinstance(contents, dict) or not isinstance(contents.get("state_dict"), dict):
        raise InputError(f"{path}: is not a checkpoint: it has no state_dict")
    return contents


def write_checkpoint(contents: dict[str, Any], path: str | Path) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(contents, file)


def load_checkpoint(path: str | Path) -> nn.Module:
    """The trained model in a checkpoint."""
    contents = read_checkpoint(path)
    try:
        model = model_from_header(contents.get(HEADER_KEY))
        load_weights(model, weights_in(contents), "its weights do not fit the model that it describes")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not is_finite(model):
        raise InputError(f"{path}: its weights hold NaN or Inf")
    return model


def weights_in(contents: dict[str, Any]) -> dict[str, Any]:
    """The state dict of a checkpoint's model."""
    return {str(name).removeprefix(_PREFIX): value for name, value in contents["state_dict"].items()}


def save_network(model: nn.Module, path: str | Path) -> None:
    """Write a checkpoint with the model alone, and nothing of its training."""
    state = model.state_dict()
    weights = {_PREFIX + name: value.cpu() if isinstance(value, Tensor) else value for name, value in state.items()}
    write_checkpoint({HEADER_KEY: header(model), "state_dict": weights}, path)
