"""What the user said: the command line, its sweeps, and a config file."""

import argparse
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled_admm.errors import InputError
from unrolled_admm.io.text import read_text

#: In a file, these keys choose their group's entry, so that what --cfg prints can be read back.
CHOOSING_KEYS = {"model.name": "model", "mask.kind": "mask", "experiment.name": "experiment"}


@dataclass(frozen=True)
class CommandLine:
    """The flags, and the `key=value` words as typed."""

    overrides: list[str]
    multirun: bool
    show_config: bool
    config_file: Path | None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def parse(argv: list[str]) -> CommandLine:
    """Split flags from overrides. Hydra's flags for a config file work too."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config", "--config-name", "-cn")
    parser.add_argument("--config-dir", "--config-path", "-cd", "-cp")
    flags = parser.parse_intermixed_args(argv)

    file = None
    if flags.config is not None:
        file = Path(flags.config_dir or "", flags.config)
        if not os.path.exists(file) and file.suffix not in (".yaml", ".yml"):  # noqa: PTH110 (never raises)
            file = Path(f"{file}.yaml")
    elif flags.config_dir is not None:
        raise InputError("--config-dir needs --config-name; or give the file as --config FILE")

    overrides = []
    for word in flags.overrides:
        if "=" not in word and not word.startswith("~"):
            raise InputError(f"{word}: options take the form key=value, with quotes around spaces; see --help")
        if key_of(word).startswith(("hydra.", "hydra/")):
            print(f"note: {word} has no effect: jobs run in turn, and write only under output=", file=sys.stderr)
        else:
            overrides.append(word)
    return CommandLine(overrides, flags.multirun, flags.cfg is not None, file)


def key_of(word: str) -> str:
    """The key of an override, without Hydra's prefixes for adding and deleting."""
    return word.partition("=")[0].lstrip("+~")


def text_of(word: str) -> str | None:
    """The value of an override of a path or name. Quotes meant for Hydra are dropped, and `null` is None."""
    text = word.partition("=")[2]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and not _exists(text):
        return text[1:-1]
    if not text:
        raise InputError(f"{word}: needs a value")
    return None if text == "null" else text


def expand(overrides: list[str], paths: Collection[str], names: Collection[str], *, multirun: bool) -> list[list[str]]:
    """The overrides of each job: every combination of the swept values."""
    choices = []
    for word in overrides:
        key, text = key_of(word), word.partition("=")[2]
        if key not in (*paths, *names):
            choices.append(_sweep(word, multirun))
        elif multirun and key != "output" and text_of(word) == text and not _exists(text):
            # A comma separates paths unless it is part of one that exists.
            choices.append([f"{key}={part}" for part in text.split(",")])
        else:
            choices.append([word])
    return [list(job) for job in product(*choices)]


def read_config_file(path: Path, groups: Collection[str]) -> dict[str, Any]:
    """A YAML file's values by dotted key. A group's name is the key of the entry chosen from it."""
    try:
        text = read_text(path)
        if not isinstance(yaml.safe_load(text), dict | None):
            raise InputError(f"{path}: must hold options as `key: value` lines")
        tree = OmegaConf.to_container(OmegaConf.create(text))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1} " if error.problem_mark else ""
        hint = "; put Windows paths in single quotes" if "double-quoted" in (error.context or "") else ""
        raise InputError(f"{path}: {line}is not valid YAML ({error.problem}){hint}") from error
    except (yaml.YAMLError, OmegaConfBaseException, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: is not valid YAML ({str(error).splitlines()[0]})") from error
    assert isinstance(tree, dict)

    values: dict[str, Any] = {}
    defaults = tree.pop("defaults", None) or []
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            values |= {str(group).removeprefix("override ").strip("/"): choice for group, choice in entry.items()}
        elif str(entry).strip("/") not in ("_self_", "eval", "train"):
            raise InputError(f"{path}: defaults can only choose from {', '.join(groups)}, not include {entry!r}")
    return values | {CHOOSING_KEYS.get(key, key): value for key, value in flatten(tree)}


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested dicts, with dotted keys."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _sweep(word: str, multirun: bool) -> list[str]:
    try:
        override = OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        raise InputError(f"{word}: cannot be read; put text with special characters in '\"both quotes\"'") from error
    if not override.is_sweep_override():
        return [word]
    if not multirun:
        raise InputError(f"{word}: several values need --multirun; a list is written [a,b]")
    if not override.is_discrete_sweep():
        raise InputError(f"{word}: only lists of values and range(...) can be swept")
    words = [job[0] for batch in BasicSweeper.split_arguments([override], None) for job in batch]
    if not words:
        raise InputError(f"{word}: has no values")
    return words


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (unlike Path's, these never raise)
