"""What a figure shows of one slice, series or volume. It is apart from the drawing, which is slow to import."""

from dataclasses import dataclass

import numpy as np

from unrolled_admm.models.solve import History

_CLIPPED = 0.005  # the share of the object that is shown as white
_SPIKE = 9  # pixels


@dataclass(frozen=True)
class SliceView:
    """Images are cropped magnitudes (T, D, h, w), where T and D may be 1.

    Attributes:
        mask: (T, D, H, W); or with a `trajectory`, which of its points (readouts, samples, components) were measured.
        rate: The share of k-space that is sampled.
        weights: The filters (F, k, k), μ (h, w) and Λ (F or 2F, h, w).
        phase: That of the image, in radians, if the output is complex.
        maps: The coil maps (sets, C, h, w) of the middle plane.
        error_map: The expected error, like the image.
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
    phase: np.ndarray | None = None
    maps: np.ndarray | None = None
    error_map: np.ndarray | None = None

    @property
    def start_name(self) -> str:
        """The title of `zero_filled`."""
        return "Zero-filled" if self.trajectory is None else "Gridding"

    @property
    def images(self) -> dict[str, np.ndarray]:
        """Those to compare, by their titles."""
        return ({} if self.target is None else {"Reference": self.target}) | {
            self.start_name: self.zero_filled,
            "Result": self.image,
        }

    @property
    def white(self) -> float:
        """A few bright pixels must not leave the rest dark, nor an empty background leave a small object white."""
        truth = self.image if self.target is None else self.target
        brightest = np.sort(truth, axis=None)[::-1]
        # The object's size is the number of pixels over which its energy is spread. A lone spike is cut down first.
        energies = np.square(
            np.minimum(brightest, brightest[min(_SPIKE, truth.size - 1)]) / (brightest[0] or 1), dtype=float
        )
        if not energies.any():
            return float(brightest[0]) or 1.0
        pixels = energies.sum() ** 2 / np.square(energies).sum()
        return float(brightest[int(_CLIPPED * pixels)])
