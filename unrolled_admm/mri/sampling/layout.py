"""The one rule for fitting a mask to k-space. It serves NumPy arrays and tensors alike, and does not import torch."""

from typing import Any, TypeVar

from unrolled_admm.errors import InputError

Mask = TypeVar("Mask", bound=Any)


def fit_mask(mask: Mask, slices: int | None, shape: tuple[int, int] | None) -> Mask:
    """`mask` as (1 or S, 1 or H, 1 or W), for k-space of `slices` slices of `shape`. None stands for any.

    It may be (W,), (H, W), one of these per slice, with a coil axis of length 1, or with the last axis of length 1
    that the fastmri package adds. Only shapes are looked at, never values.
    """
    given = tuple(mask.shape)
    readings = [reading for reading in _readings(given, slices, shape) if _fits(reading, slices, shape)]
    if not readings:
        height, width = shape or ("H", "W")
        size = f"{slices} slice(s) of " * (slices is not None) + f"{height} × {width}"
        hint = "; it seems to be transposed" if shape and given[-2:] in (shape[:1], shape[::-1]) else ""
        raise InputError(
            f"the mask's shape {given} does not fit {size}: "
            f"give ({width},), ({height}, {width}) or ({slices or 'S'}, {height}, {width}){hint}"
        )
    if len(readings) > 1 and given[-1] == 1 and len(given) > 2:
        raise InputError(
            f"the mask's shape {given} may mean rows, or columns in the layout of the fastmri package: "
            f"give ({given[-2]},) for columns, or ({given[-2]}, 1) for rows"
        )
    return mask.reshape(readings[0])


def is_line_mask(mask: Any) -> bool:
    """Whether all rows of the mask (..., H, W) are alike, so that it keeps whole columns."""
    return mask.shape[-2] == 1 or bool((mask == mask[..., :1, :]).all())


def as_lines(mask: Mask) -> Mask:
    """A line mask as (..., 1, W), and any other mask as it is."""
    return mask[..., :1, :] if is_line_mask(mask) else mask


def _readings(given: tuple[int, ...], slices: int | None, shape: tuple[int, int] | None) -> list[tuple[int, ...]]:
    """What the axes can mean, each as (S, H, W), the likeliest first."""
    found = []
    if len(given) <= 3:
        found.append((1,) * (3 - len(given)) + given)
    if len(given) == 2 and shape and given[0] == slices:
        found.append((given[0], 1, given[1]))
    if len(given) == 4 and given[1] == 1:
        found.append((given[0], *given[2:]))
    if len(given) >= 3 and given[-1] == 1 < given[-2]:  # fastmri: k-space ends with an axis for real and imaginary
        found += _readings(given[:-1], None, None)
    return list(dict.fromkeys(found))


def _fits(reading: tuple[int, ...], slices: int | None, shape: tuple[int, int] | None) -> bool:
    wanted = (slices, *(shape or (None, None)))
    return all(n > 0 and (full is None or n in (1, full)) for n, full in zip(reading, wanted, strict=True))
