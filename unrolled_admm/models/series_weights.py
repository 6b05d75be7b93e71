"""Which of a shipped model's weights a scan gets."""

from typing import Any, TypeVar, cast

from torch import nn

from unrolled_admm.models.loading import load_model
from unrolled_admm.models.presets import has_series_weights

Model = TypeVar("Model", bound=nn.Module)


def model_for_frames(
    loaded: Model, name: object, frames: int, *, by_plane: bool, real: bool, **overrides: Any
) -> Model:
    """`loaded`, which `load_model` gave for `name`; or that model's weights for a series, if the frames are joined."""
    if frames > 1 and not by_plane and has_series_weights(name):
        return cast(Model, load_model(str(name), real=real, series=True, **overrides))
    return loaded
