"""Small objects with their non-Cartesian, dynamic and 3-D k-space, by direct sums. Independent of unrolled_admm."""

import numpy as np


def ball(*shape):
    """An off-centre ellipsoid with a brighter inset, under a smooth phase."""
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    body = sum((each - 0.04 * at) ** 2 for at, each in enumerate(axes)) < 0.6
    inset = sum((each - 0.1 - 0.08 * at) ** 2 for at, each in enumerate(axes)) < 0.09
    return (0.6 * body + 0.4 * inset) * np.exp(0.4j * axes[-1])


def coils(count, *shape):
    """Smooth maps of unit norm, (count, *shape)."""
    *others, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    z, turns = others[0] if others else 0, np.exp(2j * np.pi * np.arange(count) / count)
    maps = np.stack([np.exp((0.7 + 0.4j) * (t.real * y + t.imag * x + 0.3 * (t * t).real * z)) * t for t in turns])
    return maps / np.linalg.norm(maps, axis=0)


def series(frames, *shape):
    """A ball whose inset brightens and fades."""
    image = ball(*shape)
    return np.stack([image * (1 + 0.5 * np.sin(6 * t / frames) * (abs(image) > 0.8)) for t in range(frames)])


def spokes(count, shape, first=0):
    """Golden-angle spokes (count, samples, 2), in cycles per field of view."""
    radii = np.arange(-max(shape), max(shape)) / (2 * max(shape))
    turns = np.exp(1.9416j * np.arange(first, first + count))[:, None] * radii
    return np.stack([turns.real * shape[0], turns.imag * shape[1]], -1)


def koosh(count, side):
    """Spokes in three dimensions."""
    z = (np.arange(count) + 0.5) / count
    turns = np.sqrt(1 - z**2) * np.exp(2.39996j * np.arange(count))
    return np.stack([z, turns.real, turns.imag], -1)[:, None] * np.arange(-side / 2, side / 2, 0.5)[:, None]


def direct_sum(image, points):
    """The orthonormal Fourier sum of `image` (..., *shape) at `points` (readouts, samples, len(shape))."""
    flat, shape = points.reshape(-1, points.shape[-1]), image.shape[-points.shape[-1] :]
    waves = [np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2) / n) for k, n in zip(flat.T, shape, strict=True)]
    rule = "...ab,ma,mb->...m" if len(shape) == 2 else "...abc,ma,mb,mc->...m"
    found = np.einsum(rule, image, *waves, optimize=True) / np.sqrt(np.prod(shape))
    return found.reshape(*found.shape[:-1], *points.shape[:-1])


def fft3(image):
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def random_mask(*shape, rate=0.4, centre=4, axes=(-1,), seed=0):
    """Fully sampled within `centre` of DC along `axes`."""
    mask, index = np.random.default_rng(seed).random(shape) < rate, [slice(None)] * len(shape)
    for axis in axes:
        index[axis] = slice(max(shape[axis] // 2 - centre, 0), shape[axis] // 2 + centre)
    mask[tuple(index)] = True
    return mask


def error(image, truth):
    """Of the magnitudes, relative to the truth's norm."""
    return float(np.linalg.norm(abs(np.asarray(image)) - abs(truth)) / np.linalg.norm(truth))
