"""`reconstruct`: from k-space to an image in one call."""

import copy
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.errors import InputError
from unrolled_admm.kernels.buffers import Pool
from unrolled_admm.models import adaptation, result
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.models.solve import solve
from unrolled_admm.mri.checks import checked_reference, checked_scan
from unrolled_admm.mri.coils.policy import coil_maps, without_empty_sets
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.shapes import Arrays, as_tensor
from unrolled_admm.options import MapSets, check_map_sets

#: The samples of k-space in one batch off the CPU: 128 MB.
BATCH_SAMPLES = 2**24
_NEAR_ONE = (0.1, 10.0)


def reconstruct(
    kspace: np.ndarray | Tensor,
    mask: np.ndarray | Tensor | None = None,
    *,
    maps: np.ndarray | Tensor | None = None,
    model: str | os.PathLike[str] | Network = "classical",
    iterations: int | None = None,
    real: bool = False,
    converge: bool = False,
    reference: np.ndarray | Tensor | None = None,
    history: bool = False,
    weights: bool = False,
    map_sets: MapSets = "auto",
    adapt: bool = False,
) -> Reconstruction:
    """Reconstruct each slice on its own. No gradient is recorded; call a `Network` for that.

    Args:
        kspace: centred, with an orthonormal FFT: (H, W), (S, H, W) or (S, C, H, W). Double precision is kept.
        mask: centred: (W,), (H, W) or one of these per slice. Absent: the samples that the zeros show as acquired.
        maps: coil maps, (C, H, W), (S, C, H, W) or (S, sets, C, H, W). Absent with several coils: ESPIRiT's.
        model: a preset's name, the path of a checkpoint or of exported parameters, or a network.
        iterations: run exactly this many. Absent: the model stops itself.
        real: solve for a real image.
        converge: after the model's layers, freeze the problem and iterate to its `stop_kkt`.
        reference: the true image, for the history and for `stop_rlne`. A real one is compared with |u|.
        history: record the residuals of every iteration, which takes longer.
        weights: also return the learned filters and maps.
        map_sets: how many sets of coil maps to use. "auto" decides for each slice, and uses all that are given.
        adapt: first tune a copy of the network on a few slices of this scan, with no reference.

    Raises:
        InputError: if an argument cannot be used.
    """
    network = load_model(model, real=real)
    if iterations is not None and (not isinstance(iterations, int | np.integer) or iterations < 1):
        raise InputError(f"iterations={iterations!r} must be a whole number, at least 1")
    if network.config.stop_rlne is not None and reference is None and iterations is None:
        raise InputError("stop_rlne needs a reference image")
    check_map_sets(map_sets)
    if network.has_own_forward and (iterations is not None or converge or history or weights or adapt):
        options = "iterations, converge, history, weights or adapt"
        raise InputError(f"{type(network).__name__} has its own forward, which cannot serve {options}")
    device = kspace.device if isinstance(kspace, Tensor) else _device_of(network)
    scan = checked_scan(as_tensor(kspace, "k-space").to(device), mask, maps)
    data, slices = scan.kspace, len(scan.kspace)
    truth = None if reference is None else checked_reference(reference, data)
    if _device_of(network) != device and next(network.parameters(), None) is not None:
        network = (copy.deepcopy(network) if network is model else network).to(device)
    if adapt:
        adaptation.check_adaptable(network)
        chosen = [_part(scan, slice(at, at + 1), map_sets) for at in adaptation.slices_to_adapt_on(slices)]
        network = adaptation.adapt(network, chosen, real=real, seed=0, progress=_show_progress).network
        _show_progress(0, 0)

    pool, size = Pool(), 1 if data.is_cpu else max(BATCH_SAMPLES // data[0].numel(), 1)

    @torch.inference_mode()
    def one_batch(number: int) -> Reconstruction:
        at = slice(number * size, (number + 1) * size)
        arrays = _part(scan, at, map_sets)[:3]
        if network.has_own_forward:
            return result.of_image(network, network(*arrays, real), arrays[2])
        with pool.in_use():
            measurement = network.measure(*arrays, real)
            if not network.config.normalise and at.start <= slices // 2 < at.stop:
                _warn_if_badly_scaled(measurement)
            known = None if truth is None else truth[at]
            found = solve(network, measurement, iterations, known, converge=converge, history=history)
        if not all(finite := found.residuals.rel_err.isfinite().tolist()):
            index = at.start + finite.index(False)
            raise InputError(f"slice {index} diverged; check the data's scale, and any steps outside the bounds")
        return result.of_solution(network, measurement, found, weights=weights)

    with _evaluating(network):
        parts = map_slices(one_batch, -(-slices // size), parallel=data.is_cpu)
    return result.joined(parts, as_numpy=not isinstance(kspace, Tensor), single=scan.single)


@contextmanager
def _evaluating(network: Network) -> Iterator[None]:
    """A user's weight model may have dropout or batch normalisation."""
    training = [module for module in network.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _part(scan: Arrays, at: slice, sets: MapSets) -> Arrays:
    """Some slices, with the coil maps that they are solved with."""
    kspace, mask, maps = scan.kspace[at], scan.mask if len(scan.mask) == 1 else scan.mask[at], scan.maps
    if maps is None:
        return Arrays(kspace, mask, coil_maps(kspace, mask, sets))
    maps = maps if len(maps) == 1 else maps[at]
    if sets == 2 and maps.ndim == 4:
        raise InputError("map_sets=2, but the coil maps hold one set: give them as (S, 2, C, H, W)")
    if sets != "auto" and maps.ndim == 5:
        maps = maps[:, 0] if sets == 1 else maps[:, :2]
    return Arrays(kspace, mask, without_empty_sets(maps))


def _show_progress(step: int, most: int) -> None:
    """One line that rewrites itself, in a terminal or a notebook. Step 0 clears it."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        line = f"Adapting to the scan: step {step} of at most {most}" if step else ""
        print(line.ljust(50), end="\r", file=sys.stderr, flush=True)


def _device_of(network: Network) -> torch.device:
    return next((parameter.device for parameter in network.parameters()), torch.device("cpu"))


def _warn_if_badly_scaled(measurement: Measurement) -> None:
    top = float(measurement.first.abs().max())
    if top and not _NEAR_ONE[0] <= top <= _NEAR_ONE[1]:
        warnings.warn(
            f"the image peaks near {top:.2g}, but the paper's σ assumes a peak near 1: "
            "rescale the data, or use model='classical'",
            stacklevel=2,
        )
