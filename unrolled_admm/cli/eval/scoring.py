"""Score one scan as it is reconstructed, and hand its planes to the writer."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.eval.timing import Stopwatch
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.io.spool import Spool
from unrolled_admm.models import adaptation
from unrolled_admm.models.interface import axes_of
from unrolled_admm.models.result import set_counts
from unrolled_admm.mri.coils.combine import zero_filled
from unrolled_admm.mri.coils.policy import CoarseMaps, estimate
from unrolled_admm.mri.cropping import crop_centre
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.gridding import gridding_of
from unrolled_admm.mri.volumes import is_split
from unrolled_admm.reconstruction.adapting import adapted
from unrolled_admm.reconstruction.scheduler import Solved, solving
from unrolled_admm.reconstruction.source import Source
from unrolled_admm.report.corrections import delay_lines, extension_lines, grid_lines
from unrolled_admm.report.metrics import psnr_of, volume_metrics
from unrolled_admm.report.slice_view import SliceView
from unrolled_admm.report.terminal import say

_MOST_RECORDED = 2**21  # the pixels of the largest problem whose curves are worth their time


@dataclass
class Scored:
    """A scan's entry in metrics.json, and the part that its figure shows."""

    record: dict[str, Any] = field(default_factory=dict)
    view: SliceView | None = None


class Outputs(NamedTuple):
    """Where the planes of the cropped image go, and those of its error map."""

    image: Spool
    error_map: Spool | None


def result_axes(acquisition: Acquisition) -> dict[str, int]:
    """The letter and the length of each axis of the scan's cropped image."""
    reference, outer = acquisition.reference, acquisition.scan.outer_axes
    depth = {"d": reference.depth} if "d" in outer else {}
    return outer | depth | dict(zip("hw", reference.shape, strict=True))


def reconstruct_and_score(
    acquisition: Acquisition,
    source: Source,
    model: nn.Module,
    settings: Settings,
    outputs: Outputs,
    advance: Callable[[int], None],
    *,
    prefix: str = "",
    timed: bool = False,
) -> Scored:
    """Fill the `outputs`. `advance` is told how many more slices, series or volumes are done.

    `prefix` begins each line. If `timed`, `seconds` counts the model's work alone, and no curves are recorded.
    """
    scan, reference = acquisition.scan, acquisition.reference
    options = settings.options
    scored, clock, tuned = Scored(), time.perf_counter(), {}
    subject, stopwatch, adapting = prefix + scan.path.name, Stopwatch(), 0.0
    if settings.adapt:
        model, steps, gain = _adapted(subject, source, model, settings, lambda: advance(0))
        tuned = {"adapted": {"steps": steps, "gain": gain}}
        adapting = time.perf_counter() - clock

    shown = scan.count // 2 if settings.figures else None
    is_whole = not is_split(source.geometry, axes_of(model, by_plane=settings.by_plane))
    is_small = scan.planes == 1 or scan.planes * math.prod(scan.plane) <= _MOST_RECORDED
    record = is_whole and is_small and not timed

    def keep(solved: Solved) -> _Summary:
        stopwatch.stop()
        return _summarised(acquisition, outputs, shown, solved)

    per_slice: dict[str, list] = defaultdict(list)
    rows: list[Tensor] = []
    rate = 0.0
    with solving(stopwatch.started_by(source), model, options, keep, alone=shown, record=record) as summaries:
        for summary in summaries:
            for name, values in summary.columns.items():
                per_slice[name] += values
            rows += [] if summary.statistics is None else [summary.statistics]
            scored.view = scored.view or summary.view
            rate += summary.rate * summary.problems
            advance(summary.problems)
    rate /= scan.count
    corrections = delay_lines(per_slice["delays"]) + extension_lines(per_slice["extension"])
    for line in corrections + grid_lines(per_slice["grid"]):
        say(f"{subject}: {line}")
    warnings, baseline = per_slice.pop("warning"), per_slice.pop("zero_filled_error", [])
    scored.record = {
        **(volume_metrics(torch.cat(rows)) if rows else {}),
        **({"zero_filled_psnr": psnr_of(fmean(baseline)) if reference.peak else math.nan} if rows else {}),
        "reference": "stored" if acquisition.scan.has_target else "fully sampled data" if rows else None,
        "sampling_rate": rate,
        "acceleration": 1 / rate,
        "iterations": sum(per_slice["iterations"]) / len(per_slice["iterations"]),
        "rel_err": max(per_slice["rel_err"]),
        "kkt": max(per_slice["kkt"]),
        "noise": float(np.median(per_slice["noise"])),
        "seconds": adapting + stopwatch.seconds if timed else time.perf_counter() - clock,
        "warnings": _worst(warnings, per_slice["misfit"]) + _missing_samples(acquisition),
        **tuned,
        "slices": dict(per_slice),
    }
    return scored


class _Summary(NamedTuple):
    """What is kept of a few problems: an entry for each in every column, and what their metrics need."""

    problems: int
    columns: dict[str, Sequence[Any]]
    statistics: Tensor | None
    rate: float
    view: SliceView | None


def _summarised(acquisition: Acquisition, outputs: Outputs, shown: int | None, solved: Solved) -> _Summary:
    """Put the planes into the `outputs`."""
    image = outputs.image
    start, stop, batch, result = solved
    reference, is_shown = acquisition.reference, start == shown
    planes = result.image.cpu().numpy()
    planes = planes if image.dtype.kind == "c" else np.abs(planes)
    first = start * acquisition.scan.frames * reference.depth
    image.put(first, planes)
    if outputs.error_map is not None:
        outputs.error_map.put(first, result.error_map.cpu().numpy())
    columns: dict[str, Sequence[Any]] = {
        "iterations": result.iterations.tolist(),
        "stop_reason": result.stop_reasons,
        "data_term": result.data_terms,
        "rel_err": result.residuals.rel_err.tolist(),
        "kkt": result.residuals.kkt.tolist(),
        "misfit": result.misfit.tolist(),
        "map_sets": result.map_sets,
        "noise": result.noise.tolist(),
        "decisions": result.decisions,
        "delays": result.delays,
        "grid": result.grids,
        "extension": result.extensions,
        "warning": result.warnings,
    }
    scan = batch.scan.to("cpu")
    statistics, rate, view = None, _rate(scan), None
    if batch.target is not None or is_shown:
        # Whitening changes the coils' gains, so a zero-filled image is made without it.
        measured = acquisition.read_measured(start, stop) if acquisition.coils.whitens else scan
        plain = reference.crop(zero_filled(measured))
        if batch.target is not None:
            statistics = reference.statistics(torch.from_numpy(planes), batch.target)
            columns["zero_filled_error"] = reference.errors(plain, batch.target).tolist()
        if is_shown:
            view = _view(
                acquisition,
                solved._replace(batch=batch._replace(scan=scan)),
                plain,
                rate,
                with_phase=image.dtype.kind == "c",
            )
    return _Summary(stop - start, columns, statistics, rate, view)


def _adapted(
    subject: str, source: Source, model: nn.Module, settings: Settings, check: Callable[[], None]
) -> adaptation.Adapted:
    """A copy of the network, tuned on a few slices. `check` may stop the run between two steps."""

    def progress(step: int, most: int) -> None:
        check()
        if step % 6 == 0:
            say(f"{subject}: adapting, step {step} of at most {most}")

    found = adapted(source, model, settings.options, seed=settings.acquisition.seed, progress=progress)
    say(f"{subject}: kept {found.steps} steps, which gain {found.gain:.2f} dB on held-out samples")
    return found


def _worst(warnings: list[str | None], misfits: list[float]) -> list[str]:
    """One line for the whole scan: the worst slice's warning."""
    if not (flagged := [index for index, warning in enumerate(warnings) if warning]):
        return []
    worst = max(flagged, key=misfits.__getitem__)
    where = f"in {len(flagged)} of {len(warnings)} slices; in slice {worst} " if len(warnings) > 1 else ""
    return [f"{where}{warnings[worst]}"]


def _missing_samples(acquisition: Acquisition) -> list[str]:
    """The warning for a scan that is complete but for some of its images."""
    scan = acquisition.scan
    lacking = [] if scan.has_target else acquisition.reference.incomplete
    if not lacking:
        return []
    where = f"{len(lacking)} of {scan.count} slices, first in slice {lacking[0]}" if scan.count > 1 else "some frames"
    return [f"samples are missing in {where}, so those images may be worse, and the scan has no reference to score"]


def _rate(scan: Arrays) -> float:
    """The share of k-space that is sampled. Where the readouts of a trajectory overlap, they count once."""
    if (trajectory := scan.geometry.trajectory) is None:
        return float(scan.mask.double().mean())
    return float(gridding_of(trajectory, scan.mask, scan.kspace.dtype).rate.mean())


def _view(acquisition: Acquisition, solved: Solved, plain: Tensor, rate: float, *, with_phase: bool) -> SliceView:
    """Of a batch of one problem. `plain` is the cropped zero-filled image."""
    index, _, batch, result = solved
    scan, weights = acquisition.scan, result.weights

    def stack(planes: Tensor) -> np.ndarray:
        return planes.cpu().numpy().reshape(scan.frames, -1, *planes.shape[1:])

    kspace, trajectory = batch.scan.kspace, batch.scan.geometry.trajectory
    mask = batch.scan.mask.expand(len(kspace), *kspace.shape[2:])
    middle, which = len(mask) // 2, "volume" if scan.depth > 1 else "slice"
    return SliceView(
        title=scan.path.name + f", {which} {index} (0–{scan.count - 1})" * (scan.count > 1),
        mask=mask[middle].numpy() if trajectory else mask.unflatten(0, (scan.frames, -1)).numpy(),
        rate=rate,
        zero_filled=stack(plain.abs()),
        image=stack(result.image.abs()),
        target=None if batch.target is None else stack(batch.target),
        history=result.history[0] if result.history else None,
        stop_reason=result.stop_reasons[0],
        warning=next(filter(None, result.warnings), None),
        weights=weights and (weights.filters.cpu().numpy(), *(each[0].cpu().numpy() for each in weights[1:])),
        trajectory=None if trajectory is None else trajectory.points[middle % len(trajectory.points)].numpy(),
        phase=stack(result.image.angle()) if with_phase else None,
        error_map=None if result.error_map is None else stack(result.error_map),
        maps=_middle_maps(acquisition, batch.scan, max(result.map_sets)),
    )


def _middle_maps(acquisition: Acquisition, scan: Arrays, used: int) -> np.ndarray | None:
    """The cropped coil maps (sets, C, h, w) of the middle plane of one problem, of which the model `used` so many."""
    if scan.kspace.shape[1] == 1:
        return None
    middle = slice(scan.geometry.depth // 2, scan.geometry.depth // 2 + 1)
    if scan.maps is None:
        vectors, values = estimate(scan, acquisition.config.map_sets)
        maps = CoarseMaps(vectors[middle], values[middle]).fitted(scan.plane)
    else:
        maps = scan.maps[middle]
    sets = maps.reshape(-1, *maps.shape[-3:])
    return crop_centre(sets[: min(set_counts(maps, 1)[0], used)], acquisition.reference.shape).numpy()
