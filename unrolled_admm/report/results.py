"""metrics.json."""

import json
import math
from pathlib import Path
from typing import Any

from unrolled_admm.io import atomic_path

FORMAT_VERSION = 1


def write_results(path: Path, results: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    text = json.dumps(_finite({"format_version": FORMAT_VERSION, **results}), indent=2, allow_nan=False)
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
