"""`reconstruct`: from k-space to an image in one call."""

import copy
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.errors import InputError
from unrolled_admm.kernels.buffers import Pool, release_large
from unrolled_admm.models import adaptation, result
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.models.solve import solve
from unrolled_admm.mri import memory
from unrolled_admm.mri.checks import checked_reference, checked_scan
from unrolled_admm.mri.coils.policy import strip_with_maps, with_maps
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.shapes import as_tensor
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
    axes: str | None = None,
    trajectory: np.ndarray | Tensor | None = None,
    shape: Sequence[int] | None = None,
    by_plane: bool = False,
) -> Reconstruction:
    """Reconstruct each slice, series or volume on its own. No gradient is recorded; call a `Network` for that.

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
        axes: a letter for each axis of k-space, in the order s (independent), t (time), c (coil), d (depth), h, w.
            The image has the same axes without c, and the mask broadcasts against those.
        trajectory: the positions (readouts, samples, 2 or 3) of k-space (C, readouts, samples), in cycles per field of
            view. Component i runs along `shape[i]`.
        shape: with a trajectory, the image's (H, W) or (D, H, W).
        by_plane: solve each frame, and each plane of a volume, as a 2-D problem. A learned regulariser always does.

    Raises:
        InputError: if an argument cannot be used.
    """
    network = load_model(model, real=real)
    if iterations is not None and (not isinstance(iterations, int | np.integer) or iterations < 1):
        raise InputError(f"iterations={iterations!r} must be a whole number, at least 1")
    check_map_sets(map_sets)
    device = kspace.device if isinstance(kspace, Tensor) else _device_of(network)
    geometry = {"axes": axes, "trajectory": trajectory, "shape": shape}
    scan, outer = checked_scan(as_tensor(kspace, "k-space").to(device), mask, maps, **geometry)
    truth = None if reference is None else checked_reference(reference, scan, outer)
    if _device_of(network) != device and next(network.parameters(), None) is not None:
        network = (copy.deepcopy(network) if network is model else network).to(device)
    request = Request(iterations, real, converge, history, weights, map_sets, by_plane)
    if adapt:
        chosen = [scan.part(at, at + 1) for at in adaptation.slices_to_adapt_on(scan.count)]
        network = adapted(network, chosen, request, seed=0, progress=_show_progress).network
        _show_progress(0, 0)
    found = reconstruct_scan(scan, network, request, truth)
    found = replace(found, image=found.image.reshape(*outer, *scan.plane))
    return found if isinstance(kspace, Tensor) else result.as_numpy(found)


class Request(NamedTuple):
    """The options of `reconstruct` that say how to solve. With `rows`, only those of 2-D slices are solved."""

    iterations: int | None = None
    real: bool = False
    converge: bool = False
    history: bool = False
    weights: bool = False
    map_sets: MapSets = "auto"
    by_plane: bool = False
    rows: slice | None = None


def reconstruct_scan(scan: Arrays, network: Network, request: Request, truth: Tensor | None = None) -> Reconstruction:
    """`reconstruct` for checked arrays on the network's device. The image and the `truth` are stacks of planes."""
    iterations, real, converge, history, weights, map_sets, by_plane, rows = request
    if network.config.stop_rlne is not None and truth is None and iterations is None:
        raise InputError("stop_rlne needs a reference image")
    if network.has_own_forward and (
        iterations is not None or converge or history or weights or scan.geometry != Geometry()
    ):
        _refuse_own_forward(network)
    check_memory(scan.geometry, scan.plane, scan.kspace.shape[1:], network, by_plane, scan.kspace.device)
    if network.splits(scan.geometry, by_plane):
        slices, turn = network.prepared(with_maps(scan, map_sets), by_plane=by_plane)
        found = reconstruct_scan(
            slices, network, request._replace(map_sets="auto"), None if truth is None else turn.apply(truth)
        )
        return replace(found, image=turn.undo(found.image))

    is_cpu, planes = scan.kspace.is_cpu, scan.geometry.planes
    samples = max(scan.kspace.numel() // scan.count, scan.size * scan.kspace.shape[1])
    pool, size = Pool(), 1 if is_cpu else max(BATCH_SAMPLES // samples, 1)

    @torch.inference_mode()
    def one_batch(number: int) -> Reconstruction:
        start, stop = number * size, (number + 1) * size
        part = scan.part(start, stop)
        part, turn = network.prepared(strip_with_maps(part, rows, map_sets) if rows else with_maps(part, map_sets))
        if network.has_own_forward:
            return result.of_image(network, network(*part[:3], real), part.maps)
        with pool.in_use():
            measurement = network.measure_scan(part, real)
            del part  # a volume's is a copy of its k-space
            if not network.config.normalise and start <= scan.count // 2 < stop:
                _warn_if_badly_scaled(measurement)
            known = None if truth is None else turn.apply(truth[start * planes : stop * planes, rows or slice(None)])
            found = solve(network, measurement, iterations, known, converge=converge, history=history)
            release_large()
        if not all(finite := found.residuals.rel_err.isfinite().tolist()):
            index = start + finite.index(False)
            raise InputError(f"slice {index} diverged; check the data's scale, and any steps outside the bounds")
        finished = result.of_solution(network, measurement, found, weights=weights)
        return replace(finished, image=turn.undo(finished.image))

    with evaluating(network):  # large problems go one at a time, since each was checked against all free memory
        return result.joined(
            map_slices(one_batch, -(-scan.count // size), parallel=is_cpu and samples <= BATCH_SAMPLES)
        )


def adapted(
    network: Network, scans: Sequence[Arrays], request: Request, *, seed: int, progress: Callable[[int, int], None]
) -> adaptation.Adapted:
    """A copy of the network that is tuned on these problems, or on a few of their planes if it solves them apart."""
    adaptation.check_adaptable(network)
    if network.has_own_forward:
        _refuse_own_forward(network)
    parts = []
    for scan in scans:
        prepared, _ = network.prepared(with_maps(scan, request.map_sets), by_plane=request.by_plane)
        parts += [with_maps(prepared.part(at, at + 1)) for at in adaptation.slices_to_adapt_on(prepared.count)]
    return adaptation.adapt(network, parts, real=request.real, seed=seed, progress=progress)


def check_memory(
    geometry: Geometry,
    plane: tuple[int, int],
    measured: Sequence[int],
    network: Network,
    by_plane: bool,
    device: torch.device,
    *,
    is_read: bool = True,
) -> None:
    """Refuse a problem that cannot fit. One plane of its k-space has the shape `measured`."""
    coils, samples = measured[0], geometry.measured_planes * math.prod(measured)
    if network.splits(geometry, by_plane):
        need = 8 * (2 * samples + 3 * coils * geometry.depth * math.prod(plane))
    else:
        need = memory.needed_bytes(geometry, plane, coils, samples, fused=network.config.fused and device.type == "cpu")
    memory.check_fits(need + 8 * samples * (not is_read), geometry, coils, device)


def _refuse_own_forward(network: Network) -> NoReturn:
    options = "iterations, converge, history, weights, adapt, axes or a trajectory"
    raise InputError(f"{type(network).__name__} has its own forward, which cannot serve {options}")


@contextmanager
def evaluating(network: Network) -> Iterator[None]:
    """A user's weight model may have dropout or batch normalisation."""
    training = [module for module in network.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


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
