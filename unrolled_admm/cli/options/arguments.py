"""What the user said: the command line and its sweeps."""

import argparse
import os
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from unrolled_admm.errors import InputError


@dataclass(frozen=True)
class CommandLine:
    """The flags, and the `key=value` words as typed. Those for Hydra itself are kept apart.

    `document` and `folder` are for the ranks that train.py starts: which job of the file is theirs, and its output.
    """

    overrides: list[str]
    hydra: list[str]
    multirun: bool
    show_config: bool
    config_file: Path | None
    config_dir: Path | None
    plugins: list[str]
    document: int | None
    folder: str | None

    def flags(self, document: int) -> list[str]:
        """Those that one job needs to run again."""
        flags = [f"--plugin={source}" for source in self.plugins]
        flags += [f"--config-dir={self.config_dir}"] if self.config_dir else []
        return flags + (
            [f"--config={self.config_file.absolute()}", f"--document={document}"] if self.config_file else []
        )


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
    parser.add_argument("--config-dir", "--config-path", "-cd", "-cp", type=Path)
    parser.add_argument("--plugin", action="append", default=[])
    parser.add_argument("--document", type=int)
    parser.add_argument("--folder")
    flags = parser.parse_intermixed_args(argv)

    if flags.config_dir is not None and not os.path.isdir(flags.config_dir):  # noqa: PTH112 (never raises)
        raise InputError(f"--config-dir {flags.config_dir}: no such folder")
    file = None
    if flags.config is not None:
        file = Path(flags.config_dir or "", flags.config)
        if not _exists(str(file)) and file.suffix not in (".yaml", ".yml"):
            file = Path(f"{file}.yaml")
    for word in flags.overrides:
        if "=" not in word and not word.startswith("~"):
            raise InputError(f"{word}: options take the form key=value, with quotes around spaces; see --help")
    return CommandLine(
        [word for word in flags.overrides if not is_for_hydra(key_of(word))],
        [word for word in flags.overrides if is_for_hydra(key_of(word))],
        flags.multirun,
        flags.cfg is not None,
        file,
        flags.config_dir,
        flags.plugin,
        flags.document,
        flags.folder,
    )


def is_for_hydra(key: str) -> bool:
    return key.startswith(("hydra.", "hydra/"))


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


def parsed(word: str) -> Override:
    """An override in Hydra's grammar."""
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        raise InputError(f"{word}: cannot be read; put text with special characters in '\"both quotes\"'") from error


def expand(overrides: list[str], paths: Collection[str], names: Collection[str], *, multirun: bool) -> list[list[str]]:
    """The overrides of each job: every combination of the swept values."""
    choices = []
    for word in overrides:
        key, text = key_of(word), word.partition("=")[2]
        if key not in (*paths, *names):
            choices.append(_sweep(word, multirun))
        elif multirun and key != "output" and "," in text and text_of(word) == text and not _is_one_path(text):
            choices.append([f"{key}={part}" for part in text.split(",")])
        else:
            choices.append([word])
    return [list(job) for job in product(*choices)]


def _sweep(word: str, multirun: bool) -> list[str]:
    override = parsed(word)
    if not override.is_sweep_override():
        return [word]
    if not multirun:
        raise InputError(f"{word}: several values need --multirun; a list is written [a,b]")
    if not (override.is_choice_sweep() or override.is_range_sweep()) or "glob(" in word:
        raise InputError(
            f"{word}: only lists of values and range(...) can be swept; hydra/sweeper=optuna takes intervals"
        )
    if not (words := [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]):
        raise InputError(f"{word}: has no values")
    return words


def _is_one_path(text: str) -> bool:
    """A comma separates paths, unless it is part of one that exists, or of `${oc.env:NAME,default}`."""
    return _exists(text) or any(part.count("${") > part.count("}") for part in text.split(","))


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (unlike Path's, these never raise)
