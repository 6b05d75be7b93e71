"""The models that choose μ and Λ. A checkpoint names one of this registry, so loading it imports nothing."""

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import RegularizerConfig
from unrolled_admm.models.weight_models.base import Context, Factors, WeightModel
from unrolled_admm.models.weight_models.cnn import Cnn

__all__ = ["WEIGHT_MODELS", "Context", "Factors", "WeightModel", "make_weight_model"]

WEIGHT_MODELS: dict[str, type[WeightModel]] = {"cnn": Cnn}


def make_weight_model(config: RegularizerConfig, runs: int) -> WeightModel:
    """The untrained model that `config` names, for this many runs."""
    if config.name not in WEIGHT_MODELS:
        raise InputError(f"regularizer.name={config.name!r} must be one of {', '.join(WEIGHT_MODELS)}")
    return WEIGHT_MODELS[config.name](config, runs)
