"""Training of the learned peers within a budget of CPU time."""

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from deepinv.physics import MRI
from torch import Tensor

from benchmarks.peers.networks import Design, LearnedPeer, make_physics, to_planes, zero_filled_peak
from unrolled_admm.training.soap import Soap


def train(design: Design, kspace: np.ndarray, masks: list[np.ndarray], seconds: float) -> tuple[LearnedPeer, int]:
    """Train for `seconds` of this process's CPU time, so that other load on the machine does not shorten it."""
    torch.manual_seed(0)
    peer = LearnedPeer(design)
    kernels, others = ([value for value in peer.parameters() if (value.ndim == 4) == kind] for kind in (True, False))
    optimiser = Soap(
        [{"params": others}, {"params": kernels, "rotate": design.soap, "weight_decay": design.weight_decay}]
    )
    examples = _examples(design, kspace, masks)
    start, steps = time.process_time(), 0
    while (progress := (time.process_time() - start) / seconds) < 1:
        warm_up = min(1.0, progress / 0.04)
        for group in optimiser.param_groups:
            group["lr"] = design.learning_rate * warm_up * (1 + math.cos(math.pi * progress)) / 2
        target, physics = next(examples)
        error = _magnitude(peer(physics.A(target), physics)) - _magnitude(target)
        loss = error.abs().mean() + error.square().mean().add(1e-12).sqrt()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(peer.parameters(), 0.1, foreach=True)
        optimiser.step()
        steps += 1
    return peer.eval(), steps


def _magnitude(planes: Tensor) -> Tensor:
    return planes.square().sum(1).add(1e-10).sqrt()


def _examples(design: Design, kspace: np.ndarray, masks: list[np.ndarray]) -> Iterator[tuple[Tensor, MRI]]:
    """Flipped strips of rows, each scaled by its slice's zero-filled peak, under each mask in turn.

    A line mask treats rows independently. Under a 2-D mask, a strip stands for the image that repeats it, whose
    k-space lies on every n-th row.
    """
    random = np.random.default_rng(0)
    count, height, width = kspace.shape
    planes = to_planes(kspace)
    images = make_physics(np.ones(width), (height, width)).A_adjoint(planes)
    samplings = []
    for mask in masks:
        mask = mask.reshape(-1, width)
        rows = design.line_rows if (mask == mask[0]).all() else design.other_rows
        scales = zero_filled_peak(planes, make_physics(mask, (height, width)))
        samplings.append((rows, scales, make_physics(mask[:: height // rows], (rows, width))))
    for rows, scales, physics in itertools.cycle(samplings):
        index, top = random.integers(count), random.integers(height - rows + 1)
        flips = [axis for axis in (-2, -1) if random.random() < 0.5]
        yield images[index, None, :, top : top + rows].flip(flips) / scales[index], physics
