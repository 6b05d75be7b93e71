"""The means of several models over the same scans, and the test of each against the first.

The unit is the scan. Its slices share a subject, the coils and the mask, so as pairs of their own they would give
p-values that are far too small. The test is Wilcoxon's: PSNR, SSIM and NMSE have outliers, and SSIM has a ceiling.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unrolled_admm.report.metrics import METRICS

#: With fewer pairs, no outcome of the two-sided test is below 0.05.
FEWEST_PAIRS = 6
TESTED = ("psnr", "ssim", "nmse")


class ModelResults(NamedTuple):
    """One model's entries of metrics.json, and its messages of failure, by the scan's name."""

    label: str
    folder: str
    scans: Mapping[str, Mapping[str, Any]]
    failed: Mapping[str, str]


def summarise(models: Sequence[ModelResults]) -> dict[str, Any]:
    """The contents of comparison.json. A model with no result at all does not cost the others their means."""
    working = [model for model in models if model.scans]
    paired = [name for name in working[0].scans if all(name in model.scans for model in working)]
    rows = {model.label: _row(model) for model in models}
    counts = {}
    for key in (*METRICS, "seconds"):
        values = np.array([[model.scans[name].get(key, math.nan) for name in paired] for model in working], float)
        values = values[:, ~np.isnan(values).any(0)]
        counts[key] = values.shape[1]
        for model, own in zip(working, values, strict=True):
            rows[model.label][key] = _mean_and_deviation(own)
        if key in TESTED and working[0] is models[0]:
            chances = [signed_rank_test(own, values[0]) for own in values[1:]]
            for model, chance, corrected in zip(working[1:], chances, holm(chances), strict=True):
                rows[model.label][key] |= {"p": chance, "p_holm": corrected}
    return {"models": rows, "paired": paired, "counts": counts}


def signed_rank_test(values: np.ndarray, baseline: np.ndarray) -> float:
    """The two-sided p-value. Equal pairs are left out, and too few others give NaN."""
    differs = values != baseline
    if differs.sum() < FEWEST_PAIRS:
        return math.nan
    from scipy.stats import wilcoxon

    return float(wilcoxon(values[differs] - baseline[differs]).pvalue)


def holm(chances: Sequence[float]) -> list[float]:
    """The p-values, corrected for their number by Holm's method. NaN stands for a test that was not made."""
    values = np.array(chances, float)
    made = int(np.isfinite(values).sum())
    order = np.argsort(values)[:made]
    values[order] = np.maximum.accumulate(values[order] * np.arange(made, 0, -1)).clip(max=1)
    return values.tolist()


def _row(model: ModelResults) -> dict[str, Any]:
    """A shipped model has other weights for a series, so it can have two sizes."""
    sizes = sorted({record["parameters"] for record in model.scans.values()})
    return {"folder": model.folder, "parameters": sizes, "failed": dict(model.failed)}


def _mean_and_deviation(values: np.ndarray) -> dict[str, float]:
    """The PSNR of an exact image is infinite, and then there is no deviation."""
    mean = float(values.mean()) if len(values) else math.nan
    has_deviation = len(values) > 1 and math.isfinite(mean)
    return {"mean": mean, "std": float(values.std(ddof=1)) if has_deviation else math.nan}
