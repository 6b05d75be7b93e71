"""metrics.json."""

import json
import math
from pathlib import Path
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.io import atomic_path
from unrolled_admm.io.failures import reading

FORMAT_VERSION = 1


class Encoded(str):
    """A value as JSON text. The file is written after every scan, and encoding them all again would be slow."""

    @classmethod
    def of(cls, value: Any) -> "Encoded":
        """Strict JSON, in which a number that is not finite is null. A dict may hold values that are encoded."""
        if isinstance(value, Encoded):
            return value
        if isinstance(value, dict) and value:
            lines = ",\n".join(f"{json.dumps(str(key))}: {cls.of(item)}" for key, item in value.items())
            return cls("{\n  " + lines.replace("\n", "\n  ") + "\n}")
        return cls(json.dumps(_finite(value), indent=2, allow_nan=False))


def write_results(path: Path, results: dict[str, Any]) -> None:
    """Replace the file in one step."""
    text = Encoded.of({"format_version": FORMAT_VERSION, **results})
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_results(path: Path) -> dict[str, Any]:
    """What `write_results` wrote."""
    with reading(path):
        results = json.loads(path.read_bytes())
    if not isinstance(results, dict) or results.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path}: is not a metrics.json of format version {FORMAT_VERSION}")
    return results


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
