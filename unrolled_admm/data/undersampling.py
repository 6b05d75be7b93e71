"""Which of a scan's samples a model gets, and the noise that is added to them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import Scan, read_mask
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.noise import complex_noise
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.sampling.masks import make_mask


class Undersampling:
    """The samples that were acquired, less those that the config's mask removes."""

    def __init__(self, scan: Scan, config: AcquisitionConfig) -> None:
        self.scan, self.config = scan, config
        self.mask_file = None
        if config.mask_file:
            how = {"variable": config.mask_variable, "centring": config.mask_centring}
            self.mask_file = read_mask(
                config.mask_file, scan.shape[2:], slices=scan.shape[0], stacking=scan.stacking, **how
            )

    def apply(self, kspace: np.ndarray, start: int, seed: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        """The measured k-space of the slices that begin at `start`, and its mask (n, 1 or H, W). It reuses `kspace`.

        Without a `seed`, the mask and the noise are fixed by the file's name; with one they are drawn from it.
        """
        mask = self._acquired(kspace, start) & self._retrospective(start, len(kspace), seed)
        if len(empty := np.flatnonzero(~mask.any(axis=(1, 2)))):
            raise InputError(f"{self.scan.path}: the mask keeps no acquired sample of slice {start + empty[0]}")
        mask = as_lines(mask)
        if self.config.noise:
            own = [self.config.seed, *map(ord, self.scan.path.name)] if seed is None else seed
            for index, coils in enumerate(kspace, start):
                level = self.config.noise * float(magnitude_image(torch.from_numpy(coils[None])).max())
                coils += complex_noise(coils.shape, level, [index, *own])
        np.copyto(kspace, 0, where=~mask[:, None])
        return torch.from_numpy(kspace), torch.from_numpy(mask.copy())

    def _acquired(self, kspace: np.ndarray, start: int) -> np.ndarray:
        slices, width = len(kspace), kspace.shape[-1]
        if self.scan.is_image:
            return np.ones((slices, 1, width), bool)
        found = self.scan.coverage(kspace, start)
        # A mask can keep only what was measured, so under one the padding is left to the model, as in fastMRI.
        mask = np.array(found.acquired if self.mask_file or self.config.mask else found.known)
        # A slice without signal is measured as zeros, and comes back as zeros.
        mask[~mask.any(axis=(1, 2))] = True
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


def _of_slices(mask: np.ndarray, start: int, slices: int) -> np.ndarray:
    return mask[start : start + slices] if len(mask) > 1 else np.broadcast_to(mask, (slices, *mask.shape[1:]))
