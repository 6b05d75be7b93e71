"""The config entries that come from dataclasses, presets and plug-ins, so that each default is written once."""

import os
from dataclasses import MISSING, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from unrolled_admm import conf
from unrolled_admm.data.config import AcquisitionConfig, AugmentConfig, DataConfig
from unrolled_admm.io import ReadOptions
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.presets import PRESETS, SHIPPED
from unrolled_admm.models.registry import MODELS
from unrolled_admm.mri.sampling.masks import MASK_ARGUMENTS, MASK_KINDS, MASKS, MaskConfig
from unrolled_admm.mri.sampling.trajectories import TRAJECTORY_KINDS, TrajectoryConfig
from unrolled_admm.plugins import option_defaults
from unrolled_admm.training.config import LOSSES, LossConfig, OptimizerConfig

#: The package's own config files.
PACKAGE_FOLDER = Path(conf.__file__).parent


def groups(folder: Path | None = None) -> dict[str, list[str]]:
    """The names in each config group: the package's, the plug-ins' and those in the user's `folder`."""
    found = {group: list(names) for group, names in _registered(parts()).items()}
    for root in (PACKAGE_FOLDER, *([folder] if folder else [])):
        for file in sorted(root.glob("*/*.yaml")):
            if file.stem not in found.setdefault(file.parent.name, []) and os.path.isfile(file):  # noqa: PTH113
                found[file.parent.name].append(file.stem)
    return found


def parts() -> tuple[Any, ...]:
    """The plug-ins and the presets that the entries depend on."""
    return tuple(MASKS.items()), tuple(LOSSES), tuple(MODELS.items()), repr(PRESETS)


def model_names() -> list[str]:
    """The presets, the shipped weights and the plug-ins' models."""
    return [*PRESETS, *SHIPPED, *MODELS]


def model_defaults(name: object) -> dict[str, Any]:
    """A preset's values, or a plug-in's options. Those of shipped weights are in their file, and None here."""
    if name in MODELS:
        return {"options": option_defaults(MODELS[str(name)], skip=0)}
    return PRESETS[name].to_dict() if name in PRESETS else dict.fromkeys(PRESETS["classical"].to_dict())


@lru_cache(maxsize=1)
def _registered(plugged_in: tuple[Any, ...]) -> dict[str, list[str]]:
    """Hand the entries to Hydra."""
    store = ConfigStore.instance()
    own_masks, own_losses, *_ = plugged_in
    acquisition = {
        key: value for key, value in _defaults(AcquisitionConfig).items() if key not in ("mask", "trajectory")
    }
    store.store("acquisition", {**acquisition, "read": _defaults(ReadOptions)})
    sections = {"data": DataConfig, "augment": AugmentConfig, "loss": LossConfig, "optimizer": OptimizerConfig}
    training = {name: _defaults(section) for name, section in sections.items()}
    training["loss"] |= dict.fromkeys(own_losses, 0.0)
    store.store("training", training)

    masks = {kind: {"kind": kind, **_defaults(MaskConfig, kind)} for kind in MASK_KINDS} | {"none": {"kind": None}}
    for kind, draw in own_masks:
        masks[kind] = {
            "kind": kind,
            **_defaults(MaskConfig, kind),
            "options": option_defaults(draw, skip=MASK_ARGUMENTS),
        }
    models = {name: {"name": name, **model_defaults(name)} for name in model_names()}
    paths = {kind: {"kind": kind, **_defaults(TrajectoryConfig)} for kind in TRAJECTORY_KINDS} | {
        "none": {"kind": None}
    }
    store.store("all_keys", {"name": None, **ModelConfig().to_dict()}, "model")  # the files of the presets start here
    for group, entries in (("model", models), ("mask", masks), ("trajectory", paths)):
        for name, node in entries.items():
            if not (PACKAGE_FOLDER / group / f"{name}.yaml").is_file():
                store.store(name, node, group)
    return {"model": list(models), "mask": sorted(masks), "trajectory": sorted(paths)}


def _defaults(config: Any, kind: str | None = None) -> dict[str, Any]:
    """The fields of a dataclass that have a default. A field's metadata may limit it to some `kinds`."""
    values = {
        item.name: item.default if item.default_factory is MISSING else item.default_factory()
        for item in fields(config)
        if kind in item.metadata.get("kinds", [kind])
    }
    return {name: value for name, value in values.items() if value is not MISSING}
