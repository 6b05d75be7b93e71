"""`${...}` in a path on the command line. It may also be part of a file's name."""

import os
import re
from collections.abc import Collection

from omegaconf import OmegaConf

from unrolled_admm.cli.options.config_files import escape
from unrolled_admm.options import refuse_unknown

_FORM = re.compile(r"(\\?)\$\{([\w.]+)(:(?:[^{}]|\$\{[^{}]*\})*)?\}")


def for_omegaconf(path: str, keys: Collection[str]) -> str:
    """Only `${KEY}` for one of the `keys` and `${RESOLVER:...}` are to be replaced, and nothing in a path that exists.

    A backslash before them keeps them as they are.
    """
    if os.path.lexists(path):
        return escape(path)
    pieces, done = [], 0
    for match in _FORM.finditer(path):
        kept, name, arguments = match.groups()
        section = f"{name.partition('.')[0]}."
        if OmegaConf.has_resolver(name) if arguments else name in keys:
            pieces += [escape(path[done : match.start()]), escape(match[0][1:]) if kept else match[0]]
            done = match.end()
        elif "." in name and not (kept or arguments) and any(key.startswith(section) for key in keys):
            refuse_unknown([name], keys, what=f"key in {path}:")
    return "".join([*pieces, escape(path[done:])])
