"""The warning for a regular mask whose ghosts the coils cannot separate. A wrong image then fits the data too."""

import math

import numpy as np

from unrolled_admm.models.result import set_counts
from unrolled_admm.mri.geometry import Arrays

_FEWEST_GAPS = 6  # fewer may be alike by chance
_ALIKE = 0.9  # a few lines may have been lost


def ghost_warnings(scan: Arrays, *, real: bool) -> list[str | None]:
    """None or a sentence for each problem.

    At R× a regular mask adds up R pixels, and fold-over adds another. Each coil gives one equation for them, or two for
    a real image.
    """
    if scan.geometry.trajectory:
        return [None] * scan.count
    coils = scan.kspace.shape[1]
    return [
        f"{'one coil' if coils == 1 else f'{coils} coils'} cannot undo a regular {step}× mask"
        f"{' and fold-over' * (sets > 1)}, so the image may show edges that are not there"
        if step > 1 and step + (sets > 1) > coils * (1 + real)
        else None
        for step, sets in zip(_regular_steps(scan), set_counts(scan.maps, scan.count), strict=True)
    ]


def _regular_steps(scan: Arrays) -> list[int]:
    """For each problem, the acceleration of all its frames together, as far as that is regular."""
    frames, depth = (1, 1) if len(scan.mask) == 1 else scan.geometry[:2]
    masks = scan.mask.cpu().unflatten(0, (-1, frames, depth)).any(1).numpy()
    steps = [round(math.prod(_step(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1)))) for mask in masks]
    return steps * (scan.count // len(steps))


def _step(lines: np.ndarray) -> float:
    """The even spacing of the lines around one fully sampled block, or 1 if they have none."""
    gaps = np.diff(np.flatnonzero(lines))
    block = np.flatnonzero(gaps == 1)
    if len(block):
        if block[-1] - block[0] >= len(block):
            return 1.0
        gaps = np.concatenate([gaps[: max(block[0] - 1, 0)], gaps[block[-1] + 2 :]])
    if len(gaps) < _FEWEST_GAPS:
        return 1.0
    # A spacing that is not whole gives gaps of two lengths.
    alike = max((gaps[(gaps == low) | (gaps == low + 1)] for low in np.unique(gaps)), key=len)
    return float(alike.mean()) if len(alike) >= _ALIKE * len(gaps) else 1.0
