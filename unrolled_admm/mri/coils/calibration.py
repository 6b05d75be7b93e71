"""The fully sampled block around the centre of k-space, from which coil maps are estimated."""

import numpy as np
from torch import Tensor

from unrolled_admm.errors import InputError

MOST_LINES = 24
FEWEST_LINES = 5


def calibration_region(mask: Tensor) -> tuple[slice, slice]:
    """The rows and columns of the best fully sampled rectangle that holds DC, in a boolean centred mask (H, W).

    It lies within the central MOST_LINES × MOST_LINES samples, and need not be symmetric about DC.

    Raises:
        InputError: if no such rectangle has FEWEST_LINES samples a side.
    """
    top, left = (max(length // 2 - MOST_LINES // 2, 0) for length in mask.shape)
    window = mask[top : top + MOST_LINES, left : left + MOST_LINES].cpu().numpy()
    row, column = mask.shape[0] // 2 - top, mask.shape[1] // 2 - left

    # full[i, j] marks the columns that are sampled from i rows above DC to j rows below it.
    full = np.logical_and.accumulate(window[row::-1])[:, None] & np.logical_and.accumulate(window[row:])
    before = np.logical_and.accumulate(full[..., column::-1], -1).sum(-1)
    after = np.logical_and.accumulate(full[..., column:], -1).sum(-1)
    heights = np.indices(before.shape).sum(0) + 1
    widths = np.maximum(before + after - 1, 0)

    # Count the places for a small patch rather than the area, which would favour a thin strip.
    places = np.maximum(heights - FEWEST_LINES + 1, 0) * np.maximum(widths - FEWEST_LINES + 1, 0)
    best = np.unravel_index(np.argmax(places if places.any() else heights * widths), places.shape)
    if not places.any():
        found = f"only {heights[best]} × {widths[best]} samples are" if widths[best] else "nothing is"
        raise InputError(
            f"too few calibration lines for coil maps: {found} fully sampled at the centre of k-space, and "
            f"{FEWEST_LINES} × {FEWEST_LINES} are needed; use a mask with a wider centre, or give the maps"
        )
    first_row, first_column = top + row - int(best[0]), left + column - int(before[best]) + 1
    return slice(first_row, first_row + int(heights[best])), slice(first_column, first_column + int(widths[best]))
