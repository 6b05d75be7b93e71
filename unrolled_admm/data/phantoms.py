"""Random head-like phantoms with phase and noise, and a data set of them in fastMRI's layout."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.data.fields import grid, log_uniform, smooth_field
from unrolled_admm.data.simulation import with_noise
from unrolled_admm.io.atomic import atomic_path, new_hdf5
from unrolled_admm.mri.fft import fft2c, ifft2c


def random_phantom(rng: np.random.Generator, size: int) -> Tensor:
    """A magnitude image that peaks at 1: shells around folded tissue, with blobs and thin vessels."""
    # Drawn at twice the size and cut in k-space, so that edges ring and mix tissues as a scanner's do.
    shape = (2 * size, 2 * size)
    rows, columns = (axis / size - 1 for axis in grid(shape))

    def field(low: float, high: float) -> Tensor:
        length = 2 * log_uniform(rng, low, high)
        return smooth_field(rng, shape, length) + rng.uniform(0, 0.35) * smooth_field(rng, shape, length / 2.7)

    def tissue() -> Tensor:
        return rng.uniform(0.05, 1) ** 1.5 * (rng.uniform(0, 0.25) * field(2, 30)).exp()

    radius = ((rows / rng.uniform(0.7, 0.95)) ** 2 + (columns / rng.uniform(0.65, 0.95)) ** 2).sqrt()
    radius = radius + 0.02 * field(20, 60)
    folds, image = field(7, 22), tissue()
    for level in np.cumsum(rng.uniform(0.2, 0.8, 3)) - 0.8:
        image = torch.lerp(image, tissue(), ((folds - level) * log_uniform(rng, 8, 60)).sigmoid())
    for _ in range(rng.integers(2, 7)):
        image = torch.where(field(6, 50) > rng.uniform(0.9, 1.9), tissue(), image)
    for _ in range(rng.integers(1, 5)):
        vessels = (field(10, 40).abs() < rng.uniform(0.02, 0.09)) & (field(15, 60) > rng.uniform(-0.3, 1))
        image = torch.where(vessels, tissue(), image)
    for edge in 1 - np.cumsum(rng.uniform(0.01, 0.06, rng.integers(3, 7)))[::-1]:
        image = torch.where(radius + 0.008 * field(6, 40) > edge, tissue(), image)
    keep = slice(size - size // 2, 2 * size - size // 2)
    image = ifft2c(fft2c(image * (radius < 1))[keep, keep]).abs()
    return image / image.max()


def write_volume(path: Path, images: Tensor) -> None:
    """Real or complex images (S, H, W) as a single-coil fastMRI file."""
    with atomic_path(path) as temporary, new_hdf5(temporary) as file:
        file["kspace"], file["reconstruction_esc"] = fft2c(images).numpy(), images.abs().numpy()
        file.attrs.update(max=float(images.abs().max()), norm=float(images.norm()))


def write_data_set(root: Path) -> None:
    """The small data set that the train command uses when it is given none. Files that exist are kept."""
    for seed, split in enumerate(["train"] * 8 + ["val"] * 2):
        if (path := root / split / f"phantom_{seed:02}.h5").exists():
            continue
        rng, size = np.random.default_rng(seed), (96, 128)[seed % 2]
        images = [
            torch.polar(random_phantom(rng, size), rng.uniform(0, 1) * smooth_field(rng, (size, size), size / 3))
            for _ in range(4)
        ]
        write_volume(path, with_noise(rng, torch.stack(images), rng.uniform(0, 0.01)))
