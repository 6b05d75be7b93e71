"""What every reader returns: a description of the data, and the means to read slices of it later."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.failures import reading
from unrolled_admm.io.fourier import to_kspace
from unrolled_admm.io.stacking import Stacking
from unrolled_admm.mri.sampling.acquired import Coverage, coverage, stated_coverage

SliceReader = Callable[[int, int], np.ndarray]
"""Returns slices [start, stop). It must pickle, and open its file anew on each call."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A stack of 2-D Cartesian slices, read on request. It pickles and holds no open file.

    Attributes:
        path: The file (or DICOM folder) that was opened; for a built-in image, just its name.
        format: The format's name, for people.
        shape: (S, C, H, W): slices, coils, readout, phase encode. C is 1 for single-coil data.
        files: Every file that the data come from. Outputs must not overwrite these.
        mask: The acquired samples if the file states them: bool (1 or S, 1 or H, W), centred, False in the
            padding. If None, the zeros of the k-space tell; see `coverage`.
        padding: (left, right) if the header says that only columns [left, right) can hold data.
        crop: (h, w) of the central part of the image to keep, starting at (N - n) // 2. Never beyond (H, W).
        noise: Noise-only samples, complex64 (C, N), at the level of the noise in one k-space sample.
        is_image: The file holds images, and the k-space is computed from them.
        is_real: The file holds images, and they are real.
        voxel_size: Millimetres along (S, H, W).
        notes: What was decided or left out in reading; part of `describe()`.
        stacking: The name and length of each counter, such as echo and slice, that is merged into S, the slowest first.
    """

    path: Path
    format: str
    shape: tuple[int, int, int, int]
    data_reader: SliceReader = field(repr=False)
    files: tuple[Path, ...] = ()
    mask: np.ndarray | None = field(default=None, repr=False)
    padding: tuple[int, int] | None = None
    crop: tuple[int, int] | None = None
    target_reader: SliceReader | None = field(default=None, repr=False)
    calibration_reader: SliceReader | None = field(default=None, repr=False)
    noise: np.ndarray | None = field(default=None, repr=False)
    is_image: bool = False
    is_real: bool = False
    voxel_size: tuple[float, float, float] | None = None
    notes: tuple[str, ...] = ()
    stacking: Stacking = ()

    @classmethod
    def from_image(cls, image: np.ndarray, name: str) -> "Scan":
        """A scan of an (H, W) or (S, H, W) image in memory, real or complex."""
        image = np.asarray(image)
        if image.ndim not in (2, 3) or image.size == 0:
            raise InputError(f"{name}: an image must be (H, W) or (S, H, W), not {image.shape}")
        stack = image.reshape(-1, 1, *image.shape[-2:])
        shape = (len(stack), 1, stack.shape[2], stack.shape[3])
        reader = partial(slices_of, stack)
        return cls(Path(name), "built-in", shape, reader, is_image=True, is_real=not np.iscomplexobj(image))

    @property
    def name(self) -> str:
        """The file's name without its extension: the stem of the outputs."""
        return scan_name(self.path)

    @property
    def has_target(self) -> bool:
        """Whether `read_target` has something to return."""
        return self.is_image or self.target_reader is not None

    @property
    def has_calibration(self) -> bool:
        """Whether `read_calibration` has something to return."""
        return self.calibration_reader is not None

    def read_kspace(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Centred k-space of slices [start, stop): a new complex64 array (n, C, H, W). `stop` may overshoot."""
        if self.is_image:
            return to_kspace(self._read(self.data_reader, "image", start, stop, np.complex128)).astype(np.complex64)
        return self._read(self.data_reader, "k-space", start, stop, np.complex64)

    def read_target(self, start: int = 0, stop: int | None = None) -> np.ndarray | None:
        """The stored reference, or an image's own magnitude: float32 (n, h, w), already of size `crop`."""
        if self.is_image:
            coils = self._read(self.data_reader, "image", start, stop, np.complex128)
            return np.linalg.norm(coils, axis=1).astype(np.float32)
        if self.target_reader is None:
            return None
        return self._read(self.target_reader, "target", start, stop, np.float32)

    def read_calibration(self, start: int = 0, stop: int | None = None) -> np.ndarray | None:
        """K-space to estimate coil maps from, if the file has its own: like `read_kspace`, zero where not acquired."""
        if self.calibration_reader is None:
            return None
        return self._read(self.calibration_reader, "calibration data", start, stop, np.complex64)

    def coverage(self, kspace: np.ndarray, start: int) -> Coverage:
        """Which samples were acquired of the slices `kspace` that begin at `start`: by `mask`, else by their zeros."""
        slices, _, height, width = kspace.shape
        if self.mask is None:
            left, right = self.padding or (0, width)
            inside = (np.arange(width) >= left) & (np.arange(width) < right)
            return coverage(kspace * inside if kspace[..., ~inside].any() else kspace)
        stated = self.mask[start : start + slices] if len(self.mask) > 1 else self.mask
        return stated_coverage(np.broadcast_to(stated, (slices, height, width)))

    def describe(self) -> str:
        """One line on what was read. Without a stated mask, the sampling rate is that of the middle slice."""
        slices, coils, height, width = self.shape
        if self.is_image:
            content = "real image" if self.is_real else "complex image"
        else:
            sampled = self.mask
            if sampled is None:
                sampled = coverage(self.read_kspace(slices // 2, slices // 2 + 1)).acquired
            content = f"k-space, {100 * sampled.mean():.1f} % sampled"
        parts = [self.format, content, count(slices, "slice"), count(coils, "coil")]
        parts.append(f"{height}×{width} (readout × phase encode)")
        if self.padding is not None:
            parts.append(f"data in columns {self.padding[0]}–{self.padding[1] - 1}")
        if self.crop is not None and self.crop != (height, width):
            parts.append(f"crop {self.crop[0]}×{self.crop[1]}")
        return f"{self.path.name}: " + "; ".join([", ".join(parts), *self.notes])

    def _read(self, reader: SliceReader, what: str, start: int, stop: int | None, dtype: type) -> np.ndarray:
        return read_slices(self.path, reader, self.shape[0], what, start, stop, dtype)


def read_slices(
    path: Path, reader: SliceReader, slices: int, what: str, start: int, stop: int | None, dtype: type
) -> np.ndarray:
    """Slices [start, stop) out of `slices`, as a new array of finite values. `what` names them in errors."""
    stop = slices if stop is None else min(stop, slices)
    if not 0 <= start < stop:
        raise IndexError(f"{path}: no slices in [{start}, {stop}); there are {slices}")
    with reading(path):
        stored = reader(start, stop)
    with np.errstate(over="ignore", invalid="ignore"):
        # A view may be of an array that the reader keeps, which the caller must not be able to change.
        data: np.ndarray = stored.astype(dtype, order="C", copy=not stored.flags.owndata)
    for index, (before, after) in enumerate(zip(stored, data, strict=True), start):
        if not np.isfinite(after).all():
            cause = "values beyond single precision" if np.isfinite(before).all() else "NaN or Inf"
            raise InputError(f"{path}: slice {index} of the {what} holds {cause}")
    return data


def slices_of(array: np.ndarray, start: int, stop: int) -> np.ndarray:
    """With `array` bound by `partial`, the SliceReader of an array in memory."""
    return array[start:stop]


def scan_name(path: Path) -> str:
    """`path`'s name without its extension. A folder's name, or one that ends in a number (a DICOM UID), stays whole."""
    if path.is_dir():
        return path.resolve().name
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.name if path.suffix[1:].isdigit() else path.stem


def count(number: int, noun: str) -> str:
    """'1 slice', '2 slices'."""
    return f"{number} {noun}{'' if number == 1 else 's'}"
