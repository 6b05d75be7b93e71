"""A result that is made, and written, a few planes at a time."""

import io
import math
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from unrolled_admm.io.atomic import write_error

IN_MEMORY = 2**24  # bytes


class Spool:
    """An image of this `shape`, stored in a file. Several threads may use it."""

    def __init__(self, shape: tuple[int, ...], dtype: type, file: IO[bytes], folder: Path) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._file, self._folder, self._lock = file, folder, threading.Lock()
        self._plane_bytes = math.prod(shape[-2:]) * self.dtype.itemsize

    def put(self, first: int, planes: np.ndarray) -> None:
        """Store planes (n, h, w), from the one with the number `first` on."""
        try:
            with self._lock:
                self._file.seek(first * self._plane_bytes)
                self._file.write(planes.astype(self.dtype, copy=False).tobytes())
                self._file.flush()
        except OSError as error:
            raise write_error(self._folder, error) from error

    def __iter__(self) -> Iterator[np.ndarray]:
        """The planes, in C order."""
        for index in range(math.prod(self.shape[:-2])):
            with self._lock:
                self._file.seek(index * self._plane_bytes)
                stored = self._file.read(self._plane_bytes)
            yield np.frombuffer(stored, self.dtype).reshape(self.shape[-2:])


@contextmanager
def spooled(shape: tuple[int, ...], dtype: type, folder: Path) -> Iterator[Spool]:
    """A small image stays in memory. A large one is in a nameless file near `folder`, which need not exist yet."""
    near = next(each for each in (folder, *folder.absolute().parents) if each.is_dir())
    is_small = math.prod(shape) * np.dtype(dtype).itemsize <= IN_MEMORY
    try:
        file: IO[bytes] = io.BytesIO() if is_small else tempfile.TemporaryFile(dir=near, prefix=".partial-")  # noqa: SIM115
    except OSError as error:
        raise write_error(folder, error) from error
    try:
        yield Spool(shape, dtype, file, folder)
    finally:
        with suppress(OSError):  # after a failed write, closing tries it again
            file.close()
