"""Turn whatever a parser raises on a damaged file into one line that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from unrolled_admm.errors import InputError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for errors in the block. Parsers raise nearly every built-in type on damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file or folder") from error
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: cannot be read; it may be truncated or damaged ({cause})") from error


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """Import an optional library, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{path}: this format needs {module}: pip install 'unrolled-admm[{extra}]'") from error
