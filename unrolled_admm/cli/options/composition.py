"""Compose one job's config with Hydra, and turn Hydra's complaints into one line."""

import os
import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled_admm import conf
from unrolled_admm.cli.options.arguments import CHOOSING_KEYS, flatten, key_of, text_of
from unrolled_admm.cli.options.command import Command, Job
from unrolled_admm.errors import InputError
from unrolled_admm.models.presets import PRESETS, SHIPPED


@cache
def groups() -> dict[str, list[str]]:
    """The entries of each config group. The models are registered from PRESETS, so that they are written once."""
    models = {name: config.to_dict() for name, config in PRESETS.items()}
    # Their values are in their checkpoints; a key that is set overrides them.
    models |= {name: dict.fromkeys(models["classical"]) for name in SHIPPED}
    for name, values in models.items():
        ConfigStore.instance().store(name=name, node={"name": name, **values}, group="model")
    found = {"model": list(models)}
    for file in sorted(Path(conf.__file__).parent.glob("*/*.yaml")):
        found.setdefault(file.parent.name, []).append(file.stem)
    return found


def compose_job(
    command: Command, overrides: list[str], stored: Mapping[str, Any], paths: Collection[str], names: Collection[str]
) -> Job:
    """The command's defaults, then the `stored` values of the user's file, then the command line."""
    words = {key_of(word): word for word in overrides}
    for key, group in CHOOSING_KEYS.items():
        if key in words:
            raise InputError(f"{words[key]}: choose with {group}={words[key].partition('=')[2]}")
    typed = {key: word.partition("=")[2] for key, word in words.items()}
    # The file's settings of one mask or model do not fit another one that the command line chooses.
    replaced = tuple(
        f"{group}." for group in groups() if group in stored and typed.get(group, stored[group]) != stored[group]
    )
    values = {key: value for key, value in stored.items() if key not in typed and not key.startswith(replaced)}
    given = {**values, **typed}
    words = {key_of(word): word for word in command.implied(given) if key_of(word) not in given} | words

    for group in groups():
        if group in values:
            choice = values.pop(group)
            words[group] = f"{group}={'null' if choice is None else choice}"
    for key in (*paths, *names):
        if key in words:
            text = text_of(words.pop(key))
            values[key] = text and _escape(text)
        if values.get(key) is not None:
            # YAML reads a folder named 2024 as a number.
            values[key] = os.path.expanduser(str(values[key])) if key in paths else str(values[key])  # noqa: PTH111

    chosen = [entry for key, word in words.items() if key in groups() and (entry := _choose(key, word))]
    try:
        config = _compose(command, chosen + [word for key, word in words.items() if key not in groups()])
        for key, value in values.items():
            if not _has(config, key):
                raise _unknown_option(command, key, chosen)
            OmegaConf.update(config, key, value, merge=False)
        resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '([^']*)'", str(error)):
            raise _unknown_option(command, unknown[1], chosen) from error
        raise InputError(f"bad option: {str(error).splitlines()[0]}") from error
    return Job(cast(dict[str, Any], resolved), frozenset(given))


def to_yaml(config: Mapping[str, Any]) -> str:
    """The config as `--config` reads it."""
    return OmegaConf.to_yaml(dict(config))


def _compose(command: Command, overrides: list[str]) -> DictConfig:
    with initialize_config_module(conf.__name__, version_base="1.3"):
        return compose(command.name, overrides)


def _choose(group: str, word: str) -> str | None:
    choice, entries = text_of(word) if "=" in word else None, groups()[group]
    if choice is None and group != "model":
        return f"{group}=none" if "none" in entries else None
    if choice not in entries:
        hint = {"model": "; a file goes in checkpoint=", "mask": "; a file goes in mask_file="}.get(group, "")
        raise InputError(f"{word}: must be one of {', '.join(entries)}{hint}")
    return f"{group}={choice}"


def _has(config: Any, key: str) -> bool:
    parent, _, leaf = key.rpartition(".")
    node = OmegaConf.select(config, parent, throw_on_resolution_failure=False) if parent else config
    return isinstance(node, DictConfig) and leaf in node.keys()  # noqa: SIM118 (`in` skips values still missing)


def _unknown_option(command: Command, key: str, chosen: list[str]) -> InputError:
    known = dict(flatten(cast(dict[str, Any], OmegaConf.to_container(_compose(command, chosen)))))
    if key.startswith("mask.") and known.get("mask.kind") is None:
        return InputError(f"{key}: choose a mask first, with mask=KIND")
    close = get_close_matches(key, [*known, *groups()], n=1, cutoff=0.75)
    return InputError(f"unknown option {key!r}; " + (f"did you mean {close[0]}?" if close else "see --help"))


def _escape(text: str) -> str:
    """Keep OmegaConf from reading `${` in a name as an interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)
