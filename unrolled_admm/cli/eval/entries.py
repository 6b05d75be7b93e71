"""The list of `compare=`: each model, its label, its own options and its folder."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from omegaconf import OmegaConf

from unrolled_admm.cli.eval.model import EvaluatedModel
from unrolled_admm.cli.eval.scaling import needs_scaling
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.options.config_files import escape
from unrolled_admm.cli.options.job import Job
from unrolled_admm.errors import InputError
from unrolled_admm.options import flatten, refuse_unknown

#: The command's keys that one model may have for itself. They change neither the data nor the scoring.
_OWN_KEYS = ("iterations", "converge", "adapt", "by_plane")
_LONGEST_FOLDER = 50  # characters


class Entry(NamedTuple):
    """One of the models. `config` holds the options with which it runs."""

    label: str
    model: EvaluatedModel
    config: dict[str, Any]


def read_entries(job: Job, settings: Settings) -> list[Entry]:
    """In the user's order. No model is loaded yet."""
    listed = job.config["compare"]
    if not isinstance(listed, list) or len(listed) < 2:
        raise InputError(f"compare={listed}: must list two or more models, as in compare=[classical,run/best.ckpt]")
    if settings.checkpoint is not None:
        raise InputError("checkpoint= and compare= both choose the model; put the checkpoint into the list")
    if job.config.get("experiment"):
        raise InputError("experiment= and compare= both choose the models; an experiment lists its experiment.models")
    items = [_as_keys(item) for item in listed]
    labels = [str(item.get("label", item["model"])) for item in items]
    for label, uses in Counter(labels).items():
        if uses > 1 or not label.strip():
            raise InputError(f"compare: each model needs a label of its own, not {label!r}; write {{model:M,label:L}}")
    places = zip(items, labels, _folder_names(labels), strict=True)
    return [_entry(item, label, settings.output / folder, job, settings) for item, label, folder in places]


@contextmanager
def naming(label: str) -> Iterator[None]:
    """An error in the block says which of the models it is about."""
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{label}: ")  # a file names itself
        raise InputError(f"compare: {label}: {cause}") from error


def _as_keys(item: Any) -> dict[str, Any]:
    keys = {str(key): value for key, value in item.items()} if isinstance(item, dict) else {"model": item}
    named = [key for key in keys if not key.startswith("model.")]
    refuse_unknown(named, ("model", "label", *_OWN_KEYS), what="key of one model in compare:")
    if type(keys.get("model")) not in (str, int) or keys["model"] == "":
        raise InputError(f"compare: {item!r} names no model; give a name, a file, or {{model:NAME,KEY:VALUE}}")
    return keys


def _entry(keys: dict[str, Any], label: str, folder: Path, job: Job, settings: Settings) -> Entry:
    text = str(keys["model"])
    source = text if text.isidentifier() else Path(os.path.expanduser(text))  # noqa: PTH111 (never raises)
    own = {key: keys[key] for key in _OWN_KEYS if key in keys}
    overrides = OmegaConf.create()
    if needs_scaling(text, settings.input):
        overrides.normalise = True
    typed = ((key.removeprefix("model."), value) for key, value in keys.items() if key.startswith("model."))
    for key, value in (*flatten(job.model_overrides), *typed):
        OmegaConf.update(overrides, key, escape(value))
    values = cast(dict[str, Any], OmegaConf.to_container(overrides, resolve=True))
    with naming(label):
        model = EvaluatedModel(source, values, replace(settings, output=folder, **own))
    # The list itself is left out, so that a resumed comparison may have more models, or fewer.
    changed = {"compare": True, "output": str(folder), "checkpoint": str(source) if isinstance(source, Path) else None}
    return Entry(label, model, job.config | own | changed)


def _folder_names(labels: list[str]) -> list[str]:
    """Names that any file system takes. Labels that would share one get a checksum, which no other label changes."""
    stems = (re.sub(r"\.(ckpt|ya?ml)$", "", label) for label in labels)
    names = [re.sub(r"[^\w-]+", "_", stem)[-_LONGEST_FOLDER:].strip("_-") or "model" for stem in stems]
    uses = Counter(name.casefold() for name in names)
    return [
        name if uses[name.casefold()] == 1 else f"{name}_{zlib.crc32(ascii(label).encode()):08x}"
        for name, label in zip(names, labels, strict=True)
    ]
