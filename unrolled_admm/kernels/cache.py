"""Numba's cache of compiled loops, made safe against damaged files, a full disk and other processes."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class CheckedCache(FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is kept only in memory."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise nearly anything
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


class _CheckedFiles(IndexDataCacheFile):
    """Stores machine code with its checksum, and with the signature and the source that it was compiled for.

    Numba keeps those two only in the index, which it writes first. After a failed write, or two writes at once, the
    index can point to other code.
    """

    def save(self, key: Any, data: Any) -> None:
        contents = self._dump((key, self._source_stamp, data))
        super().save(key, (zlib.crc32(contents), contents))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        if stored is None or zlib.crc32(stored[1]) != stored[0]:
            return None
        stored_key, stamp, data = pickle.loads(stored[1])
        return data if (stored_key, stamp) == (key, self._source_stamp) else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}
