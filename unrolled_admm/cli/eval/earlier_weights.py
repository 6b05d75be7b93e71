"""A run goes on with the shipped weights that it began with, although their name has moved on to newer ones."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from unrolled_admm.cli.eval.model import EvaluatedModel
from unrolled_admm.errors import InputError
from unrolled_admm.models.presets import SHIPPED
from unrolled_admm.report.results import read_results


def as_begun(model: EvaluatedModel, metrics_path: Path) -> EvaluatedModel:
    """The model, under the lasting name of the weights that gave the results which it resumes."""
    if model.source not in SHIPPED or not model.settings.resume or not metrics_path.exists():
        return model
    stored = read_results(metrics_path)
    try:
        name, run = stored["config"]["model"]["name"], stored["run"]
        # The releases that did not record the weights for a series had no others for it.
        checksums = {"weights": run["weights"], "series_weights": run.get("series_weights", run["weights"])}
    except (KeyError, TypeError):
        return model
    if name != model.source:
        return model
    earlier = (replace(model, source=other) for other in SHIPPED if other.startswith(f"{name}_v"))
    for candidate in (model, *earlier):
        with suppress(InputError):  # the user's overrides need not fit other weights
            if candidate.checksums == checksums:
                return candidate
    return model
