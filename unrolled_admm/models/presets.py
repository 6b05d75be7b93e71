"""The named models."""

from dataclasses import replace
from typing import NamedTuple

from unrolled_admm.models.config import STEPS, WEIGHTS, ModelConfig, RegularizerConfig
from unrolled_admm.rules import Rules


class Shipped(NamedTuple):
    """The stems of a named model's files in weights/. Without one for series, it takes them frame by frame."""

    slices: str
    real_slices: str
    series: str | None = None


#: The models whose weights ship in the package.
SHIPPED = {
    "pretrained": Shipped("pretrained_v3", "pretrained_v2_real", "pretrained_v3_series"),
    "pretrained_v1": Shipped("pretrained_v1", "pretrained_v1_real"),
    "pretrained_v2": Shipped("pretrained_v2", "pretrained_v2_real"),
    "pretrained_series": Shipped("pretrained_v3_series", "pretrained_v3_series"),
}

_PAPER = ModelConfig(rules=Rules(maps_imply_coils=False, least_noise_share=0.25))
_FOR_REAL_DATA = replace(
    _PAPER,
    normalise=True,
    start="least_squares",
    sigma_rule=False,
    tau2=1.0,
    tau3=1.0,
    mu=1.0,
    data_term="auto",
    coil_noise=0.009,
    final_projection=True,
    restore_samples=True,
)
_TUNED = replace(_FOR_REAL_DATA, sigma=0.03, lam=2.0, lam_lowpass=0.6, noise_gain=0.5, gamma=5e-4)

PRESETS: dict[str, ModelConfig] = {
    "paper_sgs": _PAPER,
    "paper_generalized": replace(_PAPER, algorithm="generalized"),
    "paper_2sfppa": replace(_PAPER, algorithm="2sfppa"),
    "classical": replace(_TUNED, trim_readout=True, stop_noise=0.1, stop_rel_err=None, stop_change=1e-2),
    "learned_scalars": replace(_TUNED, layers=10, learn=dict.fromkeys(STEPS + WEIGHTS, "per_layer")),
    "learned_regularizer": replace(
        _FOR_REAL_DATA,
        layers=12,
        regularizer=RegularizerConfig(),
        sigma=0.04,
        lam=1.0,
        lam_lowpass=0.1,
        tau=1.3,
        learn={**dict.fromkeys(STEPS, "per_layer"), **dict.fromkeys(WEIGHTS, "shared")},
    ),
}

#: The presets whose weight model has another form for time series.
SERIES_PRESETS = {
    "learned_regularizer": replace(PRESETS["learned_regularizer"], regularizer=RegularizerConfig(name="series_cnn"))
}


def has_series_weights(model: object) -> bool:
    """Whether this is the name of a model that has other weights for a time series."""
    if not isinstance(model, str):
        return False
    return model in SERIES_PRESETS or (model in SHIPPED and SHIPPED[model].series is not None)
