"""A command, and one run of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

#: Keys whose values are taken as typed. A command adds its own paths.
PATH_KEYS = ("output", "mask_file", "maps_file")
NAME_KEYS = ("mask_variable", "maps_variable", "read.variable")


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        config: Resolved, and made of plain dicts and lists. `output` is always set, to this job's own folder.
            Where a file or an experiment gives the model, `model` holds only the overrides.
        changed: The dotted keys that were typed, or whose values are not their defaults.
        model_overrides: The `model.*` values that the user or a recipe set, for `load_model(name, **overrides)`.
        words: The command line that runs this job alone.
    """

    config: dict[str, Any]
    changed: frozenset[str]
    model_overrides: dict[str, Any]
    words: tuple[str, ...] = ()


@dataclass(frozen=True)
class Command:
    """What the start-up needs to know of a command.

    Attributes:
        name: Its primary config is conf/<name>.yaml.
        run: Does one job. It returns the exit status (None for 0) or raises InputError.
        help: The page that `--help` prints.
        paths: Its dotted keys that hold paths, besides PATH_KEYS.
        implied: From what the user set, further `key=value` arguments, which the user's own take precedence over.
        model_keys: Its keys that choose the model in place of `model=`.
        ranks_write: Under torchrun or srun every rank writes to the output folder, and not only the first.
    """

    name: str
    run: Callable[[Job], int | None]
    help: str
    paths: tuple[str, ...] = ()
    implied: Callable[[Mapping[str, Any]], Sequence[str]] = lambda given: ()
    model_keys: tuple[str, ...] = ()
    ranks_write: bool = False

    @property
    def path_keys(self) -> tuple[str, ...]:
        """Every key that holds a path."""
        return (*PATH_KEYS, *self.paths)
