"""A deeper, wider or richer network that starts near a trained one."""

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.models.network import Network


@torch.no_grad()
def take_over(network: Network, trained: Network) -> None:
    """Give `network` the trained values. Further layers repeat the middle ones.

    Further channels and convolutions of the CNN have no effect at first. Other new parts keep their start.
    """
    old, depth = trained.state_dict(), len(trained.layers)
    if len(network.layers) < depth:
        raise InputError(f"grow=true cannot take layers away: the trained model has {depth}")
    learned = network.config.regularizer
    step = learned.renew_every if learned else 1
    runs = _repeating(-(-depth // step), -(-len(network.layers) // step))
    for name, values in network.state_dict().items():
        part, _, rest = name.partition(".")
        if part in ("layers", "schedule"):
            index, _, rest = rest.partition(".")
            run, place = divmod(int(index), step)
            name = f"{part}.{min(runs[run] * step + place, depth - 1)}.{rest}"
        if name in old:
            _fill(name, values, old[name], runs)
        elif name.startswith("regularizer.coarse."):  # each adds to its input
            values.zero_()


def _repeating(old: int, new: int) -> list[int]:
    """For each new run, the old one that it copies. The first and the last are special, and stay single."""
    ends = 1 if old > 2 else 0
    middle = [ends + (2 * at + 1) * (old - 2 * ends) // (2 * (new - 2 * ends)) for at in range(new - 2 * ends)]
    return [0] * ends + middle + [old - 1] * ends


def _fill(name: str, new: Tensor, old: Tensor, runs: list[int]) -> None:
    """Put the old values at the start of each axis. A convolution's old outputs ignore its new inputs."""
    is_convolution = name.endswith((".weight", ".bias"))
    if not is_convolution and old.ndim and (len(old), len(new)) == (max(runs) + 1, len(runs)):
        old = old[runs]
    fits = old.ndim == new.ndim and all(before <= after for before, after in zip(old.shape, new.shape, strict=True))
    if not fits or (name.endswith(".filters") and old.shape != new.shape):
        raise InputError(f"grow=true cannot make the trained {name} of shape {tuple(old.shape)} fit {tuple(new.shape)}")
    if is_convolution:
        new[: len(old)] = 0
    new[tuple(map(slice, old.shape))] = old
