"""What a scan's reconstruction is compared with, and on which part of the image."""

from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.io import Scan
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.sampling.acquired import coverage
from unrolled_admm.report.metrics import slice_statistics

Array = TypeVar("Array", np.ndarray, Tensor)


class Reference:
    """A scan's stored target, or else the image of its complete data."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.shape = scan.crop or scan.shape[2:]

    @cached_property
    def is_fully_sampled(self) -> bool:
        """Whether the scan is complete, judged by the slice with signal that is nearest to its middle."""
        if self.scan.is_image:
            return True
        slices = self.scan.shape[0]
        for index in sorted(range(slices), key=lambda index: abs(index - slices // 2)):
            if (kspace := self.scan.read_kspace(index, index + 1)).any():
                # A file may store all its samples beside a mask that drops some.
                return bool(self.scan.coverage(kspace, index).complete[0] or coverage(kspace).complete[0])
        return False

    @property
    def exists(self) -> bool:
        """Whether there is anything to compare with."""
        return self.scan.has_target or self.is_fully_sampled

    @cached_property
    def peak(self) -> float:
        """The maximum of the whole target volume, the L of PSNR and SSIM; 0 without a target."""
        targets = (self.read(index, index + 1) for index in range(self.scan.shape[0]))
        return max((float(crop_centre(each, self.window).max()) for each in targets if each is not None), default=0.0)

    def read(self, start: int, stop: int, kspace: np.ndarray | None = None) -> Tensor | None:
        """The cropped magnitudes of these slices. Passing their stored `kspace` saves reading it again."""
        if (stored := self.scan.read_target(start, stop)) is not None:
            return torch.from_numpy(stored)
        if not self.is_fully_sampled:
            return None
        kspace = self.scan.read_kspace(start, stop) if kspace is None else kspace
        return self.crop(magnitude_image(torch.from_numpy(kspace))).contiguous()

    def crop(self, image: Array) -> Array:
        """The part of a full-size image that the file asks to keep."""
        return crop_centre(image, self.shape)

    @property
    def window(self) -> tuple[int, int]:
        """The central part of the target that is scored. fastMRI's evaluation looks only at a square of its width."""
        is_fastmri = self.scan.format == "fastMRI" and self.scan.has_target
        return (min(self.shape), self.shape[1]) if is_fastmri else self.shape

    def statistics(self, image: Tensor, target: Tensor) -> Tensor:
        """The rows that `volume_metrics` takes, for an `image` that is cropped or not."""
        return scored_statistics(image, target, self.peak, self.window)


def scored_statistics(image: Tensor, target: Tensor, peak: float, window: tuple[int, int]) -> Tensor:
    """`slice_statistics` on the `window` of the target, and on the same part of an image that may be larger."""
    image = crop_centre(image, (target.shape[-2], target.shape[-1]))
    return slice_statistics(crop_centre(image, window), crop_centre(target, window), peak)


def crop_centre(image: Array, shape: tuple[int, int]) -> Array:
    """fastMRI's central crop of the last two axes."""
    top, left = (image.shape[-2] - shape[0]) // 2, (image.shape[-1] - shape[1]) // 2
    return image[..., top : top + shape[0], left : left + shape[1]]
