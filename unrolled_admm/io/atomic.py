"""Writes that leave either the whole file or no change."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unrolled_admm.errors import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path beside `path` to write to, and rename it to `path` if the block succeeds.

    The temporary name keeps the extension, from which libraries choose the format. Missing folders are made.
    """
    path = Path(path)
    extension = "".join(path.suffixes[-2:]) if path.suffix == ".gz" else path.suffix
    temporary = path.with_name(f".partial-{secrets.token_hex(6)}{extension}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise InputError(f"{path}: cannot be written ({cause})") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def refuse_overwrite(outputs: Iterable[str | Path], inputs: Iterable[str | Path]) -> None:
    """Raise InputError if an output is one of the inputs, under any name or link."""
    protected = {_identity(path) for path in inputs} - {None}
    for output in outputs:
        if _identity(output) in protected:
            raise InputError(f"{output}: is an input and will not be overwritten; choose another output folder")


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        # Resolving first sees through `missing/..`, which exists once the output's folders have been made.
        status = Path(os.path.realpath(path)).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
