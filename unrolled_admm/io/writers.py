"""Write a reconstructed volume in the format that the user asks for."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.atomic import atomic_path, refuse_overwrite
from unrolled_admm.io.failures import import_extra
from unrolled_admm.io.formats import cfl, fastmri, matlab, nifti, npy, png
from unrolled_admm.io.spool import Spool

_SUFFIXES = {"h5": [".h5"], "cfl": [".cfl", ".hdr"], "mat": [".mat"], "npy": [".npy"], "nifti": [".nii.gz"]}
IMAGE_FORMATS = (*_SUFFIXES, "png")


def output_paths(folder: str | Path, name: str, format: str, *, slices: int, keep_complex: bool = False) -> list[Path]:
    """The files that `write_image` would write. Raises its errors about the format, so call it before the work."""
    if format not in IMAGE_FORMATS:
        raise InputError(f"unknown output format {format!r}; choose from {', '.join(IMAGE_FORMATS)}")
    if format != "png":
        suffixes = _SUFFIXES[format]
    elif keep_complex:
        raise InputError(f"PNG cannot hold a complex image; choose from {', '.join(_SUFFIXES)}")
    else:
        # NAME.png is the report's figure.
        digits = max(3, len(str(slices - 1)))
        suffixes = [".recon.png"] if slices == 1 else [f".recon.{index:0{digits}}.png" for index in range(slices)]
    paths = [Path(folder) / f"{name}{suffix}" for suffix in suffixes]
    if format == "nifti":
        import_extra("nibabel", "nifti", paths[0])
    return paths


def write_image(
    folder: str | Path,
    name: str,
    image: np.ndarray,
    format: str = "h5",
    *,
    keep_complex: bool = False,
    voxel_size: tuple[float, float, float] | None = None,
    inputs: Iterable[str | Path] = (),
    axes: str = "shw",
) -> list[Path]:
    """Write `image` (S, h, w) as float32 magnitudes, or as complex64, and return the paths.

    No file appears until all are complete, and none replaces one of `inputs`. `voxel_size` is in mm along
    (S, h, w); only NIfTI stores it. `axes` names those of a series or a volume, such as "thw" or "sdhw".
    """
    if image.ndim != len(axes) or image.size == 0 or not re.fullmatch("s?t?d?hw", axes):
        raise ValueError(f"the image must be (S, h, w) or fit axes, in the order stdhw; {image.shape} is not {axes!r}")
    paths = output_paths(folder, name, format, slices=math.prod(image.shape[:-2]), keep_complex=keep_complex)
    refuse_overwrite(paths, inputs)
    with staged_image(paths, image, format, keep_complex, voxel_size, axes):
        return paths


@contextmanager
def staged_image(
    paths: list[Path],
    image: np.ndarray | Spool,
    format: str,
    keep_complex: bool,
    voxel_size: tuple[float, float, float] | None,
    axes: str = "shw",
) -> Iterator[None]:
    """Write the files under hidden names before the block, and rename them to `paths` after it."""
    dtype = np.dtype(np.complex64 if keep_complex else np.float32)
    full = tuple(image.shape[axes.index(letter)] if letter in axes else 1 for letter in "stdhw")

    def planes() -> Iterator[np.ndarray]:
        for plane in image if isinstance(image, Spool) else image.reshape(-1, *image.shape[-2:]):
            yield (plane if keep_complex else np.abs(plane)).astype(dtype, copy=False)

    with ExitStack() as stack:
        files = [stack.enter_context(atomic_path(path)) for path in paths]
        match format:
            case "h5":
                fastmri.write_submission(files[0], planes(), image.shape, axes, keep_complex=keep_complex)
            case "cfl":
                cfl.write_pair(files[0], files[1], planes(), full)
            case "mat":
                whole = np.reshape(list(planes()), image.shape)
                matlab.write_mat(files[0], whole.transpose(-2, -1, *range(whole.ndim - 3, -1, -1)))
            case "npy":
                npy.write_npy(files[0], planes(), image.shape, dtype)
            case "nifti":
                nifti.write_nifti(files[0], _space_then_time(np.reshape(list(planes()), full)), voxel_size)
            case "png":
                white = max(float(plane.max()) for plane in planes())
                for file, plane in zip(files, planes(), strict=True):
                    png.write_png(file, plane, white)
        yield


def _space_then_time(image: np.ndarray) -> np.ndarray:
    """(S, T, D, h, w) as NIfTI wants it. Slices take the place of the depth, if there is none."""
    image = image.transpose(3, 4, 2, 1, 0) if image.shape[2] > 1 else image.transpose(3, 4, 0, 1, 2)
    while image.ndim > 3 and image.shape[-1] == 1:
        image = image[..., 0]
    return image
