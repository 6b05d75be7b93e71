"""The train command's options, checked before anything is read or written."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.options import check_flag, check_number

_COUNTS = {
    "data.batch_size": 1,
    "data.workers": 0,
    "data.cache_mib": 0,
    "data.val_slices": 1,
    "trainer.max_steps": 1,
    "trainer.validate_every": 1,
    "trainer.devices": 1,
    "trainer.num_nodes": 1,
    "trainer.accumulate_grad_batches": 1,
}
_OPTIONAL = ("data.val_slices", "trainer.max_steps")
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_SMALLEST_CROP = 8


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the values that no dataclass checks."""
    for key, least in _COUNTS.items():
        group, name = key.split(".")
        check_number(key, options[group][name], at_least=least, whole=True, optional=key in _OPTIONAL)
    data, trainer = options["data"], options["trainer"]
    check_number("trainer.gradient_clip_val", trainer["gradient_clip_val"], at_least=0, optional=True)
    check_flag("trainer.activation_checkpointing", trainer["activation_checkpointing"])
    for key in ("resume", "real"):
        check_flag(key, options[key])
    time = trainer["max_time"]
    if time is not None and not (re.fullmatch(r"\d+:\d+:\d+:\d+", str(time)) and str(time).strip("0:")):
        raise InputError(f"trainer.max_time={time}: must be DD:HH:MM:SS, such as 00:00:10:00 for ten minutes")
    if trainer["precision"] not in _PRECISIONS:
        raise InputError(f"trainer.precision={trainer['precision']}: must be one of {', '.join(_PRECISIONS)}")
    for name in ("crops", "mask_kinds", "mask_files"):
        if not isinstance(data[name], list):
            raise InputError(f"data.{name}={data[name]}: must be a list, in square brackets")
    for crop in data["crops"]:
        if not isinstance(crop, list) or len(crop) != 2:
            raise InputError(f"data.crops={data['crops']}: must be [[height,width],...]")
        for side in crop:
            check_number("a side in data.crops", side, at_least=_SMALLEST_CROP, whole=True)


def mask_variants(options: Mapping[str, Any]) -> list[AcquisitionConfig]:
    """The acquisition under each mask that the run draws from."""
    data, base = options["data"], AcquisitionConfig.from_options(options)
    if data["mask_kinds"] and not base.mask:
        raise InputError("data.mask_kinds takes its settings from mask.*: give mask=KIND too")
    variants = [replace(base, mask=None, mask_file=str(file)) for file in data["mask_files"]]
    if base.mask:
        variants += [
            replace(base, mask=replace(base.mask, kind=kind)) for kind in data["mask_kinds"] or [base.mask.kind]
        ]
    elif base.mask_file:
        variants.append(base)
    if not variants:
        raise InputError("training needs a mask: give mask=KIND or mask_file=FILE")
    return variants
