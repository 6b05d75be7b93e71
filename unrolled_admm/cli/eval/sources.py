"""What `input=` stands for, and what each scan's outputs are called."""

import gzip
from collections import Counter
from pathlib import Path

import numpy as np

from unrolled_admm.io import Listing, ReadOptions, Scan, find_scans, open_scan
from unrolled_admm.io.scan import scan_name
from unrolled_admm.mri.phantom import shepp_logan


def head_slice() -> np.ndarray:
    """The 256×256 magnitude MR slice among matplotlib's sample data, scaled to [0, 1]."""
    from matplotlib.cbook import get_sample_data

    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return image / image.max()


BUILT_IN = {"phantom": shepp_logan, "head": head_slice}


def list_sources(text: str) -> Listing:
    """The scans that `input=text` names. `head` is always the built-in image, and `./head` a file or folder."""
    if text in BUILT_IN:
        return Listing([Path(text)], [])
    return find_scans(Path(text).absolute() if str(Path(text)) in BUILT_IN else text)


def open_source(path: Path, options: ReadOptions, trajectory_file: str | None = None) -> Scan:
    """Open one entry of `list_sources`."""
    return (
        Scan.from_image(BUILT_IN[str(path)](), str(path))
        if str(path) in BUILT_IN
        else open_scan(path, options, trajectory_file)
    )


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
