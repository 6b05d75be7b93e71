"""The options that turn a scan into a model's input."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.mri.sampling.masks import MaskConfig
from unrolled_admm.mri.sampling.trajectories import TrajectoryConfig
from unrolled_admm.options import MapSets, check_flag, check_map_sets, check_number, from_keys

_SMALLEST_CROP = 8


@dataclass(frozen=True)
class AcquisitionConfig:
    """The keys that both commands share, but for `read.*`; see docs/usage.md."""

    mask: MaskConfig | None = None
    mask_file: str | None = None
    mask_variable: str | None = None
    mask_centring: str | None = None
    trajectory: TrajectoryConfig | None = None
    trajectory_file: str | None = None
    noise: float = 0.0
    seed: int = 0
    maps_file: str | None = None
    maps_variable: str | None = None
    map_sets: MapSets = "auto"
    virtual_coils: int | None = None
    whiten: bool = True
    extend_fov: bool = True

    def __post_init__(self) -> None:
        if self.mask and self.mask_file:
            raise InputError(f"mask={self.mask.kind} and mask_file={self.mask_file}: give only one")
        if self.trajectory and (self.mask or self.mask_file or self.trajectory_file):
            other = "trajectory_file" if self.trajectory_file else "a mask"
            raise InputError(f"trajectory={self.trajectory.kind} and {other}: give only one")
        check_number("noise", self.noise, at_least=0, at_most=100)
        check_number("seed", self.seed, at_least=0, at_most=2**32 - 1, whole=True)
        check_number("virtual_coils", self.virtual_coils, at_least=1, whole=True, optional=True)
        check_map_sets(self.map_sets)
        check_flag("whiten", self.whiten)
        check_flag("extend_fov", self.extend_fov)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "AcquisitionConfig":
        """Pick these keys out of a command's resolved config."""
        values = {item.name: options[item.name] for item in fields(cls) if item.name in options}
        for name, kind in (("mask", MaskConfig), ("trajectory", TrajectoryConfig)):
            keys = {"kind": values[name]} if isinstance(values.get(name), str) else values.get(name) or {"kind": None}
            if not isinstance(keys, Mapping) or "kind" not in keys:
                raise InputError(f"{name}={keys!r}: must be a kind of {name}, or a dict of its keys with their kind")
            values[name] = None if keys["kind"] in (None, "none") else from_keys(kind, keys, f"{name}.")
        return cls(**values)


@dataclass(frozen=True)
class DataConfig:
    """The `data.*` keys; see docs/training.md."""

    root: str | None = None
    challenge: str | None = None
    batch_size: int = 1
    workers: int = 0
    cache_mib: int = 1024
    maps_cache: str | None = None
    check_seconds: float | None = 15
    crops: Sequence[Sequence[int]] = field(default_factory=list)
    mask_kinds: Sequence[str] = field(default_factory=list)
    mask_files: Sequence[str] = field(default_factory=list)
    val_slices: int | None = None
    max_pixels: int | None = None
    frames: Sequence[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, least in (("batch_size", 1), ("workers", 0), ("cache_mib", 0)):
            check_number(f"data.{name}", getattr(self, name), at_least=least, whole=True)
        check_number("data.val_slices", self.val_slices, at_least=1, whole=True, optional=True)
        check_number("data.max_pixels", self.max_pixels, at_least=_SMALLEST_CROP**2, whole=True, optional=True)
        check_number("data.check_seconds", self.check_seconds, at_least=0, optional=True)
        for name in ("crops", "mask_kinds", "mask_files", "frames"):
            if not isinstance(getattr(self, name), list | tuple):
                raise InputError(f"data.{name}={getattr(self, name)}: must be a list, in square brackets")
        for count in self.frames:
            check_number("an entry of data.frames", count, at_least=1, at_most=1000, whole=True)
        for crop in self.crops:
            if not isinstance(crop, list | tuple) or len(crop) != 2:
                raise InputError(f"data.crops={self.crops}: must be [[height,width],...]")
            for side in crop:
                check_number("a side in data.crops", side, at_least=_SMALLEST_CROP, whole=True)

    def variants(self, base: AcquisitionConfig) -> list[AcquisitionConfig]:
        """The acquisition under each mask that the run draws from."""
        if self.mask_kinds and not base.mask:
            raise InputError("data.mask_kinds takes its settings from mask.*: give mask=KIND too")
        variants = [replace(base, mask=None, trajectory=None, mask_file=str(file)) for file in self.mask_files]
        if mask := base.mask:
            masks = [mask if kind == mask.kind else replace(mask, kind=kind, options={}) for kind in self.mask_kinds]
            return variants + [replace(base, mask=each) for each in masks or [mask]]
        return [*variants, base] if base.mask_file or base.trajectory else variants


@dataclass(frozen=True)
class AugmentConfig:
    """The share of samples that get each change.

    Attributes:
        flip, transpose: along each axis, and about the diagonal.
        affine: any rotation, with a zoom from 0.6 to 1.2.
        contrast: a random, not always monotonic, map of the intensities, and a smooth shading.
        texture: a fine multiplicative pattern.
        spots: small bright and dark discs.
        phase: a smooth phase, from nearly flat to several turns.
        resolution: pixels up to 2.7 times as large, by cutting k-space. It needs crops.
        coils: an array of 2 to 32 generated coils, for single-coil data.
        estimated_maps: of those, the share whose maps come from ESPIRiT, with its errors. The others get exact maps.
        fold_over: of those with ESPIRiT's maps, the share whose object is wider than the field of view. It needs crops.
        no_centre: of the samples with several coils, the share with a regular mask that has no centre.
        partial_fourier: the mask loses up to three eighths of k-space on one side.
        scan_noise: noise of up to 3 % of the peak in the input and the target, as in a fully sampled scan.
        input_noise: noise of up to 5 % of the peak in the input alone.
        whole: the crop shows the whole object, with pixels as large as that needs.
        rim: a curved outline, with a rim of fat 1.5 to 10 pixels thick and up to 2.5 times as bright as the tissue.
        fat: the rim, and the brightest tissue, are out of phase with the rest.
        few_coils: of the generated arrays, the share with 3 to 6 coils.
        shading: of the generated arrays, the share that leaves the middle of the body much darker than its surface.
        distant_coils: of the other generated arrays, the share that lies far from the object, as a head array does.
        trajectory: spokes or a spiral, with errors of their own, in place of the mask.
        magnitude: of the samples with one coil, the share that has no phase, like the images in a DICOM file.
        interpolated: of the samples with one coil, the share with more pixels and frames than were acquired, as a
            scanner stores them. Their noise is uneven, and takes the place of `scan_noise`.
    """

    flip: float = 0.0
    transpose: float = 0.0
    affine: float = 0.0
    contrast: float = 0.0
    texture: float = 0.0
    spots: float = 0.0
    phase: float = 0.0
    resolution: float = 0.0
    coils: float = 0.0
    estimated_maps: float = 0.0
    fold_over: float = 0.0
    no_centre: float = 0.0
    partial_fourier: float = 0.0
    scan_noise: float = 0.0
    input_noise: float = 0.0
    whole: float = 0.0
    rim: float = 0.0
    fat: float = 0.0
    few_coils: float = 0.0
    shading: float = 0.0
    trajectory: float = 0.0
    magnitude: float = 0.0
    distant_coils: float = 0.0
    interpolated: float = 0.0

    def __post_init__(self) -> None:
        for name, share in asdict(self).items():
            check_number(f"augment.{name}", share, at_least=0, at_most=1)
