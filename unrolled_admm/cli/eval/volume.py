"""Reconstruct and score one scan, a few slices at a time."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled_admm._threads import in_threads
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.data.acquisition import Acquisition, Batch
from unrolled_admm.errors import InputError
from unrolled_admm.io.spool import Spool
from unrolled_admm.models import adaptation
from unrolled_admm.models.network import Network
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.mri.coils.combine import magnitude_image, zero_filled
from unrolled_admm.mri.fft import ifft2c
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.gridding import gridding_of
from unrolled_admm.mri.pieces import central_rows
from unrolled_admm.reconstruction import BATCH_SAMPLES, Request, adapted, check_memory, evaluating, reconstruct_scan
from unrolled_admm.report.metrics import psnr_of, volume_metrics
from unrolled_admm.report.slice_view import SliceView
from unrolled_admm.report.terminal import say

_CHUNK_SAMPLES = 2**20  # of k-space that a thread reads at once, unless one slice has more
_MOST_RECORDED = 2**21  # the pixels of the largest problem whose curves are worth their time


@dataclass
class Volume:
    """A scan's entry in metrics.json, and the part that its figure shows."""

    record: dict[str, Any] = field(default_factory=dict)
    view: SliceView | None = None


def result_axes(acquisition: Acquisition) -> dict[str, int]:
    """The letter and the length of each axis of the scan's cropped image."""
    scan, reference = acquisition.scan, acquisition.reference
    lengths = {"s": scan.count, "t": scan.frames, "d": reference.depth}
    lengths = {"s": scan.count} if scan.planes == 1 else {name: size for name, size in lengths.items() if size > 1}
    return lengths | dict(zip("hw", reference.shape, strict=True))


def reconstruct_volume(
    acquisition: Acquisition, network: Network, settings: Settings, image: Spool, advance: Callable[[int], None]
) -> Volume:
    """Put the cropped result into `image`. `advance` is told how many more slices, series or volumes are done."""
    scan, reference, device = acquisition.scan, acquisition.reference, torch.device(settings.device)
    check_memory(
        acquisition.sampling.geometry, scan.plane, scan.shape[1:], network, settings.by_plane, device, is_read=False
    )
    slices, shown = scan.count, scan.count // 2 if settings.figures else None
    volume = Volume()
    per_slice: dict[str, list] = defaultdict(list)
    rows: list[Tensor] = []
    rate, clock, tuned = 0.0, time.perf_counter(), {}
    sets = "auto" if acquisition.coils.needs_care else acquisition.config.map_sets
    request = Request(settings.iterations, settings.real, settings.converge, map_sets=sets, by_plane=settings.by_plane)
    if settings.adapt:
        network, steps, gain = _adapted(acquisition, network, request, device, lambda: advance(0))
        tuned = {"adapted": {"steps": steps, "gain": gain}}

    chunks = _chunks(acquisition, shown, device)

    def solve(number: int) -> _Chunk:
        return _solve_chunk(
            acquisition, network, request, chunks[number], image, device, shown=chunks[number][0] == shown
        )

    side_by_side = device.type == "cpu" and scan.planes == 1 and math.prod(scan.shape[1:]) <= BATCH_SAMPLES
    with evaluating(network), in_threads(solve, len(chunks), parallel=side_by_side) as solved:
        for (start, stop), chunk in zip(chunks, solved, strict=True):
            for name, values in chunk.columns.items():
                per_slice[name] += values
            rows += [] if chunk.statistics is None else [chunk.statistics]
            volume.view, rate = volume.view or chunk.view, rate + chunk.rate * (stop - start) / slices
            advance(stop - start)
    warnings, baseline = per_slice.pop("warning"), per_slice.pop("zero_filled_error", [])
    volume.record = {
        **(volume_metrics(torch.cat(rows)) if rows else {}),
        **({"zero_filled_psnr": psnr_of(fmean(baseline)) if reference.peak else math.nan} if rows else {}),
        "reference": "stored" if acquisition.scan.has_target else "fully sampled data" if rows else None,
        "sampling_rate": rate,
        "acceleration": 1 / rate,
        "iterations": sum(per_slice["iterations"]) / len(per_slice["iterations"]),
        "rel_err": max(per_slice["rel_err"]),
        "kkt": max(per_slice["kkt"]),
        "seconds": time.perf_counter() - clock,
        "warnings": _summary(warnings, per_slice["misfit"]),
        **tuned,
        "slices": dict(per_slice),
    }
    return volume


class _Chunk(NamedTuple):
    """What is kept of a few problems: an entry for each in every column, and what their metrics need."""

    columns: dict[str, Sequence[Any]]
    statistics: Tensor | None
    rate: float
    view: SliceView | None


def _solve_chunk(
    acquisition: Acquisition,
    network: Network,
    request: Request,
    chunk: tuple[int, int],
    image: Spool,
    device: torch.device,
    *,
    shown: bool,
) -> _Chunk:
    """Put the cropped images of the problems [start, stop) into `image`."""
    start, reference, batch = chunk[0], acquisition.reference, acquisition.read(*chunk, with_maps=False)
    if network.config.trim_readout:
        request = request._replace(rows=central_rows(batch.scan, reference.shape[0]))
    result = _solve(acquisition, batch.scan.to(device), start, network, request, record=shown)
    planes = reference.crop(result.image).cpu().numpy()
    planes = planes if image.dtype.kind == "c" else np.abs(planes)
    image.put(start * acquisition.scan.frames * reference.depth, planes)
    columns: dict[str, Sequence[Any]] = {
        "iterations": result.iterations.tolist(),
        "stop_reason": result.stop_reasons,
        "data_term": result.data_terms,
        "rel_err": result.residuals.rel_err.tolist(),
        "kkt": result.residuals.kkt.tolist(),
        "misfit": result.misfit.tolist(),
        "map_sets": result.map_sets,
        "warning": result.warnings,
    }
    statistics, rate, view = None, _rate(batch.scan), None
    if batch.target is not None or shown:
        # Whitening changes the coils' gains, so a zero-filled image is made without it.
        measured = acquisition.read_measured(*chunk) if acquisition.coils.whitens else batch.scan
        plain = reference.crop(zero_filled(measured))
        if batch.target is not None:
            statistics = reference.statistics(torch.from_numpy(planes), batch.target)
            columns["zero_filled_error"] = reference.errors(plain, batch.target).tolist()
        if shown:
            view = _view(acquisition, batch, result, start, plain, rate)
    return _Chunk(columns, statistics, rate, view)


def _adapted(
    acquisition: Acquisition, network: Network, request: Request, device: torch.device, check: Callable[[], None]
) -> adaptation.Adapted:
    """A copy of the network, tuned on a few slices. `check` may stop the run between two steps."""

    def progress(step: int, most: int) -> None:
        check()
        if step % 6 == 0:
            say(f"{acquisition.scan.path.name}: adapting, step {step} of at most {most}")

    places = adaptation.slices_to_adapt_on(acquisition.scan.count)
    scans = [acquisition.read(at, at + 1, with_target=False).scan.to(device) for at in places]
    found = adapted(network, scans, request, seed=acquisition.config.seed, progress=progress)
    say(f"{acquisition.scan.path.name}: kept {found.steps} steps, which gain {found.gain:.2f} dB on held-out samples")
    return found


def _summary(warnings: list[str | None], misfits: list[float]) -> list[str]:
    """One line for the whole scan: the worst slice's warning."""
    if not (flagged := [index for index, warning in enumerate(warnings) if warning]):
        return []
    worst = max(flagged, key=misfits.__getitem__)
    where = f"in {len(flagged)} of {len(warnings)} slices; in slice {worst} " if len(warnings) > 1 else ""
    return [f"{where}{warnings[worst]}"]


def _chunks(acquisition: Acquisition, shown: int | None, device: torch.device) -> list[tuple[int, int]]:
    """Ranges of problems. The one that is `shown` goes alone, since recording its history is slower."""
    scan, threads = acquisition.scan, torch.get_num_threads()
    samples = math.prod(scan.shape[1:])
    step = (
        min(_CHUNK_SAMPLES // samples, -(-scan.count // threads)) if device.type == "cpu" else BATCH_SAMPLES // samples
    )
    edges = {*range(0, scan.count, max(step, 1) if scan.planes == 1 else 1), scan.count}
    return list(pairwise(sorted(edges.union(() if shown is None else (shown, shown + 1)))))


def _rate(scan: Arrays) -> float:
    """The share of k-space that is sampled. Where the readouts of a trajectory overlap, they count once."""
    if (trajectory := scan.geometry.trajectory) is None:
        return float(scan.mask.double().mean())
    return float(gridding_of(trajectory, scan.mask, scan.kspace.dtype).rate.mean())


def _solve(
    acquisition: Acquisition, scan: Arrays, start: int, network: Network, request: Request, *, record: bool
) -> Reconstruction:
    is_split = network.splits(scan.geometry, request.by_plane)
    record = record and not is_split and (scan.geometry.planes == 1 or scan.size <= _MOST_RECORDED)
    wanted = record or network.config.stop_rlne is not None
    truth = _full_image(acquisition, start, start + scan.count, request.real) if wanted else None
    try:
        truth = None if truth is None else truth.to(scan.kspace.device)
        return reconstruct_scan(scan, network, request._replace(history=record, weights=record), truth)
    except InputError as error:
        where = f" (counting from slice {start})" if start and "slice" in str(error) else ""
        raise InputError(f"{acquisition.scan.path}: {error}{where}") from error


def _full_image(acquisition: Acquisition, start: int, stop: int, real: bool) -> Tensor | None:
    """The uncropped truth for the RLNE of each iteration. Like the metrics, it compares magnitudes."""
    if not acquisition.reference.is_fully_sampled:
        return None
    scan = acquisition.scan
    kspace = torch.from_numpy(scan.read_problems(start, stop))
    return (
        ifft2c(kspace[:, 0]).real if real and scan.is_real and scan.depth == 1 else magnitude_image(kspace, scan.depth)
    )


def _view(
    acquisition: Acquisition, batch: Batch, result: Reconstruction, index: int, plain: Tensor, rate: float
) -> SliceView:
    """`plain` is the cropped zero-filled image."""
    scan, crop, weights = acquisition.scan, acquisition.reference.crop, result.weights

    def stack(planes: Tensor) -> np.ndarray:
        return planes.abs().cpu().numpy().reshape(scan.frames, -1, *planes.shape[1:])

    kspace, trajectory = batch.scan.kspace, batch.scan.geometry.trajectory
    mask = batch.scan.mask.expand(len(kspace), *kspace.shape[2:])
    middle, which = len(mask) // 2, "volume" if scan.depth > 1 else "slice"
    return SliceView(
        title=scan.path.name + f", {which} {index} (0–{scan.count - 1})" * (scan.count > 1),
        mask=mask[middle].numpy() if trajectory else mask.unflatten(0, (scan.frames, -1)).numpy(),
        rate=rate,
        zero_filled=stack(plain),
        image=stack(crop(result.image)),
        target=None if batch.target is None else stack(batch.target),
        history=result.history[0] if result.history else None,
        stop_reason=result.stop_reasons[0],
        warning=next(filter(None, result.warnings), None),
        weights=weights and (weights.filters.cpu().numpy(), *(crop(each[0]).cpu().numpy() for each in weights[1:])),
        trajectory=None if trajectory is None else trajectory.points[middle % len(trajectory.points)].numpy(),
    )
