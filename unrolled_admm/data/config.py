"""The options that turn a scan into a model's input."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.mri.sampling.masks import MaskConfig
from unrolled_admm.options import MapSets, check_flag, check_map_sets, check_number, refuse_unknown


@dataclass(frozen=True)
class AcquisitionConfig:
    """The keys that both commands share, but for `read.*`; see docs/usage.md."""

    mask: MaskConfig | None = None
    mask_file: str | None = None
    mask_variable: str | None = None
    mask_centring: str | None = None
    noise: float = 0.0
    seed: int = 0
    maps_file: str | None = None
    maps_variable: str | None = None
    map_sets: MapSets = "auto"
    virtual_coils: int | None = None
    whiten: bool = True

    def __post_init__(self) -> None:
        if self.mask and self.mask_file:
            raise InputError(f"mask={self.mask.kind} and mask_file={self.mask_file}: give only one")
        check_number("noise", self.noise, at_least=0, at_most=100)
        check_number("seed", self.seed, at_least=0, at_most=2**32 - 1, whole=True)
        check_number("virtual_coils", self.virtual_coils, at_least=1, whole=True, optional=True)
        check_map_sets(self.map_sets)
        check_flag("whiten", self.whiten)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "AcquisitionConfig":
        """Pick these keys out of a command's resolved config."""
        values = {item.name: options[item.name] for item in fields(cls) if item.name in options}
        mask = values.pop("mask", None) or {}
        refuse_unknown(mask, (item.name for item in fields(MaskConfig)), prefix="mask.")
        return cls(MaskConfig(**mask) if mask.get("kind") else None, **values)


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

    def __post_init__(self) -> None:
        for name, share in asdict(self).items():
            check_number(f"augment.{name}", share, at_least=0, at_most=1)
