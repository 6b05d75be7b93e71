"""How long a run lasts and when it validates, in steps.

One of Lightning's epochs lasts here from one validation to the next, so that each checkpoint lies between two. The
keys that count passes over the data are therefore translated.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from unrolled_admm.errors import InputError

DEFAULT_STEPS = 2000
#: The keys of the Trainer that `Limits` stands in for.
KEYS = (
    *("max_steps", "min_steps", "max_epochs", "min_epochs", "validate_every"),
    *("limit_train_batches", "overfit_batches", "val_check_interval", "check_val_every_n_epoch"),
)


class Limits(NamedTuple):
    """`most` is −1 for no limit. With `overfit_batches`, that many batches are `repeated`."""

    most: int
    fewest: int | None
    between_validations: int
    repeated: int | None


def find_limits(keys: Mapping[str, Any], batches: int) -> Limits:
    """For a rank that gets this many `batches` in one pass over the data."""
    repeated = _share("overfit_batches", keys, batches) if keys.get("overfit_batches") else None
    batches = repeated or _share("limit_train_batches", keys, batches)
    accumulated = keys.get("accumulate_grad_batches", 1)
    epoch = math.ceil(batches / accumulated)
    interval = epoch * keys.get("check_val_every_n_epoch", 1)
    if "val_check_interval" in keys:
        wanted = keys["val_check_interval"]
        interval = math.ceil(
            (wanted if isinstance(wanted, int) else _share("val_check_interval", keys, batches)) / accumulated
        )
    limits = [count for count in (keys.get("max_steps", -1), epoch * keys.get("max_epochs", -1)) if count > 0]
    endless = {"max_steps", "max_epochs", "max_time"} & set(keys)
    fewest = max(keys.get("min_steps", 0), epoch * keys.get("min_epochs", 0))
    most = min(limits, default=-1 if endless else max(DEFAULT_STEPS, fewest))
    return Limits(most, fewest or None, keys.get("validate_every", interval), repeated)


def _share(name: str, keys: Mapping[str, Any], batches: int) -> int:
    """As in Lightning, a whole number counts batches, and a fraction is a share of them."""
    wanted = keys.get(name, 1.0)
    if wanted > 1 or isinstance(wanted, int):
        return min(int(wanted), batches)
    if int(wanted * batches) < 1:
        raise InputError(f"trainer.{name}={wanted}: is less than one of the {batches} batches")
    return int(wanted * batches)
