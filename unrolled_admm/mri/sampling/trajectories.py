"""Generated trajectories, in cycles per field of view. On a non-square grid they are those of a stretched square."""

import math
from dataclasses import dataclass

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.options import check_number

TRAJECTORY_KINDS = ("radial", "golden_angle", "spiral")

GOLDEN = (math.sqrt(5) - 1) / 2
_STEP = 0.5  # cells between the samples of a readout
_ARMS = 12
_FULL_RADIUS = 10  # cells. Inside it a spiral's turns are one cell apart, for the coil maps


@dataclass(frozen=True)
class TrajectoryConfig:
    """The `trajectory.*` keys of both commands.

    Attributes:
        kind: One of TRAJECTORY_KINDS.
        acceleration: The spokes, or the turns of a spiral, that fill k-space, over those that are taken.
        readouts: The spokes of one image, in place of `acceleration`; or the arms of a spiral.
    """

    kind: str
    acceleration: float = 4
    readouts: int | None = None

    def __post_init__(self) -> None:
        if self.kind not in TRAJECTORY_KINDS:
            raise InputError(f"trajectory={self.kind}: must be one of {', '.join(TRAJECTORY_KINDS)}")
        check_number("trajectory.acceleration", self.acceleration, at_least=1, at_most=1000)
        check_number("trajectory.readouts", self.readouts, at_least=1, at_most=2**14, whole=True, optional=True)


def make_trajectory(config: TrajectoryConfig, shape: tuple[int, int], frames: int = 1, turn: float = 0.0) -> np.ndarray:
    """(frames, readouts, samples, 2), begun at the share `turn` of a circle. Each frame fills gaps of those before."""
    side = max(shape)
    if config.kind == "spiral":
        count, circle = config.readouts or _ARMS, 2 * math.pi
        readout = _arm(side / 2, count, config.acceleration)
    else:
        count, circle = config.readouts or max(round(math.pi / 2 * side / config.acceleration), 1), math.pi
        readout = np.arange(-side / 2, side / 2, _STEP) + 0j
    frame, number = np.ogrid[:frames, :count]
    shares = (frame * count + number) * GOLDEN if config.kind == "golden_angle" else (number + frame * GOLDEN) / count
    points = np.exp(1j * (circle * shares + 2 * math.pi * turn))[..., None] * readout / side
    return np.stack([points.real * shape[0], points.imag * shape[1]], -1).astype(np.float32)


def _arm(radius: float, arms: int, acceleration: float) -> np.ndarray:
    """One arm as complex numbers. Outside the centre, the gap between turns grows in proportion to the distance."""
    radii, turns = np.linspace(0, radius, 8192), radius / acceleration
    beyond = (radii - min(_FULL_RADIUS, turns / 2)).clip(0)
    slopes = np.concatenate([[0], np.geomspace(1e-4, 1e4, 400)])
    densities = 1 / (1 + slopes[:, None] * beyond[::16])
    slope = slopes[np.abs(densities.mean(1) * radius - turns).argmin()]
    angles = 2 * math.pi / arms * np.cumsum(radii[1] / (1 + slope * beyond))
    lengths = np.concatenate([[0], np.hypot(radii[1], radii[1:] * np.diff(angles)).cumsum()])
    wanted = np.arange(0, lengths[-1], _STEP)
    return np.interp(wanted, lengths, radii) * np.exp(1j * np.interp(wanted, lengths, angles))
