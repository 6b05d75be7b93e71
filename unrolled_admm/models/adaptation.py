"""Tuning a copy of a network on one scan's own samples, with no reference.

Each step hides some of the samples, reconstructs from the rest, and lowers the error on the hidden ones. A further set
of samples is never trained on, and decides where to stop. See Yaman et al., Zero-Shot Self-Supervised Learning for MRI
Reconstruction, 2022.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from unrolled_admm.errors import InputError
from unrolled_admm.models.interface import refuse_own_forward, takes_arrays
from unrolled_admm.models.network import Network
from unrolled_admm.models.parameters import scalars_and_others
from unrolled_admm.models.self_supervision import HeldOutSplit
from unrolled_admm.models.weight_models import WeightModel
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.pieces import has_strips, strips
from unrolled_admm.mri.sampling.held_out import held_out
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import energy

_SLICES = 3
_STRIP_PIXELS = 10_000
_MOST_PIECES = 6
_ROUNDS, _STEPS_PER_ROUND, _WARM_UP = 3, 6, 4
_STOP_SHARE, _STEP_SHARE = 0.08, 0.15
_NETWORK_RATE, _SCALAR_RATE = 5e-4, 1.5e-2


class Adapted(NamedTuple):
    """The tuned copy, the steps that it keeps, and by how many dB they lower the error on the samples held out."""

    network: Any
    steps: int
    gain: float


class _Piece(NamedTuple):
    """A slice or a strip of one. Its mask leaves out the samples `stop`, which only decide where to stop."""

    scan: Arrays
    stop: Tensor


def slices_to_adapt_on(count: int) -> list[int]:
    """A few of a volume's slices, spread over its middle."""
    return sorted({count * (2 * step + 3) // (2 * _SLICES + 4) for step in range(_SLICES)})


def check_adaptable(network: nn.Module) -> None:
    """Refuse a model that has nothing to tune, or cannot be scored on single samples."""
    if takes_arrays(network):
        refuse_own_forward(network)
    if next(network.parameters(), None) is None:
        raise InputError("adapt=true needs a model with learned weights, such as pretrained")


@torch.inference_mode(False)
@torch.enable_grad()
def adapt(
    network: nn.Module, slices: Sequence[Arrays], *, real: bool, seed: int, progress: Callable[[int, int], None]
) -> Adapted:
    """Tune a copy of `network` on these slices of a scan. `progress` is told each step, and the most there can be."""
    check_adaptable(network)
    rng = np.random.default_rng(seed)
    pieces = _pieces(slices, rng)
    tuned = copy.deepcopy(network).eval()
    if type(tuned) is Network or not any(value.requires_grad for value in tuned.parameters()):
        tuned.requires_grad_()  # the part that a user's own model keeps frozen stays so
    if not pieces:
        return Adapted(tuned, 0, 0.0)
    scalars, others = scalars_and_others(tuned)
    groups = [{"params": scalars, "lr": _SCALAR_RATE}, {"params": others, "lr": _NETWORK_RATE}]
    for module in tuned.modules():
        if isinstance(module, WeightModel):
            module.feedback = 0.5
    optimiser, most = torch.optim.Adam(groups, betas=(0.7, 0.99)), _ROUNDS * _STEPS_PER_ROUND
    schedule = LambdaLR(optimiser, lambda done: min((done + 1) / _WARM_UP, 1, 2 * (1 - done / most)))

    @torch.no_grad()
    def score() -> float:
        errors = [_error(tuned, *each, real) for each in pieces]
        return float(-10 * torch.stack(errors).sum().log10())

    start = score()
    best, weights = Adapted(tuned, 0, 0.0), copy.deepcopy(tuned.state_dict())
    for step in range(1, most + 1):
        scan = pieces[step % len(pieces)].scan
        optimiser.zero_grad()
        _error(tuned, scan, held_out(scan, _STEP_SHARE, rng, anywhere=True), real).log().sum().backward()
        torch.nn.utils.clip_grad_norm_(tuned.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        progress(step, most)
        if step % _STEPS_PER_ROUND == 0:
            if (gain := score() - start) > best.gain:
                best, weights = Adapted(tuned, step, gain), copy.deepcopy(tuned.state_dict())
            elif step > best.steps + _STEPS_PER_ROUND:  # two rounds without a gain
                break
    tuned.load_state_dict(weights)
    return best


def _error(network: nn.Module, scan: Arrays, hidden: Tensor, real: bool) -> Tensor:
    error = HeldOutSplit(network, scan, hidden, real=real).error()
    return error + torch.finfo(error.dtype).tiny


def _pieces(slices: Sequence[Arrays], rng: np.random.Generator) -> list[_Piece]:
    """The brightest parts of the scan that have samples to spare."""
    scale = torch.cat([largest_part(each.kspace) for each in slices]).amax(0, keepdim=True)
    parts: list[Arrays] = []
    for scan in slices:
        # The copies are ordinary tensors, also if the caller works in inference mode.
        kspace, maps = (
            divided(scan.kspace * scan.mask[:, None], scale),
            None if scan.maps is None else scan.maps.clone(),
        )
        parts += _strips(scan._replace(kspace=kspace, mask=scan.mask.clone(), maps=maps))
    powers = [float(energy(part.kspace).sum()) for part in parts]
    pieces = []
    for index in np.argsort(powers)[::-1][:_MOST_PIECES]:
        stop = held_out(parts[index], _STOP_SHARE, rng, anywhere=True)
        if powers[index] > 0.05 * max(powers) and stop.any():
            pieces.append(_Piece(parts[index]._replace(mask=parts[index].mask & ~stop), stop))
    return pieces


def _strips(scan: Arrays) -> list[Arrays]:
    height, width = scan.kspace.shape[2:]
    count = max(round(height * width / _STRIP_PIXELS), 1) if has_strips(scan) else 1
    if count == 1:
        return [scan]
    size = height // count // 4 * 4 or 1
    return strips(scan, list(range((height - count * size) // 2, height - size + 1, size)[:count]), size)
