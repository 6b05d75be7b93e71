"""Text files as any editor saves them."""

import codecs
from pathlib import Path

from unrolled_admm.errors import InputError
from unrolled_admm.io.failures import reading

MAX_BYTES = 2**26
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, *, errors: str = "strict") -> str:
    """Decode UTF-8, -16 or -32, with or without a byte-order mark, and return it with `\\n` line ends.

    A legacy code page cannot be told from the bytes, so it is refused, unless `errors="replace"` says that
    only the ASCII part matters.
    """
    path = Path(path)
    with reading(path), path.open("rb") as file:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: too large for a text file (over {MAX_BYTES >> 20} MiB)")
        data = file.read(MAX_BYTES)
    try:
        return decode(data, errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not valid {error.encoding.upper()}; save it as UTF-8") from error


def decode(data: bytes, errors: str = "strict") -> str:
    """The decoding step of `read_text`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows by the zero byte of its first, ASCII, character.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(b"\0"), "utf-8-sig")
    return data.decode(encoding, errors).replace("\r\n", "\n").replace("\r", "\n")
