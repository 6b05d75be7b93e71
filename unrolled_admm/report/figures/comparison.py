"""The figures of the paper's experiments."""

from pathlib import Path

import numpy as np

from unrolled_admm.report.comparison import Comparison
from unrolled_admm.report.figures.drawing import add_colour_bar, new_figure, save, show, show_mask, style_curves

_SKIPPED = 10  # the paper leaves the first iterations out of its RelErr curves


def draw_images(path: Path, comparison: Comparison) -> Path:
    """The truth and each solver's result; below them the mask and the errors, ten times enlarged."""
    columns = 1 + len(comparison.runs)
    figure = new_figure(f"{comparison.origin}  ·  {comparison.case}", 3.3 * columns + 0.6, 7.6)
    upper, lower = figure.subplots(2, columns)
    show(upper[0], np.abs(comparison.truth), "Truth", 1)
    show_mask(lower[0], comparison.mask)
    for column, run in enumerate(comparison.runs, 1):
        show(upper[column], np.abs(run.image), f"{run.model}\nRLNE {run.rlne[-1]:.2%}, {len(run.rlne)} iterations", 1)
        drawn = show(lower[column], 10 * np.abs(run.image - comparison.truth), "10 × error", 1, colours="inferno")
    add_colour_bar(lower[-1], drawn)
    return save(figure, path)


def draw_curves(path: Path, comparison: Comparison) -> Path:
    """The paper's PSNR, RLNE and RelErr, against time and against iterations."""
    figure = new_figure(f"{comparison.origin}  ·  {comparison.case}", 13, 7.2)
    grid = figure.subplots(2, 3)
    for row, against in zip(grid, ("Seconds in the solver", "Iteration"), strict=True):
        for run in comparison.runs:
            x = np.arange(1, len(run.rlne) + 1) if against == "Iteration" else run.history.seconds
            first = _SKIPPED if len(x) > 2 * _SKIPPED else 0
            row[0].plot(x, comparison.paper_psnr(run), label=run.model.replace("$", r"\$"))
            row[1].semilogy(x, run.rlne)
            row[2].semilogy(x[first:], run.history.rel_err[first:])
        for axes, title in zip(row, ("The paper's PSNR, dB", "RLNE", "RelErr"), strict=True):
            style_curves(axes, against, title)
    grid[0, 0].legend(frameon=False)
    return save(figure, path)
