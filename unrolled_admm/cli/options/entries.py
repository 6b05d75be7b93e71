"""The config that Hydra composes from a command's defaults and the entries that were chosen of its groups."""

from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled_admm import conf
from unrolled_admm.cli.options.arguments import text_of
from unrolled_admm.cli.options.config_files import escape
from unrolled_admm.cli.options.defaults import groups, parts
from unrolled_admm.errors import InputError

#: The groups whose entry is named by the key `kind`, and is `none` by default.
SAMPLINGS = ("mask", "trajectory")


@dataclass(frozen=True)
class Entries:
    """The groups of the command `name`, with those in the user's `folder`."""

    name: str
    folder: Path | None = None

    @property
    def own_groups(self) -> list[str]:
        """The groups in the command's list of defaults."""
        return [*SAMPLINGS, "model", "experiment" if self.name == "eval" else "recipe"]

    def is_choice(self, key: str, value: object) -> bool:
        """Whether `key=value` chooses an entry. Any folder of the user's may hold YAML files, so few are groups."""
        if key in self.own_groups:
            return True
        is_entry = self.folder is not None and value in groups(self.folder).get(key, [])
        return is_entry and isinstance(self.tree().get(key, {}), dict)

    def choice(self, group: str, word: str) -> str | None:
        """The word that Hydra needs for it, if any. `~group` and `group=null` choose nothing."""
        name, names = None if word.startswith("~") else text_of(word), groups(self.folder).get(group, [])
        if name is None and group != "model":
            return f"{group}=none" if group in SAMPLINGS else None
        if name not in names:
            hints = {
                "model": "; a file goes in checkpoint=",
                "mask": "; a file goes in mask_file=, code in --plugin, and spokes or spirals in trajectory=",
                "trajectory": "; a file goes in trajectory_file=",
            }
            raise InputError(f"{word}: must be one of {', '.join(names)}{hints.get(group, '')}")
        return f"{'' if group in self.own_groups else '+'}{group}={_quoted(str(name))}"

    def tree(self, *choices: str) -> dict[str, Any]:
        """The values under these choices, not yet resolved."""
        stamps = [(file, file.stat().st_mtime_ns) for file in self.folder.glob("*/*.yaml")] if self.folder else []
        return deepcopy(_tree(self, choices, parts(), tuple(stamps)))

    def compose(self, words: list[str], *, for_hydra: bool = False) -> DictConfig:
        """With `for_hydra`, it holds Hydra's own settings too."""
        groups()  # Hydra learns of the entries that are not files
        if self.folder:
            words = [*words, f"hydra.searchpath=[{_quoted(escape(f'file://{self.folder.resolve()}'))}]"]
        try:
            with initialize_config_module(conf.__name__, job_name=self.name, version_base="1.3"):
                return compose(self.name, words, return_hydra_config=for_hydra)
        except MissingConfigException as error:
            known = f", only {', '.join(error.options)}" if error.options else ""
            raise InputError(f"there is no config {error.missing_cfg_file}{known}") from error
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
            raise InputError(f"{' '.join(words)}: cannot be composed: {' '.join(str(error).split())}") from error


@lru_cache(maxsize=64)
def _tree(entries: Entries, choices: tuple[str, ...], *sources: object) -> Any:
    return OmegaConf.to_container(entries.compose(list(choices)))


def _quoted(text: str) -> str:
    return text if text.isascii() and text.isidentifier() else QuotedString(text, Quote.single).with_quotes()
