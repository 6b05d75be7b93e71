"""The acquired multi-coil scans, their masks, and the score inside the object."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from unrolled_admm.io import open_scan
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.sampling.masks import MaskConfig, make_mask

#: Each scan's file, and the central columns that its regular masks keep.
SCANS = {
    "brain_8coil": ("raw/brain_8coil.cfl", 24),
    "quiet_16coil": ("multicoil/quiet_16coil.npy", 16),
    "noisy_16coil": ("multicoil/noisy_16coil.npy", 16),
    "folded_8coil": ("multicoil/folded_8coil.npy", 24),
}
MASKS = ("regular_2x", "regular_4x", "random_4x", "poisson_8x")
NAMES = tuple(f"{scan}/{mask}" for scan in SCANS for mask in MASKS)


class Case(NamedTuple):
    """Masked k-space (1, C, H, W), its mask (H, W), the root-sum-of-squares image and the object's pixels."""

    name: str
    kspace: np.ndarray
    mask: np.ndarray
    target: np.ndarray
    inside: np.ndarray

    def psnr(self, image: np.ndarray, *, whole: bool = False) -> float:
        """Inside the object, or over the `whole` image."""
        squares = (np.abs(image).reshape(self.target.shape).astype(float) - self.target) ** 2
        return float(10 * np.log10(self.target.max() ** 2 / (squares if whole else squares[self.inside]).mean()))


def load_case(data: Path, name: str) -> Case:
    """One of NAMES."""
    scan, kind = name.split("/")
    file, centre = SCANS[scan]
    kspace = open_scan(data / file).read_kspace()
    target = magnitude_image(torch.from_numpy(kspace))[0].double().numpy()
    mask = np.broadcast_to(_mask(kind, target.shape, centre), target.shape).copy()
    return Case(name, kspace * mask, mask, target, object_pixels(target, np.percentile(target, 99)))


def _mask(name: str, shape: tuple[int, int], centre: int) -> np.ndarray:
    kind, acceleration = name[:-1].split("_")
    if kind != "regular":
        return make_mask(MaskConfig(kind, int(acceleration)), shape, seed=0)
    return make_mask(MaskConfig("equispaced", int(acceleration), centre_fraction=centre / shape[1], offset=0), shape)


def object_pixels(target: np.ndarray, white: float) -> np.ndarray:
    """The reference has a noise floor in the background, which would reward a noisy result."""
    bright = np.pad(target > 0.1 * white, 3, mode="edge")
    return ndimage.binary_fill_holes(ndimage.binary_closing(bright, iterations=3)[3:-3, 3:-3])
