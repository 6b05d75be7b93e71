"""The problems of a scan, read on request: from a file, or from arrays in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import torch
from torch import Tensor

from unrolled_admm.data.acquisition import Acquisition, Batch
from unrolled_admm.mri.coils.mixing import mixed
from unrolled_admm.mri.coils.policy import with_maps
from unrolled_admm.mri.cropping import Crop
from unrolled_admm.mri.delays import CorrectDelays, corrected
from unrolled_admm.mri.field_of_view import extended, may_extend, needed_plane
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.options import MapSets


@dataclass(frozen=True)
class Source:
    """`count` slices, series or volumes. Its functions take the range [start, stop) of them.

    Attributes:
        plane: the H and W of the image before its `crop`.
        solved_plane: those of the data that `read` gives. They are larger if the object passes the field of view.
        measured: the shape (C, H, W) of one plane of k-space.
        read: gives the measured data on `device`. Their maps are final, or are left to be estimated with `map_sets`.
        truth: gives the uncropped planes of the true image, if it is known.
        in_memory: whether reading takes no further memory.
        has_given_maps: whether the coil maps are the user's.
        maps_from_samples: whether they are estimated from the data that `read` gives, without a calibration scan.
        cannot_share: whether a problem's coil maps disagree with those of the others at its position.
        first: the number by which messages call the first problem.
    """

    count: int
    geometry: Geometry
    plane: tuple[int, int]
    solved_plane: tuple[int, int]
    measured: tuple[int, ...]
    crop: Crop
    device: torch.device
    map_sets: MapSets
    read: Callable[[int, int], Batch]
    truth: Callable[[int, int], Tensor | None] = field(default=lambda start, stop: None)
    in_memory: bool = True
    has_given_maps: bool = False
    maps_from_samples: bool = False
    cannot_share: Callable[[int], bool] = field(default=lambda index: False)
    first: int = 0


def planes_of(image: Tensor | None, geometry: Geometry) -> Callable[[int, int], Tensor | None]:
    """`Source.truth` for a stack of planes in memory."""
    return lambda start, stop: None if image is None else image[start * geometry.planes : stop * geometry.planes]


def from_arrays(
    scan: Arrays,
    *,
    crop: Crop | None = None,
    map_sets: MapSets = "auto",
    virtual_coils: int | None = None,
    truth: Tensor | None = None,
    correct_delays: CorrectDelays = False,
    extend_fov: bool = False,
) -> Source:
    """For checked arrays. They are solved on their own device."""
    compresses = virtual_coils is not None and virtual_coils < scan.kspace.shape[1]

    @lru_cache(1)  # a single problem is read twice
    def measured(start: int, stop: int) -> Arrays:
        return corrected(scan.part(start, stop), correct_delays)

    plane = scan.plane
    shape = None if scan.geometry.trajectory is None else scan.geometry.trajectory.shape
    if may_extend(shape, wanted=extend_fov, has_maps=scan.maps is not None, has_reference=truth is not None):
        plane = needed_plane(lambda at: measured(at, at + 1), scan.count)

    def read(start: int, stop: int) -> Batch:
        part = extended(measured(start, stop), plane)
        if compresses:
            part = part._replace(kspace=part.kspace * part.mask[:, None])
            return Batch(mixed(with_maps(part, map_sets), None, virtual_coils), None)
        return Batch(part if part.maps is None else with_maps(part, map_sets), None)

    return Source(
        count=scan.count,
        geometry=scan.geometry,
        plane=scan.plane,
        solved_plane=plane,
        measured=tuple(scan.kspace.shape[1:]),
        crop=crop or Crop(scan.plane, scan.geometry.depth, scan.geometry.depth),
        device=scan.kspace.device,
        map_sets=map_sets,
        read=read,
        truth=planes_of(truth, scan.geometry),
        has_given_maps=scan.maps is not None,
        maps_from_samples=scan.maps is None,
    )


def from_file(acquisition: Acquisition, device: torch.device, *, real: bool, with_target: bool) -> Source:
    """The crop is the file's, and the truth the image of its data if those are complete."""
    scan = acquisition.scan

    def read(start: int, stop: int) -> Batch:
        batch = acquisition.read(start, stop, with_target=with_target, with_maps=False)
        return batch._replace(scan=batch.scan.to(device))

    return Source(
        count=scan.count,
        geometry=acquisition.sampling.geometry,
        plane=scan.plane,
        solved_plane=acquisition.sampling.plane,
        measured=scan.shape[1:],
        crop=acquisition.reference.crop,
        device=device,
        map_sets=acquisition.config.map_sets,
        read=read,
        truth=lambda start, stop: acquisition.reference.full_image(start, stop, real=real),
        in_memory=False,
        has_given_maps=not acquisition.coils.estimates,
        maps_from_samples=acquisition.coils.estimates and not scan.has_calibration,
        cannot_share=acquisition.coils.cannot_share,
    )
