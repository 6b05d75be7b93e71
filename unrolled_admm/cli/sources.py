"""What `input=` stands for, and what each scan's outputs are called."""

import os
from collections import Counter
from pathlib import Path

import numpy as np

from unrolled_admm.io import Listing, ReadOptions, Scan, find_scans, open_scan
from unrolled_admm.io.scan import scan_name
from unrolled_admm.mri.phantom import shepp_logan


def head_slice() -> np.ndarray:
    """The 256×256 magnitude MR slice among matplotlib's sample data, scaled to [0, 1]."""
    from matplotlib.cbook import get_sample_data

    with get_sample_data("s1045.ima.gz") as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return image / image.max()


BUILT_IN = {"phantom": shepp_logan, "head": head_slice}


def is_built_in(path: str | Path) -> bool:
    """A file or folder of that name takes precedence over the built-in image."""
    return str(path) in BUILT_IN and not os.path.lexists(path)


def list_sources(text: str) -> Listing:
    """The scans that `input=text` names."""
    return Listing([Path(text)], []) if is_built_in(text) else find_scans(text)


def open_source(path: Path, options: ReadOptions) -> Scan:
    """Open one entry of `list_sources`."""
    return Scan.from_image(BUILT_IN[str(path)](), str(path)) if is_built_in(path) else open_scan(path, options)


def output_names(paths: list[Path]) -> list[str]:
    """Each scan's stem. Scans that share one keep their extension; case is ignored, as some file systems do."""
    stems = [scan_name(path) for path in paths]
    uses = Counter(stem.casefold() for stem in stems)
    taken, names = set(uses), []
    for path, stem in zip(paths, stems, strict=True):
        name = stem
        if uses[stem.casefold()] > 1:
            name = path.name.replace(".", "_")
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
        names.append(name)
    return names
