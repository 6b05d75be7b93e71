"""The one step from a scan to what a model is given."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled_admm.data.coils import Coils
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.data.maps_cache import MapsCache
from unrolled_admm.data.reference import Reference
from unrolled_admm.data.undersampling import Undersampling
from unrolled_admm.io import Scan
from unrolled_admm.io.scan import count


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
        self.sampling, self.coils, self.reference = Undersampling(scan, config), Coils(scan, config), Reference(scan)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is read."""
        sources = (self.scan, self.sampling.mask_file, self.coils.file)
        return tuple(file for source in sources if source for file in source.files)

    def read(
        self,
        start: int,
        stop: int,
        *,
        seed: Sequence[int] | None = None,
        maps: Tensor | None = None,
        with_target: bool = True,
    ) -> Batch:
        """Slices [start, stop), under the mask and the noise of `seed`. `maps` stand in for those of `own_maps`."""
        stored = self.scan.read_kspace(start, stop)
        target = self.reference.read(start, stop, stored) if with_target else None
        kspace, mask = self.sampling.apply(stored, start, seed)
        kspace, maps = self.coils.mix(kspace, self.coils.maps(kspace, mask, start) if maps is None else maps)
        return Batch(kspace, mask, maps, target)

    def read_measured(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """The k-space and the mask of `read`, before the coils are whitened or compressed."""
        return self.sampling.apply(self.scan.read_kspace(start, stop), start)

    def own_maps(self, index: int, cache: MapsCache | None = None) -> Tensor | None:
        """This slice's maps under its fixed mask, so that a caller can keep them."""
        if cache is None or not self.coils.estimates:
            return self.coils.maps(*self.read_measured(index, index + 1), index)
        found = cache.get(
            self.files, index, self.config, lambda: self.coils.estimate(*self.read_measured(index, index + 1), index)
        )
        return found.fitted(self.scan.shape)

    def read_full(self, index: int, cache: MapsCache | None = None) -> tuple[Tensor, Tensor | None]:
        """One slice's k-space as it is stored, with its maps: whitened and compressed, but not undersampled."""
        return self.coils.mix(torch.from_numpy(self.scan.read_kspace(index, index + 1)), self.own_maps(index, cache))

    def describe(self) -> list[str]:
        """One line for each file that was read, with what is done to the scan."""
        steps = [self.scan.describe()]
        if self.coils.whitens:
            steps.append("whitened with its noise scan")
        if self.coils.virtual:
            steps.append(f"compressed to {count(self.coils.virtual, 'coil')}")
        files = (self.sampling.mask_file, self.coils.file)
        return ["; ".join(steps), *(file.description for file in files if file)]
