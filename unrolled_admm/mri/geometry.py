"""A scan's arrays in one layout, a stack of planes, and what says how those planes belong together."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: A symmetric matrix of gradient delays, in samples. Its rows follow the components of the trajectory.
Delays = list[list[float]]


class Trajectory:
    """The positions (N or 1, readouts, samples, 2 or 3) of the samples of N planes, in cycles per field of view.

    Component i runs along `shape[i]`, the image's (H, W) or (D, H, W). Where gradient delays have just been corrected,
    `delays` holds them for each problem.
    """

    def __init__(self, points: Tensor, shape: tuple[int, ...], delays: tuple[Delays | None, ...] = ()) -> None:
        self.points, self.shape = points, shape
        self.delays = delays
        self._last: tuple[Tensor, torch.dtype, Any] | None = None
        self._derived: dict[tuple[object, ...], Trajectory] = {}

    def __getitem__(self, planes: slice) -> "Trajectory":
        points = self.points[planes]
        return self if len(self.points) in (1, len(points)) else Trajectory(points, self.shape)

    def derived(self, how: tuple[object, ...], new: "Trajectory") -> "Trajectory":
        """`new`, another arrangement of these points; or the first that `how` named, with all that it remembers."""
        return self._derived.setdefault(how, new)

    def remembered(self, mask: Tensor, dtype: torch.dtype, make: Callable[[], Any]) -> Any:
        """`make()`, which depends only on the points, the mask and the type. Slices that share them need it once."""
        last = self._last
        if last is None or last[1] != dtype or not last[0].equal(mask):
            last = mask, dtype, make()
            self._last = last
        return last[2]


class Geometry(NamedTuple):
    """One problem has `frames` × `depth` planes of image, the depth varying fastest.

    Attributes:
        trajectory: None on the Cartesian grid. With one, the rows and columns of k-space are its readouts and samples.
        by_plane: Whether k-space has been transformed along the depth, so that each plane of it is a 2-D scan.
    """

    frames: int = 1
    depth: int = 1
    trajectory: Trajectory | None = None
    by_plane: bool = False

    @property
    def planes(self) -> int:
        """The planes of one problem's image."""
        return self.frames * self.depth

    @property
    def measured_planes(self) -> int:
        """Those of its k-space. A 3-D trajectory covers the whole depth."""
        return self.frames if self.trajectory and len(self.trajectory.shape) == 3 else self.planes


class Arrays(NamedTuple):
    """A scan of S problems.

    Attributes:
        kspace: complex, (N, C, H, W), with N = S · `geometry.measured_planes`.
        mask: boolean, (N or 1, H or 1, W). On the way from a `Network` to `measure` it may hold weights instead.
        maps: (n, C, H, W) or (n, sets, C, H, W), with the image's H and W; or None. Frames share their maps, so n is
            the depth, or S times that.
        unit_maps: whether the maps are known to have a norm of 1.
    """

    kspace: Tensor
    mask: Tensor
    maps: Tensor | None
    geometry: Geometry = Geometry()
    unit_maps: bool = False

    @property
    def count(self) -> int:  # type: ignore[override]
        """S."""
        return len(self.kspace) // self.geometry.measured_planes

    @property
    def plane(self) -> tuple[int, int]:
        """The image's H and W."""
        *_, height, width = self.geometry.trajectory.shape if self.geometry.trajectory else self.kspace.shape
        return height, width

    @property
    def size(self) -> int:
        """The pixels of one problem's image."""
        return self.geometry.planes * math.prod(self.plane)

    def part(self, start: int, stop: int) -> "Arrays":
        """The problems [start, stop)."""
        kspace, mask, maps, geometry, _ = self
        at, depth = slice(start * geometry.measured_planes, stop * geometry.measured_planes), geometry.depth
        return self._replace(
            kspace=kspace[at],
            mask=mask if len(mask) == 1 else mask[at],
            maps=maps if maps is None or len(maps) == depth else maps[start * depth : stop * depth],
            geometry=geometry._replace(trajectory=geometry.trajectory and geometry.trajectory[at]),
        )

    def maps_of_planes(self) -> Tensor | None:
        """The maps for each plane of the image, or (1, ...) for all of them."""
        if self.maps is None or len(self.maps) in (1, self.count * self.geometry.planes):
            return self.maps
        maps = self.maps.unflatten(0, (-1, 1, self.geometry.depth))
        return maps.expand(self.count, self.geometry.frames, *maps.shape[2:]).flatten(0, 2)

    def to(self, device: torch.device | str) -> "Arrays":
        """A trajectory stays on the CPU, with all that it remembers. K copies what it needs of that."""
        maps = None if self.maps is None else self.maps.to(device)
        return self._replace(kspace=self.kspace.to(device), mask=self.mask.to(device), maps=maps)
