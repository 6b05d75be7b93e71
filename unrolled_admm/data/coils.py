"""Where a scan's coil maps come from, and how its coils are mixed."""

import torch
from torch import Tensor

from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import Scan, read_maps
from unrolled_admm.mri.coils import mixing
from unrolled_admm.mri.coils.policy import CoarseMaps, coarse_maps
from unrolled_admm.mri.sampling.acquired import nonzero_samples


class Coils:
    """A scan's maps file, its calibration scan, its noise scan and the compression that the config asks for."""

    def __init__(self, scan: Scan, config: AcquisitionConfig) -> None:
        self.scan, self.sets, count = scan, config.map_sets, scan.shape[1]
        self.file = None
        if config.maps_file:
            sets = 2 if self.sets == 2 else 1
            self.file = read_maps(
                config.maps_file, scan.shape, variable=config.maps_variable, sets=sets, stacking=scan.stacking
            )
        self.estimates = self.file is None and count > 1
        self.whitens = config.whiten and scan.noise is not None and count > 1
        self.virtual = config.virtual_coils if (config.virtual_coils or count) < count else None

    def maps(self, kspace: Tensor, mask: Tensor, start: int) -> Tensor | None:
        """The maps of the measured slices that begin at `start`: the file's, or else estimated."""
        if self.file is not None:
            return torch.from_numpy(self.file.read(start, start + len(kspace)))
        return None if kspace.shape[1] == 1 else self.estimate(kspace, mask, start).fitted(kspace.shape)

    def estimate(self, kspace: Tensor, mask: Tensor, start: int) -> CoarseMaps:
        """ESPIRiT on the measured slices, or on their calibration scan."""
        if (separate := self.scan.read_calibration(start, start + len(kspace))) is not None:
            kspace = torch.from_numpy(separate)
            mask = nonzero_samples(kspace)
        try:
            return coarse_maps(kspace, mask, self.sets)
        except InputError as error:
            raise InputError(f"{self.scan.path}: {error}") from error

    def mix(self, kspace: Tensor, maps: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Whiten and compress. Mixing the data and the maps alike leaves the image's shading and scale as they were."""
        if maps is not None and self.whitens:
            kspace, maps = mixing.whiten(kspace, torch.as_tensor(self.scan.noise), maps)
        if maps is not None and self.virtual:
            kspace, maps = mixing.compress(kspace, self.virtual, maps)
        return kspace, maps
