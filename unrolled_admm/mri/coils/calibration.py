"""The fully sampled patches around the peak of k-space, from which coil maps are estimated."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled_admm.errors import InputError
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import sum_of_squares

FEWEST_LINES = 5
_REACH = 24  # no patch lies further than this from the peak
_LARGEST_PATCH = 6
_MOST_PATCHES = 320


def calibration_patches(kspace: Tensor, mask: Tensor) -> Tensor | None:
    """The complete patches (C, height, width, count) nearest to the peak of k-space (C, H, W), with its mask (H, W).

    They are near unit scale, or None if there is no signal.
    A patch spans a third of the fully sampled block. Larger ones would be too few to span their subspace.

    Raises:
        InputError: if the block has fewer than FEWEST_LINES samples a side.
    """
    columns = mask.any(0).nonzero()[:, 0]
    if not len(columns):
        return None
    measured = kspace.index_select(2, columns).masked_fill_(~mask[:, columns], 0)[None]
    scale = largest_part(measured)
    powers = scale.new_zeros(mask.shape).index_copy_(1, columns, sum_of_squares(divided(measured, scale))[0])
    if not powers.any():
        return None
    peak = find_peak(powers, mask)
    top, left = (max(at - _REACH, 0) for at in peak)
    window = (slice(top, peak[0] + _REACH), slice(left, peak[1] + _REACH))
    kspace, mask, centre = kspace[:, *window], mask[window], (peak[0] - top, peak[1] - left)
    height, width = (min((length + 1) // 3, _LARGEST_PATCH) for length in _block_size(mask.numpy(), *centre))
    rows, columns = mask.unfold(0, height, 1).unfold(1, width, 1).flatten(2).all(2).nonzero().T
    distances = (2 * (rows - centre[0]) + height - 1).square() + (2 * (columns - centre[1]) + width - 1).square()
    nearest = distances.argsort(stable=True)[:_MOST_PATCHES]
    patches = kspace.unfold(1, height, 1).unfold(2, width, 1)[:, rows[nearest], columns[nearest]].movedim(1, -1)
    return divided(patches, scale) if patches.any() else None


def find_peak(powers: Tensor, mask: Tensor) -> tuple[int, int]:
    """The middle of the 5 × 5 samples whose `powers` are highest as a whole, so that one spike does not count.

    Where k-space has no clear peak, as in a slice of pure noise, it is the centre of the array.
    """

    def pooled(values: Tensor) -> Tensor:
        values = pad(values, [FEWEST_LINES // 2] * 4)
        for axis, length in enumerate(mask.shape):
            values = sum(
                (values.narrow(axis, at, length) for at in range(1, FEWEST_LINES)), values.narrow(axis, 0, length)
            )
        return values / FEWEST_LINES**2

    brightness, complete = pooled(powers.sqrt().sqrt().sqrt() * mask), pooled(mask.float()) > 0.99
    brightness = brightness * complete if complete.any() else brightness
    centre = (mask.shape[0] // 2, mask.shape[1] // 2)
    if complete[centre] and brightness.max() < 1.1 * brightness[centre]:
        return centre
    row, column = torch.unravel_index(brightness.argmax(), brightness.shape)
    return int(row), int(column)


def _block_size(mask: np.ndarray, row: int, column: int) -> tuple[int, int]:
    """The sides of the best fully sampled rectangle that holds this sample."""
    # full[i, j] marks the columns that are sampled from i rows above it to j rows below it.
    full = np.logical_and.accumulate(mask[row::-1])[:, None] & np.logical_and.accumulate(mask[row:])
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
    return int(heights[best]), int(widths[best])
