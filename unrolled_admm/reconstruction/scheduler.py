"""Which problems of a scan are solved together, and on how many threads."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from unrolled_admm._threads import in_threads, thread_count, using_torch_threads
from unrolled_admm.data.acquisition import Batch
from unrolled_admm.errors import InputError
from unrolled_admm.kernels.buffers import Pool
from unrolled_admm.kernels.machine import runs_compiled_code
from unrolled_admm.models import result
from unrolled_admm.models.interface import (
    as_taken,
    axes_of,
    config_of,
    evaluating,
    is_packaged,
    takes_measurement,
)
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.mri import memory
from unrolled_admm.mri.coils.agreement import DISAGREEMENT, disagrees
from unrolled_admm.mri.coils.centre import central_series
from unrolled_admm.mri.coils.policy import with_maps
from unrolled_admm.mri.gap import filled
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.mri.volumes import arranged, is_split
from unrolled_admm.reconstruction.batch import Options, check_options, grid_for, needs_reference, sets_for, solve_batch
from unrolled_admm.reconstruction.ghosts import map_warnings
from unrolled_admm.reconstruction.source import Source, from_arrays
from unrolled_admm.reconstruction.trimming import trimmed

#: The samples of k-space in one batch off the CPU: 128 MB.
BATCH_SAMPLES = 2**24

Kept = TypeVar("Kept")


class Solved(NamedTuple):
    """The problems [start, stop) of a source, as they were read, and their result."""

    start: int
    stop: int
    batch: Batch
    result: Reconstruction


def solve_all(source: Source, model: nn.Module, options: Options) -> Reconstruction:
    """The result of all problems. Its image is a stack of planes."""
    with solving(source, model, options, lambda solved: solved.result) as results:
        return result.joined(list(results))


@contextmanager
def solving(
    source: Source,
    model: nn.Module,
    options: Options,
    keep: Callable[[Solved], Kept],
    *,
    alone: int | None = None,
    record: bool = False,
) -> Iterator[Iterator[Kept]]:
    """What `keep` makes of each batch, in their order. It runs in the batch's thread, so that little must be held.

    The problem `alone` is a batch of its own. With `record` it gets its history and weights, which take time.
    """
    check_options(model, options, has_geometry=source.geometry != Geometry())
    axes = axes_of(model, by_plane=options.by_plane)
    splits = is_split(source.geometry, axes)
    need = check_memory(source, model, options)
    ranges, pool = _ranges(source, alone=alone), Pool()

    def work(number: int) -> Kept:
        start, stop = ranges[number]
        own = options._replace(history=True, weights=True) if record and start == alone else options
        batch, truth = source.read(start, stop), _truth(source, start, stop, model, own)
        scan, gaps = filled(batch.scan)
        warnings = tuple(gap or _disagreement(scan, at, start, source) for at, gap in enumerate(gaps))
        if splits:
            found = _solve_apart(scan, truth, start, source, model, own)
        else:
            with torch.inference_mode():
                found = solve_batch(scan, truth, start, source, model, own, pool)
        path = batch.scan.geometry.trajectory
        found = result.with_findings(found, warnings, path.delays if path else ())
        if source.solved_plane != source.plane:
            found = result.with_extension(found, source.plane, source.solved_plane)
        return keep(Solved(start, stop, batch, found))

    def threaded(number: int) -> Kept:
        with torch.no_grad(), _threads_for(model, source.device):
            return work(number)

    most = _side_by_side(source, model, need)
    with evaluating(model), in_threads(threaded, len(ranges), most=most) as results:
        yield results


def _side_by_side(source: Source, model: nn.Module, need: int) -> int:
    """How many problems may be solved at the same time, if each needs so many bytes."""
    if source.device.type != "cpu" or takes_measurement(model):  # a user's module may keep a slice's data on itself
        return 1
    counts = range(min(thread_count(), source.count), 1, -1)
    return next((count for count in counts if memory.fits(need * count, source.device)), 1)


def _threads_for(model: nn.Module, device: torch.device) -> AbstractContextManager[None]:
    """The package spreads its own fused solver over a problem's threads. All else is left to PyTorch."""
    is_fused = is_packaged(model) and config_of(model).fused and device.type == "cpu" and runs_compiled_code()
    return nullcontext() if is_fused else using_torch_threads()


def check_memory(source: Source, model: nn.Module, options: Options) -> int:
    """Refuse a problem that cannot fit, and return the bytes that one needs."""
    geometry, coils = source.geometry, source.measured[0]
    samples = geometry.measured_planes * math.prod(source.measured)
    splits = is_split(geometry, axes_of(model, by_plane=options.by_plane))
    if splits:
        need = 8 * (2 * samples + 3 * coils * geometry.depth * math.prod(source.solved_plane))
    else:
        fused = config_of(model).fused and source.device.type == "cpu"
        need = memory.needed_bytes(geometry, source.solved_plane, coils, samples, fused=fused)
    if not source.in_memory:
        need += 8 * samples
    memory.check_fits(need, geometry, coils, source.device, is_split=splits)
    return need


def _ranges(source: Source, *, alone: int | None) -> list[tuple[int, int]]:
    """On the CPU each problem goes alone, and so stays in one core's cache."""
    geometry, coils = source.geometry, source.measured[0]
    samples = geometry.measured_planes * math.prod(source.measured)
    pixels = geometry.planes * math.prod(source.solved_plane) * coils
    size = 1 if source.device.type == "cpu" else max(BATCH_SAMPLES // max(samples, pixels), 1)
    edges = {*range(0, source.count, size), source.count}
    if alone is not None:
        edges |= {alone, alone + 1}
    return list(pairwise(sorted(edges)))


def _truth(source: Source, start: int, stop: int, model: nn.Module, options: Options) -> Tensor | None:
    """The true image, if anything is compared with it."""
    stops_by_it = needs_reference(model, options)
    truth = source.truth(start, stop) if stops_by_it or options.history else None
    if stops_by_it and truth is None:
        raise InputError("stop_rlne needs a reference image")
    return None if truth is None else truth.to(source.device)


def _disagreement(scan: Arrays, at: int, start: int, source: Source) -> str | None:
    """The warning for one problem of a batch, if its frames, or the problems at its position, have other coil maps."""
    estimates = scan.kspace.shape[1] > 1 and not source.has_given_maps
    if source.cannot_share(start + at):
        return DISAGREEMENT
    if estimates and scan.geometry.frames > 1 and disagrees(central_series([scan.part(at, at + 1).to("cpu")])):
        return DISAGREEMENT
    return None


def _solve_apart(
    scan: Arrays, truth: Tensor | None, start: int, source: Source, model: nn.Module, options: Options
) -> Reconstruction:
    """The frames or planes share their coil maps, and are otherwise a scan of their own."""
    scan = with_maps(scan, sets_for(scan, source))
    ghosts = map_warnings(scan, maps_from_samples=source.maps_from_samples)
    scan = as_taken(model, scan)
    scan, truth, restore = trimmed(scan, truth, grid_for(scan, model, options))
    parts, order = arranged(scan, axes_of(model, by_plane=options.by_plane))
    inner = from_arrays(parts, truth=None if truth is None else order.apply(truth))
    inner = replace(inner, first=start * parts.count // scan.count, has_given_maps=source.has_given_maps)
    found = result.with_planes(solve_all(inner, model, options._replace(trim_padding=False)), order.undo)
    found = result.with_warnings(restore(found, weights=order.axis == 0), ghosts)
    return result.cropped(found, source.crop, weights=order.axis == 0)
