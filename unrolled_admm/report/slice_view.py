"""What a figure shows of one slice, series or volume. It is apart from the drawing, which is slow to import."""

from dataclasses import dataclass

import numpy as np

from unrolled_admm.models.solve import History


@dataclass(frozen=True)
class SliceView:
    """Images are cropped magnitudes (T, D, h, w), where T and D may be 1.

    Attributes:
        mask: (T, D, H, W); or with a `trajectory`, which of its points (readouts, samples, components) were measured.
        rate: The share of k-space that is sampled.
        weights: The filters (F, k, k), μ (h, w) and Λ (F or 2F, h, w).
    """

    title: str
    mask: np.ndarray
    rate: float
    zero_filled: np.ndarray
    image: np.ndarray
    target: np.ndarray | None
    history: History | None
    stop_reason: str
    warning: str | None = None
    weights: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    trajectory: np.ndarray | None = None

    @property
    def images(self) -> dict[str, np.ndarray]:
        """Those to compare, by their titles."""
        first = "Zero-filled" if self.trajectory is None else "Gridding"
        return ({} if self.target is None else {"Reference": self.target}) | {
            first: self.zero_filled,
            "Result": self.image,
        }

    @property
    def white(self) -> float:
        """A few bright pixels must not leave the rest dark."""
        truth = self.image if self.target is None else self.target
        return float(np.percentile(truth, 99.8)) or float(truth.max()) or 1.0
