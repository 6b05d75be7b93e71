"""The model that a run evaluates, and what metrics.json records of it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unrolled_admm.cli.eval.checksums import weights_checksum
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.errors import InputError
from unrolled_admm.models.adaptation import check_adaptable
from unrolled_admm.models.description import keys_of
from unrolled_admm.models.interface import axes_of, is_transparent, refuse_own_forward
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.presets import SHIPPED
from unrolled_admm.models.series_weights import model_for_frames

_SERIES = 2  # frames


@dataclass
class EvaluatedModel:
    """A name or a file, with the user's `model.*` values. Each of its modules is loaded once, on first use."""

    source: str | Path
    overrides: dict[str, Any]
    settings: Settings
    _by_frames: dict[int, nn.Module] = field(default_factory=dict, init=False)

    @property
    def name(self) -> str:
        """The name, or that of the file."""
        return self.source.name if isinstance(self.source, Path) else self.source

    @cached_property
    def module(self) -> nn.Module:
        """For all scans but a series."""
        if isinstance(self.source, Path) and not self.source.is_file():
            raise InputError(f"{self.source}: the checkpoint does not exist or is not a file")
        # An untrained model must get the same random weights in every rank, and again when the run is resumed.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return load_model(self.source, real=self.settings.real, **self.overrides).to(self.settings.device)

    def for_frames(self, frames: int) -> nn.Module:
        """The module for a scan with so many frames."""
        frames = min(frames, _SERIES)
        if frames not in self._by_frames:
            self._by_frames[frames] = self._picked(frames, self.overrides).to(self.settings.device)
        return self._by_frames[frames]

    @cached_property
    def checksums(self) -> dict[str, str]:
        """Of the weights for a slice, and of those for a series."""
        # The overrides need not fit the weights for a series, as long as the input holds none.
        for_series = self._picked(_SERIES, {})
        return {"weights": weights_checksum(self.module), "series_weights": weights_checksum(for_series)}

    @property
    def config(self) -> dict[str, Any]:
        """The values of the model's keys. A user's model has the name under which it is `registered`."""
        return {"registered" if key == "name" else key: value for key, value in keys_of(self.module).items()}

    @property
    def is_untrained(self) -> bool:
        """Whether it has parameters that come from no file."""
        is_stored = isinstance(self.source, Path) or self.source in SHIPPED
        return not is_stored and next(self.module.parameters(), None) is not None

    def check(self, advice: str = "") -> None:
        """Refuse a model that cannot be loaded; or one that cannot serve the options, with this `advice`."""
        module, settings = self.module, self.settings
        axes_of(module)  # refuses axes that do not exist
        try:
            if (settings.iterations is not None or settings.converge) and not is_transparent(module):
                refuse_own_forward(module)
            if settings.adapt:
                check_adaptable(module)
        except InputError as error:
            raise InputError(f"{error}{advice}") from error

    def _picked(self, frames: int, overrides: dict[str, Any]) -> nn.Module:
        by_plane, real = self.settings.by_plane, self.settings.real
        return model_for_frames(self.module, self.source, frames, by_plane=by_plane, real=real, **overrides)
