"""The ground truths of the paper's experiments."""

from collections.abc import Iterator

import numpy as np

from unrolled_admm.cli.eval.sources import head_slice, list_sources, open_source, output_names
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions
from unrolled_admm.io.fourier import to_image, to_kspace
from unrolled_admm.mri.phantom import shepp_logan

#: A name for files, a description for people, and the image with peak 1.
Truth = tuple[str, str, np.ndarray]


def built_in_truths(names: list[str], size: int, *, real: bool) -> Iterator[Truth]:
    """Stand-ins for the paper's images. A complex experiment gives them a smooth phase."""
    for name in names:
        if name == "phantom":
            image, origin = shepp_logan((size, size)), "the Shepp-Logan phantom"
        elif name == "head":
            image = _resized(head_slice(), size)
            origin = "matplotlib's head slice" + (f", interpolated to {size}×{size}" if size != 256 else "")
        else:
            raise InputError(f"experiment.images: {name!r} is neither phantom nor head; give files with input=PATH")
        if not real:
            y, x = np.linspace(-1, 1, size)[:, None], np.linspace(-1, 1, size)
            image, origin = image * np.exp(0.5j * np.pi * (x + y**2)), f"{origin}, with a synthetic phase"
        yield name, origin, image


def users_truths(text: str, options: ReadOptions, *, real: bool) -> Iterator[Truth]:
    """The middle slice of each scan that `input=text` names, at its own size."""
    paths = list_sources(text).scans
    for path, name in zip(paths, output_names(paths), strict=True):
        acquisition = Acquisition(open_source(path, options), AcquisitionConfig())
        slices, coils, *_ = acquisition.scan.shape
        if coils > 1 or not acquisition.reference.is_fully_sampled:
            raise InputError(f"{path}: the paper's experiments need an image, or fully sampled single-coil data")
        kspace = acquisition.scan.read_kspace(slices // 2, slices // 2 + 1)[0, 0]
        image = acquisition.reference.crop(to_image(kspace.astype(np.complex128)))
        if not image.any():
            raise InputError(f"{path}: its middle slice is all zero")
        origin = f"{path}, slice {slices // 2}" + (", magnitude" if real else "")
        yield name, origin, (np.abs(image) if real else image) / np.abs(image).max()


def _resized(image: np.ndarray, size: int) -> np.ndarray:
    """Fourier interpolation of a square image."""
    if size == len(image):
        return image
    padded = np.pad(to_kspace(image), size)
    start = len(padded) // 2 - size // 2
    resized = np.abs(to_image(padded[start : start + size, start : start + size]))
    return resized / resized.max()
