"""Writes that leave either the whole file or no change."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from unrolled_admm.errors import InputError


class DiskFullError(InputError):
    """There is no room for a file, so the work that would follow it is pointless."""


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
    except Exception as error:
        # PyTorch and others raise their own errors while they clean up after a failed write.
        cause = error if isinstance(error, InputError) else _system_error(error)
        if not isinstance(cause, OSError):
            raise
        raise write_error(path, cause) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_error(path: object, error: OSError) -> InputError:
    """One line on why `path` cannot be written."""
    kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else InputError
    return kind(f"{path}: cannot be written ({os.strerror(error.errno) if error.errno else error})")


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Build an HDF5 file in memory, and then write it. HDF5 crashes the process if one of its own writes fails."""
    with h5py.File(path, "w", driver="core", backing_store=False) as file:
        yield file
        file.flush()
        path.write_bytes(file.id.get_file_image())


def refuse_overwrite(outputs: Iterable[str | Path], inputs: Iterable[str | Path]) -> None:
    """Raise InputError if an output is one of the inputs, under any name or link."""
    protected = {_identity(path) for path in inputs} - {None}
    for output in outputs:
        if _identity(output) in protected:
            raise InputError(f"{output}: is an input and will not be overwritten; choose another output folder")


def _system_error(error: BaseException | None) -> OSError | None:
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return error


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        # Resolving first sees through `missing/..`, which exists once the output's folders have been made.
        status = Path(os.path.realpath(path)).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
