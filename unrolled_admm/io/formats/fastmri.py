"""fastMRI's HDF5 layout, single- and multi-coil, and look-alikes such as M4Raw."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.array_scan import sample_slice, settle_shifts
from unrolled_admm.io.arrays.mask_layout import for_slices, stored_masks
from unrolled_admm.io.arrays.stack import Stack, spread_axes
from unrolled_admm.io.arrays.stored import StoredArray
from unrolled_admm.io.atomic import new_hdf5
from unrolled_admm.io.formats.hdf5 import find_array, find_dataset
from unrolled_admm.io.formats.ismrmrd.header import read_encodings
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.raw.encoding import Encoding
from unrolled_admm.io.scan import Scan


def open_fastmri(file: h5py.File, kspace: StoredArray, options: ReadOptions) -> Scan:
    """The scan of a file whose root holds the array `kspace`."""
    path = kspace.path
    header = find_dataset(file, "ismrmrd_header")
    encoding = next(iter(read_encodings(path, header)), None) if header is not None else None
    if encoding is not None:
        # With read.axes the user vouches that the slices are separate, as in data converted from a 3-D scan.
        (replace(encoding, partitions=1) if options.axes else encoding).check_cartesian_2d(path)
    stack = _stack(kspace, options)
    slices, coils, height, width = stack.shape
    notes = [f"stored {kspace.shape} as {stack.axes}"]
    if header is not None and encoding is None:
        notes.append("header unreadable, so no padding or crop from it")

    scan = Scan(path, "fastMRI", stack.shape, stack, (path,), stacking=stack.stacking)
    if encoding is None or options.centring or options.origin:
        stack, shift_notes = settle_shifts(stack, sample_slice(scan), options, centred_format=True)
        notes += shift_notes

    padding = _padding(encoding, width, notes) if encoding else None
    mask = None
    if stored_mask := find_array(file, path, "mask"):
        masks = stored_masks(path, stored_mask.read_all(options), (height, width), slices)
        mask = for_slices(path, masks, slices, stack.stacking)
        if stack.corner_dc:
            mask = np.fft.fftshift(mask, axes=(1, 2))
        if padding is not None:
            mask[..., : padding[0]] = mask[..., padding[1] :] = False
        if not mask.any():
            raise InputError(f"{path}: the mask is empty within the acquired columns {padding}")

    names = ["reconstruction_esc", "reconstruction_rss"] if coils == 1 else ["reconstruction_rss"]
    target = next(filter(None, (find_array(file, path, name) for name in names)), None)
    crop = _header_crop(encoding, height, width) if encoding else None
    target_reader = None
    if target is not None:
        if len(target.shape) != 3 or target.shape[0] != slices or 0 in target.shape:
            raise InputError(f"{path}: {target.name} has shape {target.shape}, but the k-space has {slices} slices")
        crop = (min(target.shape[1], height), min(target.shape[2], width))
        target_reader = partial(_read_target, target, crop)
        notes.append(f"target {target.name}")
    return replace(
        scan,
        data_reader=stack,
        mask=mask,
        padding=padding,
        crop=crop,
        target_reader=target_reader,
        voxel_size=encoding.voxel_size(height, width) if encoding else None,
        notes=tuple(notes),
    )


def write_submission(path: Path, image: np.ndarray) -> None:
    """`reconstruction` always holds magnitudes, as fastMRI's tools expect; a complex image goes beside it."""
    with new_hdf5(path) as file:
        file["reconstruction"] = np.abs(image)
        if np.iscomplexobj(image):
            file["reconstruction_complex"] = image


def _stack(kspace: StoredArray, options: ReadOptions) -> Stack:
    path, shape = kspace.path, kspace.shape
    options.check_size(path, shape)
    if not np.iscomplexobj(kspace.read((slice(0),) * len(shape))):
        raise InputError(
            f"{path}: kspace {shape} is not complex; real and imaginary parts on an axis, as in the "
            "3-D-encoded Calgary-Campinas set, are not supported"
        )
    letters = options.axes or {2: "hw", 3: "shw", 4: "schw"}.get(len(shape))
    axes = spread_axes(letters, shape) if letters else None
    if axes is None:
        given = f"read.axes={options.axes}" if options.axes else "(S, H, W) or (S, C, H, W)"
        raise InputError(f"{path}: kspace {shape} does not fit {given}; name its axes with read.axes, e.g. sschw")
    stack = Stack(kspace, axes)
    options.check_scan_size(path, stack.shape)
    return stack


def _padding(encoding: Encoding, width: int, notes: list[str]) -> tuple[int, int] | None:
    if encoding.centre is None or encoding.last is None:
        return None
    encoded = encoding.encoded.matrix[1] or width
    left = encoded // 2 - encoding.centre
    right = left + encoding.last + 1
    # Real headers overshoot by a column; limits further off describe some other array.
    if abs(encoded - width) > 2 or not -1 <= left <= width // 2 < right <= width + 1:
        notes.append(f"header's columns {left}–{right - 1} of {encoded} ignored: they do not fit the array")
        return None
    padding = (max(left, 0), min(right, width))
    return None if padding == (0, width) else padding


def _header_crop(encoding: Encoding, height: int, width: int) -> tuple[int, int] | None:
    rows, columns = encoding.recon.matrix[:2]
    if not (rows and columns):
        return None
    if columns > width:  # fastMRI's rule for its narrow FLAIR files
        rows = columns = width
    return min(rows, height), columns


def _read_target(target: StoredArray, crop: tuple[int, int], start: int, stop: int) -> np.ndarray:
    top, left = (target.shape[1] - crop[0]) // 2, (target.shape[2] - crop[1]) // 2
    return np.abs(target.read((slice(start, stop), slice(top, top + crop[0]), slice(left, left + crop[1]))))
