"""MRI reconstruction with dual sGS-ADMM and generalized ADMM as differentiable PyTorch layers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unrolled_admm.errors import InputError

if TYPE_CHECKING:
    from unrolled_admm.building_blocks import (
        check_adjoint,
        coil_maps,
        fft2c,
        ifft2c,
        image_metrics,
        make_mask,
        make_trajectory,
        operator_norm,
    )
    from unrolled_admm.models.applying import apply_model
    from unrolled_admm.models.config import ModelConfig
    from unrolled_admm.models.hybrid import HybridNetwork
    from unrolled_admm.models.loading import load_model
    from unrolled_admm.models.network import Network
    from unrolled_admm.models.registry import register_model
    from unrolled_admm.models.result import Reconstruction
    from unrolled_admm.models.saving import save_model
    from unrolled_admm.models.weight_models import Factors, WeightModel, register_weight_model
    from unrolled_admm.mri.fourier import Fourier
    from unrolled_admm.mri.nonuniform import NonUniformFourier
    from unrolled_admm.mri.sampling.masks import register_mask
    from unrolled_admm.operators import FilterBank, FiniteDifference, Operator, Wavelet
    from unrolled_admm.reconstruction import reconstruct
    from unrolled_admm.solver.data_terms import Ball, Equality, Penalty
    from unrolled_admm.solver.layers import GeneralizedLayer, SGSLayer
    from unrolled_admm.solver.problem import Problem
    from unrolled_admm.solver.residuals import kkt_residuals
    from unrolled_admm.solver.state import State
    from unrolled_admm.training.config import register_loss
    from unrolled_admm.training.data_module import DataModule
    from unrolled_admm.training.module import TrainingModule

__version__ = "0.2.0"

# Names are imported on first use, so that `--help` and the file readers do not wait for PyTorch.
_HOMES = {
    "building_blocks": (
        "check_adjoint",
        "coil_maps",
        "fft2c",
        "ifft2c",
        "image_metrics",
        "make_mask",
        "make_trajectory",
        "operator_norm",
    ),
    "models.applying": ("apply_model",),
    "models.config": ("ModelConfig",),
    "models.hybrid": ("HybridNetwork",),
    "models.loading": ("load_model",),
    "models.network": ("Network",),
    "models.registry": ("register_model",),
    "models.result": ("Reconstruction",),
    "models.saving": ("save_model",),
    "models.weight_models": ("Factors", "WeightModel", "register_weight_model"),
    "mri.fourier": ("Fourier",),
    "mri.nonuniform": ("NonUniformFourier",),
    "mri.sampling.masks": ("register_mask",),
    "operators": ("FilterBank", "FiniteDifference", "Operator", "Wavelet"),
    "reconstruction": ("reconstruct",),
    "solver.data_terms": ("Ball", "Equality", "Penalty"),
    "solver.layers": ("GeneralizedLayer", "SGSLayer"),
    "solver.problem": ("Problem",),
    "solver.residuals": ("kkt_residuals",),
    "solver.state": ("State",),
    "training.config": ("register_loss",),
    "training.data_module": ("DataModule",),
    "training.module": ("TrainingModule",),
}

__all__ = [
    "Ball",
    "DataModule",
    "Equality",
    "Factors",
    "FilterBank",
    "FiniteDifference",
    "Fourier",
    "GeneralizedLayer",
    "HybridNetwork",
    "InputError",
    "ModelConfig",
    "Network",
    "NonUniformFourier",
    "Operator",
    "Penalty",
    "Problem",
    "Reconstruction",
    "SGSLayer",
    "State",
    "TrainingModule",
    "Wavelet",
    "WeightModel",
    "apply_model",
    "check_adjoint",
    "coil_maps",
    "fft2c",
    "ifft2c",
    "image_metrics",
    "kkt_residuals",
    "load_model",
    "make_mask",
    "make_trajectory",
    "operator_norm",
    "reconstruct",
    "register_loss",
    "register_mask",
    "register_model",
    "register_weight_model",
    "save_model",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
