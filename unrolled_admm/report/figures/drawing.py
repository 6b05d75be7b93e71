"""What all figures share. They use no pyplot, so they need no display and leave no state behind."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unrolled_admm.io import atomic_path
from unrolled_admm.report.metrics import score


def new_figure(title: str, width: float, height: float) -> Figure:
    """An empty figure, sized in inches. The title is shown as it is, `$` included."""
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False, fontweight="bold")
    return figure


def show(axes: Axes, image: np.ndarray, title: str, top: float, *, bottom: float = 0, colours: str = "gray") -> Any:
    """An image without axes."""
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_axis_off()
    return axes.imshow(image, cmap=colours, vmin=bottom, vmax=top if top > bottom else bottom + 1)


def add_colour_bar(axes: Axes, drawn: Any, label: str = "") -> None:
    """A bar as tall as the image beside it."""
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def show_mask(axes: Axes, mask: np.ndarray, name: str = "Mask", rate: float | None = None) -> None:
    """The sampling pattern, with the rate that it really has."""
    rate = rate or float(mask.mean())
    show(axes, mask.astype(float), f"{name}\n{rate:.1%} sampled, {1 / rate:.2f}×", 1)
    # Without a frame, sampled columns run into the white page.
    axes.set_axis_on()
    axes.set(xticks=[], yticks=[])


def quality(image: np.ndarray, target: np.ndarray | None) -> str:
    """A caption's second line."""
    if target is None or not target.any():
        return ""
    metrics = score(torch.from_numpy(image), torch.from_numpy(target))
    return f"\n{metrics['psnr']:.2f} dB, SSIM {metrics['ssim']:.3f}"


def style_curves(axes: Axes, x: str, title: str) -> None:
    """Label a plot of curves."""
    axes.set_xlabel(x)
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save(figure: Figure, path: Path, *, description: str | None = None) -> Path:
    """Write a PNG atomically."""
    with atomic_path(path) as temporary, warnings.catch_warnings():
        # A file name may hold letters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(temporary, dpi=110, metadata={"Description": description}, pil_kwargs={"compress_level": 3})
    return path
