"""Which samples to hide from a model, so that it can be scored on them without a reference."""

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.layout import as_lines

_KEPT_CENTRE = 4  # this many samples on each side of DC are never hidden: they set the contrast
_FEW = 0.2
_FEWEST_READOUTS = 12


def held_out(scan: Arrays, share: float, rng: np.random.Generator, *, anywhere: bool = False) -> Tensor:
    """A mask of a random `share` of the samples that may be hidden, and at least one if there is any.

    A line mask loses whole lines. A single point would be too easy to tell from the others of its line. Where k-space
    is fully sampled a model never meets a gap, so there it is not shown one either, unless nothing else is left
    or samples may be hidden `anywhere`.
    """
    mask = scan.mask
    if scan.geometry.trajectory is not None:
        return _of_readouts(mask.expand(-1, *scan.kspace.shape[2:]), share, rng)
    sampled = as_lines(mask.cpu().numpy())
    rows, columns = (np.abs(np.arange(n) - n // 2 + 0.5) < _KEPT_CENTRE for n in sampled.shape[1:])
    hidden = np.zeros(sampled.shape, bool)
    for plane, acquired in zip(hidden, sampled, strict=True):
        outer = acquired & ~(rows[:, None] & columns)
        beside_gap = outer if anywhere else outer & ~_surrounded(acquired)
        if len(places := np.flatnonzero(beside_gap if beside_gap.sum() > _FEW * outer.sum() else outer)):
            plane.flat[rng.choice(places, max(round(share * len(places)), 1), replace=False)] = True
    return torch.from_numpy(hidden).to(mask.device)


def _of_readouts(mask: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    """Whole spokes or arms. Where there are only a few, stretches of them."""
    _, readouts, samples = mask.shape
    parts = 1 if readouts >= _FEWEST_READOUTS else _FEWEST_READOUTS
    chosen = np.zeros(readouts * parts, bool)
    chosen[rng.choice(len(chosen), max(round(share * len(chosen)), 1), replace=False)] = True
    stretches = chosen.reshape(readouts, parts)[:, np.arange(samples) * parts // samples]
    return mask & torch.from_numpy(stretches).to(mask.device)


def _surrounded(mask: np.ndarray) -> np.ndarray:
    """The samples whose neighbours were all acquired."""
    for axis in (0, 1):
        mask = mask & np.roll(mask, 1, axis) & np.roll(mask, -1, axis)
    return mask
