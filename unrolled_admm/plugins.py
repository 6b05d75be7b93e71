"""Users' own models, weight models, losses and masks: their registries, and how their modules are imported.

A module is imported only if the user names it or has installed it. A checkpoint or a config file holds just a name.
"""

import inspect
import re
import sys
import traceback
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata, util
from pathlib import Path
from typing import Any, TypeVar

from unrolled_admm.errors import InputError
from unrolled_admm.options import refuse_unknown

ENTRY_POINTS = "unrolled_admm.plugins"

Part = TypeVar("Part", bound=Callable[..., Any])


class Registry(dict[str, Any]):
    """The users' parts of one kind, by name. The names in `reserved` are the package's own."""

    def __init__(self, what: str, reserved: Collection[str]) -> None:
        super().__init__()
        self.what, self.reserved = what, reserved

    def decorator(self, name: str, check: Callable[[Any], None] = lambda part: None) -> Callable[[Part], Part]:
        """Registers what it decorates. A part may be registered again, as when a notebook's cell is run twice."""
        if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
            raise InputError(f"a {self.what} needs a name of small letters, digits and _, not {name!r}")
        if name in self.reserved:
            raise InputError(f"{name!r} is taken by the package; give the {self.what} another name")

        def register(part: Part) -> Part:
            if not callable(part):
                raise InputError(f"the {self.what} {name!r} must be a function or a class, not {type(part).__name__}")
            check(part)
            if _title(self.setdefault(name, part)) != _title(part):
                raise InputError(f"the {self.what} {name!r} is both {_title(self[name])} and {_title(part)}")
            self[name] = part
            return part

        return register

    def has(self, name: str) -> bool:
        """Whether a part has this name, also in an installed plug-in."""
        if name not in self:
            load_installed()
        return name in self

    def find(self, name: str) -> Any:
        """The part with this name."""
        if not self.has(name):
            raise InputError(
                f"there is no {self.what} {name!r}, only {', '.join([*self.reserved, *self])}; "
                "for your own, give its file with --plugin, or import it in Python"
            )
        return self[name]


def is_storable(value: Any) -> bool:
    """Whether a checkpoint and a config file can hold this: numbers, text, null, and lists and dicts of them."""
    if type(value) is dict:
        return all(type(key) is str and is_storable(each) for key, each in value.items())
    if type(value) in (list, tuple):
        return all(map(is_storable, value))
    return type(value) in (bool, int, float, str, type(None))


def option_defaults(part: Callable[..., Any], *, skip: int) -> dict[str, Any]:
    """The plain defaults of a part's arguments after the first `skip`."""
    own = list(inspect.signature(part).parameters.values())[skip:]
    return {each.name: each.default for each in own if isinstance(each.default, bool | int | float | str | None)}


def check_options(part: Callable[..., Any], options: Mapping[str, Any], *, skip: int, prefix: str) -> None:
    """Refuse keyword arguments that the part cannot be called with, after the `skip` that the package gives."""
    signature = inspect.signature(part)
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        refuse_unknown(options, list(signature.parameters)[skip:], prefix=prefix)
    try:
        signature.bind(*[None] * skip, **options)
    except TypeError as error:
        wanted = f"must take {skip} arguments, and then" if skip else "takes its arguments from"
        raise InputError(f"{_title(part)} {wanted} {prefix}*: {error}") from error


def load_plugin(source: str) -> None:
    """Import a Python file, or else a module of that name."""
    path = Path(source).expanduser()
    if not path.is_file() and not re.fullmatch(r"\w+(\.\w+)*(?<!\.py)", source):
        raise InputError(f"--plugin {source}: no such file")
    with _importing(f"--plugin {source}"):
        if path.is_file():
            _import_file(path.resolve())
        else:
            import_module(source)


@cache
def load_installed() -> None:
    """Import the modules that installed packages list under ENTRY_POINTS."""
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        with _importing(f"the installed plug-in {entry.value}"):
            entry.load()


def _import_file(path: Path) -> None:
    name = f"unrolled_admm_plugin_{zlib.crc32(bytes(path)):08x}"  # its own name may be that of another module
    if name in sys.modules:
        return
    spec = util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise InputError("is not a Python file")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules beside it
    sys.modules[name] = util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[name])
    except BaseException:
        del sys.modules[name]
        raise


@contextmanager
def _importing(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        place = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{what}: {cause}{place}") from error


def _title(part: Any) -> str:
    return getattr(part, "__qualname__", type(part).__qualname__)
