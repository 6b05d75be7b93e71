"""What the user said: the command line and its sweeps."""

import argparse
import os
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NoReturn

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from unrolled_admm.errors import InputError
from unrolled_admm.report.terminal import say


@dataclass(frozen=True)
class CommandLine:
    """The flags, and the `key=value` words as typed."""

    overrides: list[str]
    multirun: bool
    show_config: bool
    config_file: Path | None
    document: int | None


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
    parser.add_argument("--document", type=int)  # which job of the file; for the ranks that train.py starts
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
            say(f"note: {word} has no effect: jobs run in turn, and write only under output=", error=True)
        else:
            overrides.append(word)
    return CommandLine(overrides, flags.multirun, flags.cfg is not None, file, flags.document)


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
