"""ESPIRiT's results on disk, for all ranks and later runs. On its coarse grid a slice takes about 0.1 MB."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from unrolled_admm.io import atomic_path
from unrolled_admm.mri.coils.policy import MAPS_VERSION, CoarseMaps


class MapsCache:
    """A file for each slice, named by all that its maps depend on. Any of them may be deleted at any time."""

    def __init__(self, folder: Path, settings: object) -> None:
        self.folder, self.settings = folder, repr((MAPS_VERSION, settings))

    def get(self, files: Sequence[Path], index: int, config: object, estimate: Callable[[], CoarseMaps]) -> CoarseMaps:
        """The stored maps, or else those of `estimate`, which are then stored."""
        stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        name = hashlib.sha256(ascii((self.settings, config, stamps)).encode()).hexdigest()[:24]
        path = self.folder / name / f"{index}.npz"
        # A file that is missing or damaged is made anew. Damage can raise nearly anything.
        with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
            return CoarseMaps(*(torch.from_numpy(stored[field]) for field in CoarseMaps._fields))
        found = estimate()
        with atomic_path(path) as temporary:
            np.savez(temporary, vectors=found.vectors.numpy(), values=found.values.numpy())
        return found
