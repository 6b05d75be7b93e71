"""MRI reconstruction with dual sGS-ADMM and generalized ADMM as differentiable PyTorch layers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unrolled_admm.errors import InputError

if TYPE_CHECKING:
    from unrolled_admm.models.loading import load_model
    from unrolled_admm.models.network import Network
    from unrolled_admm.models.result import Reconstruction
    from unrolled_admm.mri.fourier import Fourier
    from unrolled_admm.operators import FilterBank, FiniteDifference, Operator, Wavelet
    from unrolled_admm.reconstruction import reconstruct
    from unrolled_admm.solver.data_terms import Ball, Equality, Penalty
    from unrolled_admm.solver.layers import GeneralizedLayer, SGSLayer
    from unrolled_admm.solver.problem import Problem
    from unrolled_admm.solver.residuals import kkt_residuals
    from unrolled_admm.solver.state import State

# Names are imported on first use, so that `--help` and the file readers do not wait for PyTorch.
_HOMES = {
    "models.loading": ("load_model",),
    "operators": ("FilterBank", "FiniteDifference", "Operator", "Wavelet"),
    "mri.fourier": ("Fourier",),
    "reconstruction": ("reconstruct",),
    "models.result": ("Reconstruction",),
    "solver.data_terms": ("Ball", "Equality", "Penalty"),
    "solver.layers": ("GeneralizedLayer", "SGSLayer"),
    "models.network": ("Network",),
    "solver.problem": ("Problem",),
    "solver.residuals": ("kkt_residuals",),
    "solver.state": ("State",),
}

__all__ = [
    "Ball",
    "Equality",
    "FilterBank",
    "FiniteDifference",
    "Fourier",
    "GeneralizedLayer",
    "InputError",
    "Network",
    "Operator",
    "Penalty",
    "Problem",
    "Reconstruction",
    "SGSLayer",
    "State",
    "Wavelet",
    "kkt_residuals",
    "load_model",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
