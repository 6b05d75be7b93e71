"""The config entries that come from dataclasses and presets, so that each default is written once."""

from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from unrolled_admm import conf
from unrolled_admm.data.config import AcquisitionConfig, AugmentConfig
from unrolled_admm.io import ReadOptions
from unrolled_admm.models.presets import PRESETS, SHIPPED
from unrolled_admm.mri.sampling.masks import MASK_KINDS, MaskConfig
from unrolled_admm.training.config import LossConfig, OptimizerConfig


@cache
def groups() -> dict[str, list[str]]:
    """Register the entries with Hydra, and return the names in each config group."""
    store = ConfigStore.instance()
    acquisition = {key: value for key, value in _defaults(AcquisitionConfig).items() if key != "mask"}
    store.store("acquisition", {**acquisition, "read": _defaults(ReadOptions)})
    sections = {"augment": AugmentConfig, "loss": LossConfig, "optimizer": OptimizerConfig}
    store.store("training", {name: _defaults(section) for name, section in sections.items()})

    masks = {kind: {"kind": kind, **_defaults(MaskConfig, kind)} for kind in MASK_KINDS} | {"none": {"kind": None}}
    models = {name: {"name": name, **model_defaults(name)} for name in (*PRESETS, *SHIPPED)}
    found = {"model": list(models), "mask": sorted(masks)}
    for group, entries in (("model", models), ("mask", masks)):
        for name, node in entries.items():
            store.store(name, node, group)
    for file in sorted(Path(conf.__file__).parent.glob("*/*.yaml")):
        found.setdefault(file.parent.name, []).append(file.stem)
    return found


def model_defaults(name: object) -> dict[str, Any]:
    """A preset's values. Those of shipped weights are in their checkpoint, and are all None here."""
    return PRESETS[name].to_dict() if name in PRESETS else dict.fromkeys(PRESETS["classical"].to_dict())


def _defaults(config: Any, kind: str | None = None) -> dict[str, Any]:
    """The fields of a dataclass that have a default. A field's metadata may limit it to some `kinds`."""
    values = {
        item.name: item.default if item.default_factory is MISSING else item.default_factory()
        for item in fields(config)
        if kind in item.metadata.get("kinds", [kind])
    }
    return {name: value for name, value in values.items() if value is not MISSING}
