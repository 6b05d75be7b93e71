"""Training slices for a run without references."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from unrolled_admm.data.augment import chosen
from unrolled_admm.data.config import AugmentConfig
from unrolled_admm.data.datasets import Sample, Slices
from unrolled_admm.data.maps_cache import MapsCache
from unrolled_admm.data.volume import Volume
from unrolled_admm.errors import InputError
from unrolled_admm.mri.geometry import Geometry
from unrolled_admm.mri.pieces import has_strips, mirrored, strips
from unrolled_admm.operators.arithmetic import energy

_CROP_TRIES = 3


class UndersampledSet(Slices):
    """Slices as they were acquired. A mask of the run is drawn once for each file, and no target is ever passed on."""

    def __init__(
        self,
        volumes: Sequence[Volume],
        changes: AugmentConfig,
        crops: Sequence[Sequence[int]],
        cache_mib: float,
        maps_cache: MapsCache | None = None,
    ) -> None:
        super().__init__(volumes, None, cache_mib, maps_cache)
        self.flip, self.heights = changes.flip, [crop[0] for crop in crops]

    @staticmethod
    def check(changes: AugmentConfig) -> None:
        """Refuse the changes that need the whole image."""
        if wanted := [name for name, share in asdict(changes).items() if share and name != "flip"]:
            raise InputError(f"augment.{wanted[0]} needs fully sampled scans; objective=self_supervised has only flip")

    def __getitem__(self, key: Sequence[int]) -> Sample:
        rng, (volume, index) = np.random.default_rng(key), self.places[key[0]]
        scan = self.read(self.acquisition(volume), volume, index, None, with_target=False).scan
        height = self.heights[int(rng.integers(len(self.heights)))] if self.heights else None
        if height and height < scan.kspace.shape[2] and has_strips(scan):
            # Of a few strips, the first that is not mostly air.
            found = strips(scan, rng.integers(scan.kspace.shape[2] - height + 1, size=_CROP_TRIES).tolist(), height)
            usual = energy(scan.kspace).mean()
            scan = next((each for each in found if energy(each.kspace).mean() > 0.3 * usual), found[-1])
        for axis in (-2, -1) if scan.geometry == Geometry() else ():
            scan = mirrored(scan, axis) if chosen(rng, self.flip) else scan
        return Sample(scan, None)
