"""PNG pictures, through Pillow."""

from functools import partial
from pathlib import Path

import numpy as np

from unrolled_admm.io.arrays.stored import Index, StoredArray

FORMAT = "PNG"


def list_arrays(path: Path) -> list[StoredArray]:
    """The picture as grey values in [0, 1]."""
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        shape, grey = (picture.height, picture.width), picture.mode in ("1", "L") or picture.mode.startswith("I")
        notes = () if grey else (f"{picture.mode} converted to grey",)
    return [StoredArray(path, FORMAT, "", shape, partial(_fetch, path), is_image=True, at_once=True, notes=notes)]


def write_png(path: Path, plane: np.ndarray, white: float) -> None:
    """Write 16-bit grey. The value that white stands for goes into the text field `white`."""
    from PIL import Image, PngImagePlugin

    info = PngImagePlugin.PngInfo()
    info.add_text("white", repr(white))
    levels = np.rint(plane.astype(np.float64) / (white or 1.0) * 65535).astype(np.uint16)
    Image.fromarray(levels).save(path, format="PNG", pnginfo=info)


def _fetch(path: Path, index: Index) -> np.ndarray:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        if picture.mode.startswith("I"):
            return np.asarray(picture)[index] / 65535
        # By way of RGBA, because Pillow warns when a palette with transparency goes straight to grey.
        return np.asarray(picture.convert("RGBA").convert("L"))[index] / 255
