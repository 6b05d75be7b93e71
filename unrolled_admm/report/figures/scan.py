"""The figures of one scan."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unrolled_admm.report.figures.drawing import (
    add_colour_bar,
    new_figure,
    quality,
    save,
    show,
    show_mask,
    style_curves,
)
from unrolled_admm.report.slice_view import SliceView

_STOPS = {
    "iterations": "as asked",
    "layers": "all layers",
    "settled": "the image settled",
    "rel_err": "RelErr reached",
    "rlne": "RLNE reached",
    "kkt": "KKT tolerance reached",
    "cap": "the cap",
    "no_signal": "no signal",
}


def draw_scan(path: Path, view: SliceView, model: str) -> Path:
    """Reference, zero-filled image, result and error; below them the mask and the convergence curves."""
    target, history = view.target, view.history
    columns = 3 if target is None else 4
    tall = float(np.clip(view.image.shape[0] / view.image.shape[1], 0.5, 1.6)) * 3.3 + 0.5
    figure = new_figure(f"{view.title}  ·  {model}", 3.5 * columns, tall + 3.5)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=(tall, 3.2)).flat
    if view.warning:
        upper.suptitle(textwrap.fill(f"Warning: {view.warning}", 38 * columns), color="firebrick", fontsize=11)

    truth = view.image if target is None else target
    peak = float(truth.max()) or 1.0
    # A few bright pixels must not leave the rest dark.
    white = float(np.percentile(truth / peak, 99.8)) or 1.0
    panels = [] if target is None else [("Reference", target)]
    panels += [
        (name + quality(image, target), image)
        for name, image in (("Zero-filled", view.zero_filled), ("Result", view.image))
    ]
    row = upper.subplots(1, columns)
    for axes, (title, image) in zip(row, panels, strict=False):
        show(axes, image / peak, title, white)
    error = 100 * np.abs(view.image - (view.zero_filled if target is None else target)) / peak
    title = "|Result − zero-filled|" if target is None else "Error: |result − reference|"
    add_colour_bar(row[-1], show(row[-1], error, title, np.percentile(error, 99.9), colours="inferno"), "% of the peak")

    has_rlne = history is not None and history.rlne is not None
    row = lower.subplots(1, 3 + has_rlne)
    show_mask(row[0], view.mask)
    if history is not None:
        residuals = {
            "primal η_P": history.primal,
            "dual η_D": history.dual,
            "TV η₁": history.tv,
            "wavelet η₂": history.wavelet,
        }
        stop = f"{len(history.primal)} iterations: {_STOPS.get(view.stop_reason, view.stop_reason)}"
        _curves(row[1], f"KKT residuals\n{stop}", residuals)
        _curves(row[2], "Penalty σ", {"σ": history.sigma})
        if history.rlne is not None:
            _curves(row[3], "RLNE, %", {"RLNE": 100 * history.rlne})
    return save(figure, path)


def draw_weights(path: Path, view: SliceView) -> Path:
    """Write the `weights_figure` of this slice."""
    assert view.weights is not None
    return save(weights_figure(view.title, view.image, *view.weights), path)


def weights_figure(title: str, image: np.ndarray, filters: np.ndarray, mu: np.ndarray, lam: np.ndarray) -> Figure:
    """The convex problem that the network chose last: μ, and each filter of W above its maps of Λ."""
    parts = ["Λ"] if len(lam) == len(filters) else ["Λ along", "Λ across"]  # the smooth phase
    columns = min(len(filters), 8)
    rows = math.ceil(len(filters) / columns)
    tall = float(np.clip(mu.shape[0] / mu.shape[1], 0.5, 1.6))
    heights = (3.6 * tall + 0.4, rows * (1.0 + (0.3 + 1.7 * tall) * len(parts)))
    figure = new_figure(f"{title}  ·  learned filters and weight maps", 14, sum(heights) + 0.4)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights).flat

    first, *others = upper.subplots(1, 3)
    show(first, image, "Result", float(np.percentile(image, 99.8)))
    for axes, (name, values) in zip(
        others, (("μ, the weight of TV", mu), ("Λ, mean of the filters", lam.mean(0))), strict=True
    ):
        add_colour_bar(axes, show(axes, values, name, np.percentile(values, 99.5), colours="viridis"))

    ratios = [0.75, *[1.7 * tall] * len(parts)] * rows
    grid = lower.subplots(len(ratios), columns, squeeze=False, height_ratios=ratios)
    for axes in grid.flat:
        axes.set_axis_off()
    for index, taps in enumerate(filters):
        row, column = divmod(index, columns)
        first, *below = grid[row * (1 + len(parts)) :, column]
        reach = float(np.abs(taps).max())
        show(first, taps, f"Filter {index}, ±{reach:.2g}", reach, bottom=-reach, colours="RdBu_r")
        for axes, part, weights in zip(below, parts, lam[index :: len(filters)], strict=False):
            top = float(np.percentile(weights, 99.5))
            show(axes, weights, f"{part}, 0 to {top:.3g}", top, colours="viridis")
    return figure


def _curves(axes: Axes, title: str, curves: dict[str, np.ndarray]) -> None:
    """On a logarithmic axis if the values span enough for one."""
    values = np.concatenate(list(curves.values()))
    positive = values[np.isfinite(values) & (values > 0)]
    for label, curve in curves.items():
        axes.plot(np.arange(1, len(curve) + 1), curve, label=label, marker="." if len(curve) <= 20 else "")
    if len(positive) and positive.max() > 100 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
    if len(curves) > 1:
        axes.legend(fontsize=8, ncols=2, framealpha=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style_curves(axes, "Iteration", title)
