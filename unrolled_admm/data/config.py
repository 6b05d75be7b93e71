"""The options that turn a scan into a model's input. Both commands share them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.mri.sampling.masks import MaskConfig
from unrolled_admm.options import check_flag, check_number, refuse_unknown


@dataclass(frozen=True)
class AcquisitionConfig:
    """The keys of conf/acquisition.yaml, but for `read`."""

    mask: MaskConfig | None = None
    mask_file: str | None = None
    mask_variable: str | None = None
    mask_centring: str | None = None
    noise: float = 0.0
    seed: int = 0
    maps_file: str | None = None
    maps_variable: str | None = None
    virtual_coils: int | None = None
    whiten: bool = True

    def __post_init__(self) -> None:
        if self.mask and self.mask_file:
            raise InputError(f"mask={self.mask.kind} and mask_file={self.mask_file}: give only one")
        check_number("noise", self.noise, at_least=0, at_most=100)
        check_number("seed", self.seed, at_least=0, at_most=2**32 - 1, whole=True)
        check_number("virtual_coils", self.virtual_coils, at_least=1, whole=True, optional=True)
        check_flag("whiten", self.whiten)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "AcquisitionConfig":
        """Pick these keys out of a command's resolved config."""
        values = {item.name: options[item.name] for item in fields(cls) if item.name in options}
        mask = values.pop("mask", None) or {}
        refuse_unknown(mask, (item.name for item in fields(MaskConfig)), prefix="mask.")
        return cls(MaskConfig(**mask) if mask.get("kind") else None, **values)
