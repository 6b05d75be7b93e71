"""Compose one job's config with Hydra, and turn Hydra's complaints into one line."""

import os
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import cache
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled_admm import conf
from unrolled_admm.cli.options.arguments import key_of, text_of
from unrolled_admm.cli.options.config_files import CHOOSING_KEYS, escape, flatten
from unrolled_admm.cli.options.defaults import groups, model_defaults
from unrolled_admm.cli.options.job import NAME_KEYS, Command, Job
from unrolled_admm.errors import InputError
from unrolled_admm.models.presets import PRESETS
from unrolled_admm.mri.sampling.masks import MaskConfig
from unrolled_admm.options import refuse_unknown

# Keys may be added under these, with `+key=value` or in a file. The dataclasses that take them check them.
_OPEN = ("model.", "mask.", "experiment.cases.")
# A file with this many `model.*` keys lists them all, as `--cfg job` does, and not just those that the user set.
_ALL_MODEL_KEYS = 30


def compose_job(command: Command, overrides: list[str], stored: Mapping[str, Any]) -> Job:
    """The command's defaults, then the `stored` values of the user's file, then the command line."""
    words = {key_of(word): word for word in overrides}
    for key, group in CHOOSING_KEYS.items():
        if key in words:
            raise InputError(f"{words[key]}: choose with {group}={words[key].partition('=')[2]}")
    typed = {key: None if word.endswith("=null") else word.partition("=")[2] for key, word in words.items()}
    values = _still_wanted(command, stored, typed)
    given = {**values, **typed}
    for key in command.model_keys:
        if given.get(key) is not None and "model" in given:
            raise InputError(f"model= and {key}= both choose the model; give only one")
    words = {key_of(word): word for word in command.implied(given) if key_of(word) not in given} | words

    for group in groups():
        if group in values:
            choice = values.pop(group)
            words[group] = f"{group}={'null' if choice is None else choice}"
    for key in (*command.path_keys, *NAME_KEYS):
        if key in words:
            values[key] = escape(text_of(words.pop(key)))
        if values.get(key) is not None:
            text = str(values[key])  # YAML reads a folder named 2024 as a number
            values[key] = text if key in NAME_KEYS else os.path.expanduser(text)  # noqa: PTH111 (never raises)

    try:
        config, defaults = _resolve(command, words, values)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"bad option: {str(error).splitlines()[0]}") from error
    changed = frozenset(key for key, value in flatten(config) if value != defaults.get(key, ...))
    return Job(config, changed.union(typed), _take_model_overrides(command, config, given))


def _still_wanted(command: Command, stored: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the user's file that apply beside the command line."""
    # The file's settings of one mask or model do not fit another one that the command line chooses.
    replaced = tuple(
        f"{group}." for group in groups() if group in stored and typed.get(group, stored[group]) != stored[group]
    )
    values = {key: value for key, value in stored.items() if key not in typed and not key.startswith(replaced)}
    if "model" in stored and sum(key.startswith("model.") for key in stored) >= _ALL_MODEL_KEYS:
        # Beside a checkpoint, such a list shows a preset that is not used, and only what differs from it was set.
        elsewhere = any({**values, **typed}.get(key) is not None for key in command.model_keys)
        if elsewhere or stored["model"] not in list(PRESETS):
            preset = dict(flatten(model_defaults(str(stored["model"])), "model."))
            values = {key: value for key, value in values.items() if value != preset.get(key, ...)}
        if elsewhere:
            values.pop("model", None)
    return values


def _resolve(
    command: Command, words: Mapping[str, str], values: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The job's config, and its defaults by dotted key."""
    chosen = [entry for key, word in words.items() if key in groups() and (entry := _choose(key, word))]
    words = {key: word for key, word in words.items() if key not in groups()}
    known = _defaults(command.name, *chosen)
    added = [key for key, word in words.items() if word.startswith("+")] + list(values)
    _check_keys([*words, *values], known, [key for key in added if key.startswith(_OPEN)])

    config = _compose(command.name, [*chosen, *words.values()])
    if {"experiment.models", "experiment.size", "experiment.stop_rlne"} <= set(values):
        _drop_unlisted_cases(config, [*words, *values])
    for key, value in values.items():
        OmegaConf.update(config, key, value, merge=False, force_add=True)
    resolved = _plain(config, resolve=True, throw_on_missing=True)
    # A section that was given as a whole, as in data={...}, shows its keys only now.
    found = dict(flatten(resolved))
    _check_keys(found, known, [key for key in found if key.startswith(_OPEN)])
    refuse_unknown(resolved["mask"], (item.name for item in fields(MaskConfig)), prefix="mask.")
    for section in {key.partition(".")[0] for key in known if "." in key} & set(found):
        raise InputError(f"{section}={found[section]!r}: set its keys one by one, as {section}.KEY=VALUE")
    return resolved, known | {"mask.kind": None}


def _check_keys(keys: Collection[str], known: Mapping[str, Any], added: Collection[str]) -> None:
    sections = {key.rsplit(".", depth)[0] for key in known for depth in range(1, key.count(".") + 1)}
    for key in keys:
        if key.startswith("mask.") and key not in known and known["mask.kind"] is None:
            raise InputError(f"{key}: choose a mask first, with mask=KIND")
    # Hydra names an entry of a list by its place, as in loss.tail.0.
    lists = tuple(f"{key}." for key, value in known.items() if isinstance(value, list))
    named = [key for key in keys if key not in added and not key.startswith(lists)]
    refuse_unknown(named, [*known, *sections, *groups()])


def _drop_unlisted_cases(config: DictConfig, keys: Collection[str]) -> None:
    """A file that spells out the whole experiment also lists all of its cases."""
    listed = {key.split(".")[2] for key in keys if key.startswith("experiment.cases.")}
    if listed:
        config.experiment.cases = {name: case for name, case in config.experiment.cases.items() if name in listed}


def _take_model_overrides(command: Command, config: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
    """Find the overrides. Unless a preset is the model, they replace its values in `config`, which would be false."""
    values = dict(config["model"])
    name = values.pop("name")
    defaults = model_defaults(name)
    refuse_unknown(values, defaults, prefix="model.")
    named = {key.split(".")[1] for key in given if key.startswith("model.")}
    overrides = {key: value for key, value in values.items() if key in named or value != defaults[key]}
    if any(config.get(key) is not None for key in command.model_keys):
        config["model"] = dict(overrides)
    elif name not in PRESETS:
        config["model"] = {"name": name, **overrides}
    return overrides


@cache
def _defaults(name: str, *chosen: str) -> dict[str, Any]:
    return dict(flatten(_plain(_compose(name, list(chosen)))))


def _compose(name: str, overrides: list[str]) -> DictConfig:
    with initialize_config_module(conf.__name__, version_base="1.3"):
        return compose(name, overrides)


def _plain(config: DictConfig, **how: Any) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, **how))


def _choose(group: str, word: str) -> str | None:
    choice, entries = text_of(word) if "=" in word else None, groups()[group]
    if choice is None and group != "model":
        return f"{group}=none" if "none" in entries else None
    if choice not in entries:
        hint = {"model": "; a file goes in checkpoint=", "mask": "; a file goes in mask_file="}.get(group, "")
        raise InputError(f"{word}: must be one of {', '.join(entries)}{hint}")
    return f"{group}={choice}"
