"""The multi-coil slices and their masks."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import torch

from benchmarks import scores
from unrolled_admm import fft2c, ifft2c
from unrolled_admm.data.simulation import folded
from unrolled_admm.io import open_scan
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.coils.synthetic import loop_fields
from unrolled_admm.mri.sampling.masks import MaskConfig, make_mask

#: Each scan's file, its slice there, and the central columns that its regular masks keep.
SCANS = {
    "brain_8coil": ("raw/brain_8coil.cfl", 0, 24),
    "quiet_16coil": ("multicoil/quiet_16coil.npy", 0, 16),
    "noisy_16coil": ("multicoil/noisy_16coil.npy", 0, 16),
    "folded_8coil": ("multicoil/folded_8coil.npy", 0, 24),
    "abdomen_echo1": ("multicoil/abdomen_dixon.npy", 0, 24),
    "abdomen_echo2": ("multicoil/abdomen_dixon.npy", 1, 24),
    "second_t1": ("volume/second_t1.nii.gz", 56, 16),
}
_FOLDED = "+fold"
_FOLDED_SCANS = ("brain_8coil", "quiet_16coil", "noisy_16coil", "abdomen_echo1", "second_t1")
MASKS = ("regular_2x", "regular_4x", "random_4x", "poisson_8x", "regular_6x")
#: The cases on which BART is tuned.
NAMES = tuple(f"{scan}/{mask}" for scan in list(SCANS)[:4] for mask in MASKS[:4])
_ALL_SCANS = (*SCANS, *(scan + _FOLDED for scan in _FOLDED_SCANS))
#: The cases that leave more aliasing: few coils, fold-over, and a regular 6×.
HARD_NAMES = tuple(name for scan in _ALL_SCANS for mask in MASKS if (name := f"{scan}/{mask}") not in NAMES)


class Case(NamedTuple):
    """Masked k-space (1, C, H, W), its mask (H, W), the root-sum-of-squares image and the object's pixels."""

    name: str
    kspace: np.ndarray
    mask: np.ndarray
    target: np.ndarray
    inside: np.ndarray

    @property
    def arguments(self) -> dict[str, np.ndarray]:
        """For `reconstruct`."""
        return {"mask": self.mask}

    def fitted(self, image: np.ndarray) -> np.ndarray:
        """The magnitudes, shaped like the target."""
        return np.abs(image).reshape(self.target.shape)

    def psnr(self, image: np.ndarray, *, whole: bool = False) -> float:
        """Inside the object, or over the `whole` image."""
        return scores.psnr(self.fitted(image), self.target, self.inside | whole)

    def false_detail(self, image: np.ndarray) -> float:
        return scores.false_detail(self.fitted(image), self.target, self.inside)


def load_case(data: Path, name: str) -> Case:
    """One of NAMES or HARD_NAMES."""
    scan, kind = name.split("/")
    return masked_case(name, full_kspace(data, scan), kind, SCANS[scan.removesuffix(_FOLDED)][2])


def masked_case(name: str, kspace: np.ndarray, kind: str, centre: int) -> Case:
    """Full k-space under one of MASKS. A regular one keeps so many columns at the `centre`."""
    target = magnitude_image(torch.from_numpy(kspace))[0].double().numpy()
    mask = np.broadcast_to(_mask(kind, target.shape, centre), target.shape).copy()
    return Case(name, kspace * mask, mask, target, scores.object_pixels(target, np.percentile(target, 99)))


def in_coils(image: np.ndarray, count: int = 8, noise: float = 0.004) -> np.ndarray:
    """The noisy images (C, D, H, W) of a volume in two rings of loops around its axis H."""
    depths, heights, widths = (torch.linspace(-1, 1, length) for length in image.shape)
    rings = 0.3 * (-1) ** torch.arange(count)[:, None, None]
    coils = torch.empty(count, *image.shape, dtype=torch.cfloat)
    generator = torch.Generator().manual_seed(1)
    for index, height in enumerate(heights):
        fields = loop_fields(count, 0.8 * depths, 0.8 * widths, torch.Generator().manual_seed(0), 0.7 * height + rings)
        plane = fields / torch.linalg.vector_norm(fields, dim=0) * torch.from_numpy(image[:, index])
        coils[:, :, index] = plane + noise * torch.randn(plane.shape, dtype=plane.dtype, generator=generator)
    return coils.numpy()


def second_head(data: Path) -> np.ndarray:
    """The head that no weights were trained on, (D, H, W) with a peak of 1. Its axis H points up."""
    head = np.asarray(nibabel.load(data / SCANS["second_t1"][0]).dataobj, np.float32).transpose(1, 2, 0)
    return np.ascontiguousarray(head / head.max())


@cache
def full_kspace(data: Path, scan: str) -> np.ndarray:
    if scan.endswith(_FOLDED):
        return folded_kspace(full_kspace(data, scan.removesuffix(_FOLDED)))
    file, index, _ = SCANS[scan]
    if scan == "second_t1":
        return fft2c(in_coils(second_head(data))[None, :, :, index])
    return np.load(data / file)[index, None] if file.endswith(".npy") else open_scan(data / file).read_kspace()


def folded_kspace(kspace: np.ndarray) -> np.ndarray:
    """In a field of view that is a fifth narrower than the object."""
    coils = ifft2c(kspace[0])
    image = np.linalg.norm(coils, axis=0)
    columns = np.flatnonzero(scores.object_pixels(image, np.percentile(image, 99)).any(0))
    centred = np.roll(coils, image.shape[1] // 2 - (columns[0] + columns[-1]) // 2, -1)
    return fft2c(folded(torch.from_numpy(centred), 2 * round(0.4 * len(columns))).numpy()[None])


def _mask(name: str, shape: tuple[int, int], centre: int) -> np.ndarray:
    kind, acceleration = name[:-1].split("_")
    if kind != "regular":
        return make_mask(MaskConfig(kind, int(acceleration)), shape, seed=0)
    return make_mask(MaskConfig("equispaced", int(acceleration), centre_fraction=centre / shape[1], offset=0), shape)
