"""Which samples to hide from a model, so that it can be scored on them without a reference."""

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.mri.sampling.layout import is_line_mask

_KEPT_CENTRE = 4  # this many samples on each side of DC are never hidden: they set the contrast


def held_out(mask: Tensor, share: float, rng: np.random.Generator, *, lines: bool) -> Tensor:
    """A random `share` of the samples of a mask (S, H or 1, W), outside the centre, and at least one if there is any.

    With `lines`, a line mask loses whole lines. One coil needs that: a single point follows from its line's others.
    """
    sampled = mask.cpu().numpy()
    sampled = sampled[:, :1] if lines and is_line_mask(sampled) else sampled
    rows, columns = (np.abs(np.arange(n) - n // 2 + 0.5) < _KEPT_CENTRE for n in sampled.shape[1:])
    hidden = np.zeros(sampled.shape, bool)
    for plane, candidates in zip(hidden, sampled & ~(rows[:, None] & columns), strict=True):
        if len(places := np.flatnonzero(candidates)):
            plane.flat[rng.choice(places, max(round(share * len(places)), 1), replace=False)] = True
    return torch.from_numpy(hidden).to(mask.device)
