"""The lines that say what was done to a scan before it was solved. Each takes a value, or None, for every slice."""

from collections.abc import Sequence

import numpy as np

from unrolled_admm.mri.geometry import Delays


def delay_lines(delays: Sequence[Delays | None]) -> list[str]:
    """The median delay along each axis."""
    found = [np.diagonal(each) for each in delays if each is not None]
    if not found:
        return []
    medians = np.median(found, axis=0)
    sizes = ", ".join(f"{size:.2f} along {axis}" for size, axis in zip(medians, "dhw"[-len(medians) :], strict=True))
    return [f"gradient delays corrected{_where(len(found), len(delays))}, in samples: {sizes}"]


def grid_lines(grids: Sequence[tuple[int, ...] | None]) -> list[str]:
    """The largest of the smaller grids."""
    found = [each for each in grids if each is not None]
    if not found:
        return []
    size = "×".join(map(str, max(found)))
    return [f"solved on the {size} grid that its samples reach{_where(len(found), len(grids))}, and interpolated"]


def extension_lines(planes: Sequence[tuple[int, int] | None]) -> list[str]:
    """All slices of a scan have the same."""
    if planes[0] is None:
        return []
    height, width = planes[0]
    return [f"the object passes the field of view: solved on {height}×{width} pixels, and cut back"]


def _where(some: int, slices: int) -> str:
    return f" in {some} of {slices} slices" if some < slices else ""
