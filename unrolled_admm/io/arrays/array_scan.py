"""Make a Scan of a bare array: settle its axes, its domain and its centring, or name the option that would."""

from dataclasses import replace

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays import evidence
from unrolled_admm.io.arrays.stack import Stack, spread_axes
from unrolled_admm.io.arrays.stored import StoredArray, choose
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.scan import Scan


def open_arrays(arrays: list[StoredArray], options: ReadOptions) -> Scan:
    """The scan among a file's arrays."""
    array = choose(arrays, options.variable, "read.variable", usual="kspace", min_axes=2)
    options.check_size(array.path, array.shape, at_once=array.at_once)
    axes, axes_note = _settle_axes(array, options)
    stack = Stack(array, axes)
    options.check_scan_size(array.path, stack.shape)
    notes = [f"variable {array.name!r}" + (f" of {len(arrays)}" if arrays[1:] else "")] if array.name else []
    notes += [*array.notes, axes_note]

    scan = Scan(
        array.path,
        array.format,
        stack.shape,
        stack,
        array.files,
        voxel_size=_voxel_size(stack),
        stacking=stack.stacking,
    )
    domain = options.domain or ("image" if array.is_image else None)
    sample = None if domain == "image" else sample_slice(scan)
    if domain is None:
        domain, note = _settle_domain(array, sample, options)
        notes.append(note)
    if domain == "image":
        return replace(scan, is_image=True, is_real=_is_real(stack), notes=tuple(notes))
    stack, shift_notes = settle_shifts(stack, sample, options, centred_format=array.centred)
    return replace(scan, data_reader=stack, notes=(*notes, *shift_notes))


def sample_slice(scan: Scan) -> np.ndarray | None:
    """The non-zero slice nearest the middle, as stored and with peak 1; None if all are zero."""
    for index in sorted(range(scan.shape[0]), key=lambda index: abs(index - scan.shape[0] // 2)):
        data = scan.read_kspace(index, index + 1)[0].astype(np.complex128)
        if data.any():
            return data / np.abs(data).max()
    return None


def settle_shifts(
    stack: Stack, sample: np.ndarray | None, options: ReadOptions, *, centred_format: bool
) -> tuple[Stack, list[str]]:
    """`stack` with the shifts that centre its k-space and image, and notes on them.

    In a `centred_format` the convention stands unless the data plainly contradict it.
    """
    if sample is None:
        return stack, []
    centring = options.centring or evidence.find_dc(sample) or ("centre" if centred_format else None)
    if centring is None:
        raise InputError(
            f"{stack.array.path}: the k-space peaks neither at the centre nor in the corner; "
            "say where DC is with read.centring=centre or read.centring=corner"
        )
    notes = ["DC moved from the corner (read.centring)"] if centring == "corner" else []
    origin = options.origin
    if origin is None and (centring == "corner" or not centred_format):
        origin = evidence.find_origin(np.fft.fftshift(sample, (1, 2)) if centring == "corner" else sample)
        if origin is None and centring == "corner":
            raise InputError(
                f"{stack.array.path}: DC is in the corner, but the image's origin is unclear; say read.origin=corner "
                "if the data are a plain FFT of the image, or read.origin=centre if they are shifted centred k-space"
            )
    if origin == "corner":
        notes.append("image origin moved from the corner (read.origin)")
    return replace(stack, corner_dc=centring == "corner", corner_origin=origin == "corner"), notes


def _settle_axes(array: StoredArray, options: ReadOptions) -> tuple[str, str]:
    shape, long = array.shape, array.long_shape
    if len(long) < 2:
        raise InputError(f"{array.path}: an array of shape {shape} is neither 2-D k-space nor an image")
    doubt = ""
    if options.axes is not None:
        letters = options.axes
    elif array.axes is not None:
        letters = array.axes
    elif len(long) == 2 and not array.roles:
        letters = "hw"
    else:
        letters, doubt = _customary_axes(array, options), " by custom (read.axes)"
    axes = spread_axes(letters, shape)
    if axes is None:
        raise InputError(f"{array.path}: read.axes={letters} does not fit shape {shape}; give one letter per axis")
    return axes, f"stored {shape} as {axes}{doubt}"


def _customary_axes(array: StoredArray, options: ReadOptions) -> str:
    """The order of three or more long axes, where custom leaves one reading."""
    shape, long = array.shape, array.long_shape
    plane_last, plane_first = min(long[-2:]) > max(long[:-2]), min(long[:2]) > max(long[2:])
    if array.order == "C" and len(shape) == 4 and plane_last:
        return "schw"
    # Coil data are complex, so a third axis of magnitudes counts slices, unless it could be colour.
    if len(long) == 3 and options.domain != "kspace" and (plane_last or (plane_first and _not_colour(array))):
        part = array.read(tuple(slice(None) if n == min(long) else slice(n // 2, n // 2 + 1) for n in shape))
        if not np.iscomplexobj(part) and (part >= 0).all():
            return "shw" if plane_last else "hws"
    extra = len(long) - 2
    first, second = ("c", "s") if extra == 1 else ("s" * (extra - 1) + "c", "c" + "s" * (extra - 1))
    examples = [f"read.axes=hw{rest}" if plane_first else f"read.axes={rest}hw" for rest in (first, second)]
    raise InputError(
        f"{array.path}: unclear which axes of shape {shape} are coils (c), slices (s), readout (h) and phase "
        f"encode (w); say so with, for example, {' or '.join(examples)}; "
        "3-D-encoded and non-Cartesian k-space are not supported"
    )


def _not_colour(array: StoredArray) -> bool:
    return array.order == "F" or array.long_shape[-1] > 4


def _settle_domain(array: StoredArray, sample: np.ndarray | None, options: ReadOptions) -> tuple[str, str]:
    if sample is None:
        return "kspace", "all zero"
    choice = "say which with read.domain=kspace or read.domain=image"
    found = evidence.find_domain(sample)
    named = array.name.rpartition("/")[2].lower().replace("_", "").startswith(("ksp", "kdata"))
    if not sample.imag.any():
        if found == "kspace" or named:
            raise InputError(f"{array.path}: is real like an image, but peaked or named like k-space; {choice}")
        return "image", "an image by its real values (read.domain)"
    if evidence.looks_like_spokes(sample):
        raise InputError(
            f"{array.path}: every line has the same peak, as in non-Cartesian (radial or spiral) data, which are "
            f"not supported; if it is Cartesian k-space or an image, {choice}"
        )
    if found == "kspace":
        return "kspace", "k-space by its energy (read.domain)"
    if found == "image" and not named:
        return "image", "an image by its energy (read.domain)"
    if found is None and (named or options.centring):
        return "kspace", f"k-space by {'its name' if named else 'read.centring'} (read.domain)"
    raise InputError(f"{array.path}: unclear whether this is k-space or an image; {choice}")


def _is_real(stack: Stack) -> bool:
    """Goes by the values: cfl has no real type."""
    if not np.iscomplexobj(stack(0, 1)):
        return True
    return not any(stack(index, index + 1).imag.any() for index in range(stack.shape[0]))


def _voxel_size(stack: Stack) -> tuple[float, float, float] | None:
    sizes = stack.array.voxel_size
    if sizes is None:
        return None
    along = dict(zip(stack.axes, sizes, strict=False))
    result = (along.get("s", along.get("-", 1.0)), along.get("h", 0.0), along.get("w", 0.0))
    return result if all(0 < size < np.inf for size in result) else None
