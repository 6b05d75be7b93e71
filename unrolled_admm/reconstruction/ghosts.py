"""The warnings for ghosts that the coils cannot separate. A wrong image then fits the data too."""

import math

import numpy as np

from unrolled_admm.models.result import set_counts
from unrolled_admm.mri.coils.contrasts import has_changing_mask
from unrolled_admm.mri.geometry import Arrays

_GHOSTS_IN_MAPS = (
    "the frames share no line and differ much, so the coil maps hold ghosts and the time course may be wrong: "
    "give a calibration scan or the maps"
)
_FEWEST_GAPS = 6  # fewer may be alike by chance
_ALIKE = 0.9  # a few lines may have been lost


def ghost_warnings(scan: Arrays, *, real: bool, maps_from_samples: bool) -> list[str | None]:
    """None or a sentence for each problem."""
    if scan.geometry.trajectory:
        return [None] * scan.count
    of_maps, coils = map_warnings(scan, maps_from_samples=maps_from_samples), scan.kspace.shape[1]
    rows = zip(of_maps, _regular_steps(scan), set_counts(scan.maps, scan.count), strict=True)
    return [text or _of_regular_mask(step, coils, sets, real=real) for text, step, sets in rows]


def map_warnings(scan: Arrays, *, maps_from_samples: bool) -> list[str | None]:
    """Those that need all frames of a series, also where the frames are solved apart."""
    may = maps_from_samples and not scan.geometry.trajectory
    return [_GHOSTS_IN_MAPS if may and _has_ghosts_in_maps(scan.part(at, at + 1)) else None for at in range(scan.count)]


def _of_regular_mask(step: int, coils: int, sets: int, *, real: bool) -> str | None:
    """At R× it adds up R pixels, and fold-over adds another. A coil gives one equation, or two for a real image."""
    if step == 1 or step + (sets > 1) <= coils * (2 if real else 1):
        return None
    who = "one coil" if coils == 1 else f"{coils} coils"
    what = f"a regular {step}× mask" + (" and fold-over" if sets > 1 else "")
    return f"{who} cannot undo {what}, so the image may show edges that are not there"


def _has_ghosts_in_maps(series: Arrays) -> bool:
    """Whether the frames have no sample in common, and a second set of maps lies over a third of the first."""
    if series.maps is None or series.maps.ndim == 4 or not has_changing_mask(series):
        return False
    if series.mask.reshape(series.geometry.frames, -1).all(0).any():
        return False
    first, second = (series.maps[:, :2] != 0).any(2).sum((0, 2, 3)).tolist()
    return bool(3 * second > first)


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
