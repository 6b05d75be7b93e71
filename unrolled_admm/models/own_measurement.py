"""The measurement that a user's own model gets: K and b, and the same data as plain tensors."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from unrolled_admm.mri.fft import fftc
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.scale import divided
from unrolled_admm.mri.volumes import Reordering


@dataclass(frozen=True)
class OwnMeasurement(Measurement):
    """The tensors have the axes (S, T, C, D, H, W) of `reconstruct`, with T and D only where `first` has them.

    Attributes:
        scan: the problems as they were arranged for the model.
        scan_scale: (S,), by which the scan's k-space is divided in b.
    """

    scan: Arrays
    scan_scale: Tensor

    @classmethod
    def of(cls, measurement: Measurement, scan: Arrays) -> Self:
        values = {item.name: getattr(measurement, item.name) for item in fields(Measurement)}
        return cls(**values, scan=scan, scan_scale=measurement.data_scale)

    def alone(self) -> Self:
        """As if the scan had come at this scale and in this order. A `Network` then returns its image at this scale."""
        one = torch.ones_like(self.scale)
        return replace(self, scale=one, data_scale=one, order=Reordering())

    @cached_property
    def kspace(self) -> Tensor:
        """Centred, at the scale of `first`, and zero outside the mask. Along a trajectory, H and W are its readouts.

        A mask of weights is not applied, since whatever takes both applies it.
        """
        scan = self.scan
        planes = scan.kspace if scan.mask.is_floating_point() else scan.kspace * scan.mask[:, None]
        kspace = divided(self._with_axes(planes), self.scan_scale)
        return fftc(kspace, (-3,)) if scan.geometry.by_plane and scan.geometry.depth > 1 else kspace

    @cached_property
    def mask(self) -> Tensor:
        """Shaped like `kspace`, with one coil."""
        kspace, mask = self.scan.kspace, self.scan.mask
        return self._with_axes(mask[:, None].expand(len(kspace), 1, *kspace.shape[2:]))

    @cached_property
    def maps(self) -> Tensor:
        """(S, sets?, 1 for T?, C, D?, H, W), with a norm of at most 1. They are ones for one coil without maps."""
        scan, encoding = self.scan, self.encoding
        frames, depth = scan.geometry.frames, scan.geometry.depth
        maps = scan.kspace.new_ones(1, 1, 1, 1) if encoding.maps is None else encoding.maps
        maps = maps if maps.ndim == 5 else maps[:, None]
        if maps.shape[-2] > scan.plane[0]:  # K holds a whole volume as one tall plane
            maps = maps.unflatten(-2, (depth, -1)).movedim(-3, 1).flatten(0, 1)
        if len(maps) > 1:
            maps = maps.unflatten(0, (scan.count, frames, depth))[:, 0]
        maps = maps.expand(scan.count, depth, encoding.sets, encoding.coils, *scan.plane).movedim(1, -3)
        maps = maps if depth > 1 else maps.squeeze(-3)
        maps = maps.unsqueeze(2) if frames > 1 else maps
        return maps if encoding.sets > 1 else maps.squeeze(1)

    @cached_property
    def trajectory(self) -> Tensor | None:
        """(S, T?, readouts, samples, 2 or 3), in cycles per field of view. None on the Cartesian grid."""
        scan, path = self.scan, self.scan.geometry.trajectory
        if path is None:
            return None
        points = path.points.expand(len(scan.kspace), -1, -1, -1)
        return points.unflatten(0, (scan.count, scan.geometry.frames, -1))[:, :, 0].squeeze(1).to(scan.kspace.device)

    def _with_axes(self, planes: Tensor) -> Tensor:
        """For planes of k-space (N, C, H, W)."""
        values = planes.unflatten(0, (self.scan.count, self.scan.geometry.frames, -1))
        return values.transpose(2, 3).squeeze((1, 3))
