"""Heuristics that detect an array's domain and FFT shifts. Each gives None where the evidence is not clear."""

import numpy as np

from unrolled_admm.io.fourier import to_image


def find_domain(data: np.ndarray) -> str | None:
    """Whether a non-zero slice (C, H, W) is "kspace" or "image".

    Of an MR image and its transform, the k-space has its energy in far fewer samples, or far nearer DC.
    """
    here, there = _energy(data), _energy(to_image(data))
    is_kspace, is_image = _more_compact(here, there), _more_compact(there, here)
    if is_kspace == is_image:
        return None
    if is_image:
        return "image"
    # A few bright spots away from DC are a sparse image as likely as k-space.
    return "kspace" if find_dc(data) else None


def find_dc(kspace: np.ndarray) -> str | None:
    """Whether a non-zero slice (C, H, W) peaks at the "centre" or in the "corner"."""
    down, across = find_peaks(kspace)
    return down if down == across else None


def find_peaks(kspace: np.ndarray) -> list[str | None]:
    """As `find_dc`, along H and along W."""
    shares = [_shares(profile) for profile in _profiles(_energy(kspace) ** 2)]
    return ["centre" if middle > 0.75 else "corner" if ends > 0.75 else None for middle, ends in shares]


def find_origin(kspace: np.ndarray) -> str | None:
    """Whether the centred transform leaves the object at the "centre" or splits it over each "corner" of the image."""
    shares = [_shares(profile, 1 / 16) for profile in _profiles(np.sqrt(_energy(to_image(kspace))))]
    # Aliasing can level one axis, so it is enough that one is clear and the other does not disagree.
    ratios = [(middle + 1e-9) / (ends + 1e-9) for middle, ends in shares]
    if max(ratios) > 2 and min(ratios) > 0.9:
        return "centre"
    return "corner" if min(ratios) < 1 / 2 and max(ratios) < 1 / 0.9 else None


def looks_like_spokes(data: np.ndarray) -> bool:
    """Whether every line of a complex slice has the same sharp peak, as radial and spiral readouts have."""
    sharp, flat = sorted(_profiles(_energy(data)), key=_spread)
    return _spread(sharp) < 0.1 and _spread(flat) > 0.8 and max(_shares(sharp)) > 0.9


def find_mask_dc(mask: np.ndarray) -> str | None:
    """Whether a boolean mask (S, H, W) is densest at the "centre" or in the "corner"."""
    # Copies of one line or slice are not independent evidence.
    for axis in range(3):
        if (mask == mask.take([0], axis)).all():
            mask = mask.take([0], axis)
    shifted = np.fft.fftshift(mask, axes=(1, 2))
    if np.array_equal(mask, shifted):
        return "centre"
    rate = mask.mean()
    scores = []
    for parts in (64, 32, 16, 8, 4):
        reach = [max(1, length // parts) for length in mask.shape[1:]]
        middle, corner = _box(mask, *reach), _box(shifted, *reach)
        scores.append((middle.mean() - corner.mean()) / np.sqrt(2 * rate * (1 - rate) / middle.size))
    score = max(scores, key=abs)
    if abs(score) > 3.5:
        return "centre" if score > 0 else "corner"
    # A short line mask has too few entries for statistics, but a solid block around DC still tells.
    if score > 0 and _box(mask, 1, 1).all() and not _box(shifted, 1, 1).all():
        return "centre"
    if score < 0 and _box(shifted, 2, 2).all() and not _box(mask, 1, 1).all():
        return "corner"
    return None


def _box(mask: np.ndarray, rows: int, columns: int) -> np.ndarray:
    row, column = mask.shape[1] // 2, mask.shape[2] // 2
    return mask[:, max(row - rows, 0) : row + rows + 1, max(column - columns, 0) : column + columns + 1]


def _energy(data: np.ndarray) -> np.ndarray:
    magnitude = np.abs(data).astype(np.float64)
    return ((magnitude / magnitude.max()) ** 2).sum(axis=0)


def _spread(energy: np.ndarray) -> float:
    """The share of the samples that hold the energy (the participation ratio)."""
    return float(energy.sum() ** 2 / (energy**2).sum() / energy.size)


def _radius(energy: np.ndarray) -> float:
    """The distance from the centre, or from the corner if that is less, within which half the energy lies."""
    rows, columns = (np.abs(np.arange(length) - length // 2) / length for length in energy.shape)
    rings = (np.hypot(rows[:, None], columns) * min(energy.shape)).astype(int).ravel()
    totals = [np.bincount(rings, part.ravel()).cumsum() for part in (energy, np.fft.fftshift(energy))]
    return 0.5 + min(int(np.searchsorted(total, total[-1] / 2)) for total in totals)


def _more_compact(energy: np.ndarray, other: np.ndarray) -> bool:
    return _spread(other) > 4 * _spread(energy) or _radius(other) > 3 * _radius(energy)


def _profiles(weight: np.ndarray) -> list[np.ndarray]:
    return [weight.sum(axis=1), weight.sum(axis=0)]


def _shares(profile: np.ndarray, width: float = 1 / 4) -> tuple[float, float]:
    """The shares of a profile in a band of relative `width` around its middle, and around its ends."""
    near = np.abs(np.arange(len(profile)) - len(profile) // 2) <= len(profile) * width / 2
    return float(profile[near].sum() / profile.sum()), float(np.fft.fftshift(profile)[near].sum() / profile.sum())
