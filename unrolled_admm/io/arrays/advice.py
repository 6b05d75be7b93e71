"""What to tell a user whose array cannot be read as it is. A suggested `read.axes` is first tried on the data."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays import evidence
from unrolled_admm.io.arrays.parts import join_parts
from unrolled_admm.io.arrays.stored import StoredArray
from unrolled_admm.io.options import MAX_SIDE
from unrolled_admm.io.scan import count

MOST_USUAL_COILS = 32
_SHORTEST_SIDE = 8
_FRAMES = "; t in place of s joins the frames of a series, and d the planes of a volume"


def holds_kspace(array: StoredArray, plane: Sequence[int]) -> bool:
    """Whether the two axes `plane`, in the middle of the others, look like Cartesian k-space."""
    data = _plane(array, plane)
    return data is not None and evidence.find_domain(data) == "kspace"


def kspace_planes(array: StoredArray) -> list[tuple[int, int]]:
    """The pairs of axes that hold k-space, the largest first."""
    planes = [plane for plane in combinations(range(len(array.shape)), 2) if holds_kspace(array, plane)]
    return sorted(planes, key=lambda plane: -math.prod(array.shape[axis] for axis in plane))


def unclear_axes(array: StoredArray, parts: int | None = None) -> InputError:
    """The refusal that lists the readings of an array. The axis `parts` holds real and imaginary parts."""
    shape, joined = array.shape, array if parts is None else join_parts(array, parts)
    planes = kspace_planes(joined)
    start = f"{array.path}: shape {shape}" + ", with real and imaginary parts on the axis of 2," * (parts is not None)
    long = [axis for axis, length in enumerate(shape) if length > 1]
    for axes in combinations(long, 3):
        if set(combinations(axes, 2)) <= set(planes):
            named = dict(zip(axes, "hwd" if array.order == "F" else "dhw", strict=True)) | {parts: "i"}
            others = iter("c".ljust(len(long), "s"))
            letters = "".join(named.get(axis) or next(others) for axis in long)
            return InputError(f"{start} is 3-D-encoded k-space; name its axes, such as read.axes={letters}")
    plane = planes[0] if planes else sorted(sorted(long, key=lambda axis: shape[axis])[-2:])
    if (
        not planes
        and joined.is_complex
        and (data := _plane(joined, plane)) is not None
        and evidence.looks_like_spokes(data)
    ):
        return InputError(
            f"{start} has the same peak in every line, as in non-Cartesian data, which need trajectory_file"
        )
    rest = [axis for axis in long if axis not in (*plane, parts)]
    # Real values are images, which have no coils. Among complex ones the likeliest number of coils comes first.
    coils: list[int | None] = [*rest] if joined.is_complex else []
    coils += [None] * (len(coils) < 2)
    coils.sort(key=lambda axis: 0 if axis is None else -shape[axis] if shape[axis] <= MOST_USUAL_COILS else shape[axis])
    readings = []
    for coil in coils:
        letters = "".join({plane[0]: "h", plane[1]: "w", coil: "c", parts: "i"}.get(axis, "s") for axis in long)
        slices = math.prod(shape[axis] for axis in rest if axis != coil)
        meaning = f"{count(slices, 'slice')}, {count(1 if coil is None else shape[coil], 'coil')}"
        readings.append(f"read.axes={letters} ({meaning})")
    size = f"{shape[plane[0]]}×{shape[plane[1]]}"
    if planes:
        return InputError(f"{start} holds k-space of {size}; name its axes with {' or '.join(readings)}{_FRAMES}")
    return InputError(
        f"{start} has no usual order of axes; if it holds 2-D slices of {size}, say {' or '.join(readings)}{_FRAMES}; "
        "non-Cartesian k-space needs trajectory_file"
    )


def real_kspace(array: StoredArray, axes: str, *, has_negatives: bool) -> InputError:
    """The refusal of a real array that is peaked or named like k-space. `axes` has one letter per stored axis."""
    start, image = (
        f"{array.path}: is real, but peaked or named like k-space",
        "if it is an image, say read.domain=image",
    )
    long = [(letter, length) for letter, length in zip(axes, array.shape, strict=True) if length > 1]
    pairs = [position for position, (letter, length) in enumerate(long) if length == 2 and letter in "sc"]
    letters = "".join(letter for letter, _ in long)
    if has_negatives and pairs:
        letters = f"{letters[: pairs[-1]]}i{letters[pairs[-1] + 1 :]}"
        return InputError(
            f"{start}; if its axis of 2 holds the real and imaginary parts, say read.axes={letters}; {image}"
        )
    if has_negatives and long[-1][1] % 2 == 0:
        return InputError(
            f"{start}; if real and imaginary parts alternate along its last axis, say read.axes={letters}i; {image}"
        )
    return InputError(f"{start}; k-space without its phase or its imaginary part cannot be reconstructed; {image}")


def _plane(array: StoredArray, plane: Sequence[int]) -> np.ndarray | None:
    """The middle plane as (1, H, W) with peak 1, or None if it can give no evidence."""
    if not all(_SHORTEST_SIDE <= array.shape[axis] <= MAX_SIDE for axis in plane):
        return None
    data = array.read_middle(plane)[None].astype(np.complex128)
    return data / np.abs(data).max() if data.any() and np.isfinite(data).all() else None
