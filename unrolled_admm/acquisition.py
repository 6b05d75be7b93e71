"""The one step from a scan to what a model is given: undersampling, noise, coil maps and the reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.errors import InputError
from unrolled_admm.io import Scan, read_maps, read_mask
from unrolled_admm.io.scan import count
from unrolled_admm.mri.masks import MaskConfig, make_mask
from unrolled_admm.mri.noise import complex_noise
from unrolled_admm.operators.fourier import ifft2c
from unrolled_admm.options import check_flag, check_number
from unrolled_admm.report.metrics import slice_statistics

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class AcquisitionConfig:
    """The keys of conf/acquisition.yaml, but for `read`."""

    mask: MaskConfig | None = None
    mask_file: str | None = None
    mask_variable: str | None = None
    mask_centring: str | None = None
    noise: float = 0.0
    seed: int = 0
    maps_file: str | None = None
    maps_variable: str | None = None
    virtual_coils: int | None = None
    whiten: bool = True

    def __post_init__(self) -> None:
        if self.mask and self.mask_file:
            raise InputError(f"mask={self.mask.kind} and mask_file={self.mask_file}: give only one")
        check_number("noise", self.noise, at_least=0, at_most=100)
        check_number("seed", self.seed, at_least=0, at_most=2**32 - 1, whole=True)
        check_number("virtual_coils", self.virtual_coils, at_least=1, whole=True, optional=True)
        check_flag("whiten", self.whiten)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "AcquisitionConfig":
        """Pick these keys out of a command's resolved config."""
        values = {item.name: options[item.name] for item in fields(cls) if item.name in options}
        mask = values.pop("mask", None) or {}
        if unknown := sorted(set(mask) - {item.name for item in fields(MaskConfig)}):
            raise InputError(f"unknown option 'mask.{unknown[0]}'")
        return cls(MaskConfig(**mask) if mask.get("kind") else None, **values)


class Batch(NamedTuple):
    """n slices, ready for a model.

    Attributes:
        kspace: complex64 (n, C, H, W), zero where nothing is sampled.
        mask: bool (n, 1 or H, W).
        maps: complex64 (n, C, H, W), or None for a single coil.
        target: float32 magnitudes (n, h, w), cropped, or None.
    """

    kspace: Tensor
    mask: Tensor
    maps: Tensor | None
    target: Tensor | None


class Acquisition:
    """A scan as it is measured under `config`. It pickles, and reads slices only on request."""

    def __init__(self, scan: Scan, config: AcquisitionConfig) -> None:
        self.scan, self.config = scan, config
        slices, coils, height, width = scan.shape
        self.mask_file = None
        if config.mask_file:
            how = {"variable": config.mask_variable, "centring": config.mask_centring}
            self.mask_file = read_mask(config.mask_file, (height, width), slices=slices, **how)
        self.maps = read_maps(config.maps_file, scan.shape, variable=config.maps_variable) if config.maps_file else None
        self.crop_shape = scan.crop or (height, width)
        self.whitens = config.whiten and scan.noise is not None and coils > 1
        self.virtual_coils = config.virtual_coils if (config.virtual_coils or coils) < coils else None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return tuple(file for source in (self.scan, self.mask_file, self.maps) if source for file in source.files)

    @cached_property
    def is_fully_sampled(self) -> bool:
        """Whether the scan has no gaps. Zero padding and partial Fourier, at the edges, are not gaps."""
        if self.scan.is_image:
            return True
        slices, _, height, width = self.scan.shape
        for index in sorted(range(slices), key=lambda index: abs(index - slices // 2)):
            sampled = np.asarray(self.scan.read_kspace(index, index + 1).any(axis=(0, 1)))
            rows, columns = np.flatnonzero(sampled.any(axis=1)), np.flatnonzero(sampled.any(axis=0))
            if len(rows):
                box = sampled[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
                # Data stored as integers hold a few exact zeros.
                return bool(box.mean() > 0.95 and 2 * box.shape[0] > height and 2 * box.shape[1] > width)
        return False

    @property
    def has_target(self) -> bool:
        """Whether there is a reference: a stored one, or the image of fully sampled data."""
        return self.scan.has_target or self.is_fully_sampled

    @cached_property
    def peak(self) -> float:
        """The maximum of the whole target volume, the L of PSNR and SSIM; 0 without a target."""
        targets = (self.read_target(index, index + 1) for index in range(self.scan.shape[0]))
        return max((float(self._scored(target).max()) for target in targets if target is not None), default=0.0)

    def read(self, start: int, stop: int, *, seed: Sequence[int] | None = None, maps: Tensor | None = None) -> Batch:
        """Slices [start, stop).

        Without a `seed`, the mask and the noise are fixed by the file's name; with one they are drawn from it.
        `maps` stand in for the result of `estimate_maps`, so that a caller can cache that.
        """
        stored = self.scan.read_kspace(start, stop)
        target = self.read_target(start, stop, stored)
        kspace, mask = self._measure(stored, start, seed)
        if self.maps is not None:
            maps = torch.from_numpy(self.maps.read(start, stop))
        elif maps is None:
            maps = self.estimate_maps(kspace, mask, start)
        if maps is not None and (self.whitens or self.virtual_coils):
            kspace, maps = self._mix_coils(kspace, maps)
        return Batch(kspace, mask, maps, target)

    def own_maps(self, index: int) -> Tensor | None:
        """The `maps` that `read` estimates for this slice under its fixed mask."""
        return self.estimate_maps(*self._measure(self.scan.read_kspace(index, index + 1), index, None), index)

    def read_full(self, index: int) -> tuple[Tensor, Tensor | None]:
        """One slice's k-space as it is stored, with its maps: whitened and compressed, but not undersampled."""
        kspace = torch.from_numpy(self.scan.read_kspace(index, index + 1))
        maps = self.own_maps(index) if self.maps is None else torch.from_numpy(self.maps.read(index, index + 1))
        return (kspace, None) if maps is None else self._mix_coils(kspace, maps)

    def read_measured(self, start: int, stop: int) -> Tensor:
        """The k-space of `read`, before its coils are whitened or compressed."""
        return self._measure(self.scan.read_kspace(start, stop), start, None)[0]

    def read_target(self, start: int, stop: int, kspace: np.ndarray | None = None) -> Tensor | None:
        """The cropped reference of these slices. Passing their stored `kspace` saves reading it again."""
        if (stored := self.scan.read_target(start, stop)) is not None:
            return torch.from_numpy(stored)
        if not self.is_fully_sampled:
            return None
        kspace = self.scan.read_kspace(start, stop) if kspace is None else kspace
        return self.crop(root_sum_of_squares(torch.from_numpy(kspace))).contiguous()

    def estimate_maps(self, kspace: Tensor, mask: Tensor, start: int) -> Tensor | None:
        """ESPIRiT maps of the measured slices that begin at `start`; None for a single coil."""
        if kspace.shape[1] == 1:
            return None
        from unrolled_admm.mri.espirit import estimate_maps

        if (separate := self.scan.read_calibration(start, start + len(kspace))) is not None:
            kspace, mask = torch.from_numpy(separate), torch.from_numpy(separate.any(axis=1))

        def one_slice(index: int) -> Tensor:
            coils = kspace[index : index + 1]
            return estimate_maps(coils, mask[index : index + 1]) if coils.any() else torch.zeros_like(coils)

        try:
            return torch.cat(map_slices(one_slice, len(kspace), parallel=True))
        except InputError as error:
            raise InputError(f"{self.scan.path}: {error}") from error

    def crop(self, image: Array) -> Array:
        """The part of a full-size image that the file asks to keep."""
        return crop_centre(image, self.crop_shape)

    def statistics(self, image: Tensor, target: Tensor) -> Tensor:
        """The rows that `volume_metrics` takes, for an `image` that is cropped or not."""
        return slice_statistics(self._scored(self.crop(image)), self._scored(target), self.peak)

    def describe(self) -> list[str]:
        """One line for each file that was read, with what is done to the scan."""
        steps = [self.scan.describe()]
        if self.whitens:
            steps.append("whitened with its noise scan")
        if self.virtual_coils:
            steps.append(f"compressed to {count(self.virtual_coils, 'coil')}")
        return ["; ".join(steps), *(source.description for source in (self.mask_file, self.maps) if source)]

    def _scored(self, image: Tensor) -> Tensor:
        """fastMRI's evaluation looks only at a square of the target's width."""
        is_fastmri = self.scan.format == "fastMRI" and self.scan.has_target
        return crop_centre(image, (min(self.crop_shape), self.crop_shape[1])) if is_fastmri else image

    def _measure(self, kspace: np.ndarray, start: int, seed: Sequence[int] | None) -> tuple[Tensor, Tensor]:
        mask = self._acquired(kspace, start) & self._retrospective(start, len(kspace), seed)
        if len(empty := np.flatnonzero(~mask.any(axis=(1, 2)))):
            raise InputError(f"{self.scan.path}: the mask keeps no acquired sample of slice {start + empty[0]}")
        if (mask == mask[:, :1]).all():
            mask = mask[:, :1]
        if self.config.noise:
            own = [self.config.seed, *map(ord, self.scan.path.name)] if seed is None else seed
            for index, coils in enumerate(kspace, start):
                level = self.config.noise * float(root_sum_of_squares(torch.from_numpy(coils)).max())
                coils += complex_noise(coils.shape, level, [index, *own])
        np.copyto(kspace, 0, where=~mask[:, None])
        return torch.from_numpy(kspace), torch.from_numpy(mask.copy())

    def _acquired(self, kspace: np.ndarray, start: int) -> np.ndarray:
        slices, width = len(kspace), kspace.shape[-1]
        if self.scan.is_image:
            return np.ones((slices, 1, width), bool)
        mask = np.array(kspace.any(axis=1) if self.scan.mask is None else _of_slices(self.scan.mask, start, slices))
        # A slice without signal is measured as zeros, and comes back as zeros.
        mask[~mask.any(axis=(1, 2))] = True
        if self.scan.padding is not None:
            mask[..., : self.scan.padding[0]] = mask[..., self.scan.padding[1] :] = False
        return mask

    def _retrospective(self, start: int, slices: int, seed: Sequence[int] | None) -> np.ndarray:
        if self.mask_file is not None:
            return _of_slices(self.mask_file.mask, start, slices)
        if (config := self.config.mask) is None:
            return np.ones(1, bool)
        own = self.scan.path.name if config.seed is None else config.seed
        try:
            return make_mask(config, self.scan.shape[2:], own if seed is None else list(seed))
        except InputError as error:
            raise InputError(f"{self.scan.path}: {error}") from error

    def _mix_coils(self, kspace: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Mixing the data and the maps alike leaves the image's shading and scale as they were."""
        from unrolled_admm.mri import coils

        if self.whitens:
            kspace, maps = coils.whiten(kspace, torch.as_tensor(self.scan.noise), maps)
        if self.virtual_coils:
            kspace, maps = coils.compress(kspace, self.virtual_coils, maps)
        return kspace, maps


def crop_centre(image: Array, shape: tuple[int, int]) -> Array:
    """fastMRI's central crop of the last two axes."""
    top, left = (image.shape[-2] - shape[0]) // 2, (image.shape[-1] - shape[1]) // 2
    return image[..., top : top + shape[0], left : left + shape[1]]


def root_sum_of_squares(kspace: Tensor) -> Tensor:
    """The magnitude image (..., H, W) of centred k-space (..., C, H, W)."""
    # Squares of single-precision data can leave its range.
    coils = (torch.view_as_real(ifft2c(coil)).double().square() for coil in kspace.unbind(-3))
    return torch.as_tensor(sum(coils)).sum(-1).sqrt().float()


def _of_slices(mask: np.ndarray, start: int, slices: int) -> np.ndarray:
    return mask[start : start + slices] if len(mask) > 1 else np.broadcast_to(mask, (slices, *mask.shape[1:]))
