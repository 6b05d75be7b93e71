"""Any model's measurement, for a user's own K."""

from dataclasses import dataclass
from typing import Any, NoReturn

from torch import nn

from unrolled_admm.errors import InputError
from unrolled_admm.models.interface import axes_of, config_of, takes_arrays, takes_measurement
from unrolled_admm.models.own_measurement import OwnMeasurement
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.own_operator import OwnScan, measure_own


@dataclass(frozen=True)
class _WithoutScan(OwnMeasurement):
    @property
    def _absent(self) -> NoReturn:
        raise InputError(
            "with operator=, a measurement has no kspace, mask, maps or trajectory: "
            "the model must use its encoding, data and first"
        )

    kspace = mask = maps = trajectory = _absent


def measure_with(model: nn.Module, scan: OwnScan, *, by_plane: bool = False) -> Measurement:
    """The model's input."""
    name, axes = type(model).__name__, axes_of(model, by_plane=by_plane)
    if takes_arrays(model):
        raise InputError(f"{name} has its own forward for k-space and a mask, which cannot take an operator")
    if takes_measurement(model) and scan.is_split(axes):
        raise InputError(f"{name} takes the axes {axes}, and the operator's image has {''.join(scan.lengths)}")
    measurement = measure_own(scan, config_of(model), axes)
    absent: Any = None
    return _WithoutScan.of(measurement, absent) if takes_measurement(model) else measurement
