"""What a figure shows of one slice. It is apart from the drawing, which is slow to import."""

from dataclasses import dataclass

import numpy as np

from unrolled_admm.models.solve import History


@dataclass(frozen=True)
class SliceView:
    """Images are cropped magnitudes (h, w). `weights` are the filters (F, k, k), μ (h, w) and Λ (F or 2F, h, w)."""

    title: str
    mask: np.ndarray
    zero_filled: np.ndarray
    image: np.ndarray
    target: np.ndarray | None
    history: History | None
    stop_reason: str
    warning: str | None = None
    weights: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
