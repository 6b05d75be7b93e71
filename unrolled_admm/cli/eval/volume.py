"""Reconstruct and score one scan, a few slices at a time."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.data.acquisition import Acquisition, Batch
from unrolled_admm.errors import InputError
from unrolled_admm.models import adaptation
from unrolled_admm.models.network import Network
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.fft import ifft2c
from unrolled_admm.mri.shapes import fit_scan
from unrolled_admm.reconstruction import BATCH_SAMPLES, reconstruct
from unrolled_admm.report.metrics import volume_metrics
from unrolled_admm.report.slice_view import SliceView
from unrolled_admm.report.terminal import say

# K-space samples in a chunk, if that leaves every thread a slice: 16 MB. Many slices keep the threads evenly busy.
_CHUNK_SAMPLES = 2**21


@dataclass
class Volume:
    """A scan's cropped image (S, h, w), its entry in metrics.json, and the slice that its figure shows."""

    image: np.ndarray
    record: dict[str, Any] = field(default_factory=dict)
    view: SliceView | None = None


def reconstruct_volume(
    acquisition: Acquisition, network: Network, settings: Settings, advance: Callable[[int], None]
) -> Volume:
    """Only the cropped result is held for all slices. `advance` is told how many more are done."""
    slices, *slice_shape = acquisition.scan.shape
    shown = slices // 2 if settings.figures else None
    volume = Volume(np.empty((slices, *acquisition.reference.shape), np.complex64 if settings.complex else np.float32))
    per_slice: dict[str, list] = defaultdict(list)
    warnings: list[str | None] = []
    rows, rate, clock, adapted = [], 0.0, time.perf_counter(), {}
    if settings.adapt:
        network, steps, gain = _adapted(acquisition, network, settings, lambda: advance(0))
        adapted = {"adapted": {"steps": steps, "gain": gain}}

    for start, stop in _chunks(slices, math.prod(slice_shape), shown, settings.device):
        batch = acquisition.read(start, stop)
        result = _solve(acquisition, batch, start, network, settings, record=start == shown)
        image = acquisition.reference.crop(result.image).cpu()
        volume.image[start:stop] = image.numpy() if settings.complex else np.abs(image.numpy())
        if batch.target is not None:
            rows.append(acquisition.reference.statistics(torch.from_numpy(volume.image[start:stop]), batch.target))
        rate += float(batch.mask.double().mean((1, 2)).sum()) / slices
        per_slice["iterations"] += result.iterations.tolist()
        per_slice["stop_reason"] += result.stop_reasons
        per_slice["data_term"] += result.data_terms
        per_slice["rel_err"] += result.residuals.rel_err.tolist()
        per_slice["kkt"] += result.residuals.kkt.tolist()
        per_slice["misfit"] += result.misfit.tolist()
        per_slice["map_sets"] += result.map_sets
        warnings += result.warnings
        if start == shown:
            volume.view = _view(acquisition, batch, result, start)
        advance(stop - start)
        del batch  # or it would still be held while the next is read

    volume.record = {
        **(volume_metrics(torch.cat(rows)) if rows else {}),
        "reference": "stored" if acquisition.scan.has_target else "fully sampled data" if rows else None,
        "sampling_rate": rate,
        "acceleration": 1 / rate,
        "iterations": sum(per_slice["iterations"]) / slices,
        "rel_err": max(per_slice["rel_err"]),
        "kkt": max(per_slice["kkt"]),
        "seconds": time.perf_counter() - clock,
        "warnings": _summary(warnings, per_slice["misfit"]),
        **adapted,
        "slices": dict(per_slice),
    }
    return volume


def _adapted(
    acquisition: Acquisition, network: Network, settings: Settings, check: Callable[[], None]
) -> adaptation.Adapted:
    """A copy of the network, tuned on a few slices. `check` may stop the run between two steps."""

    def progress(step: int, most: int) -> None:
        check()
        if step % 6 == 0:
            say(f"{acquisition.scan.path.name}: adapting, step {step} of at most {most}")

    batches = (acquisition.read(at, at + 1) for at in adaptation.slices_to_adapt_on(acquisition.scan.shape[0]))
    scans = [fit_scan(batch.kspace.to(settings.device), batch.mask, batch.maps) for batch in batches]
    found = adaptation.adapt(network, scans, real=settings.real, seed=settings.acquisition.seed, progress=progress)
    say(f"{acquisition.scan.path.name}: kept {found.steps} steps, which gain {found.gain:.2f} dB on held-out samples")
    return found


def _summary(warnings: list[str | None], misfits: list[float]) -> list[str]:
    """One line for the whole scan: the worst slice's warning."""
    if not (flagged := [index for index, warning in enumerate(warnings) if warning]):
        return []
    worst = max(flagged, key=misfits.__getitem__)
    where = f"in {len(flagged)} of {len(warnings)} slices; in slice {worst} " if len(warnings) > 1 else ""
    return [f"{where}{warnings[worst]}"]


def _chunks(slices: int, samples: int, shown: int | None, device: str) -> list[tuple[int, int]]:
    """Ranges of slices. The one that is `shown` goes alone, since recording its history is slower."""
    threads = torch.get_num_threads()
    step = threads * max(_CHUNK_SAMPLES // (samples * threads), 1)
    if torch.device(device).type != "cpu":
        step = max(BATCH_SAMPLES // samples, 1)
    edges = sorted({*range(0, slices, step), slices, *(() if shown is None else (shown, shown + 1))})
    return list(pairwise(edges))


def _solve(
    acquisition: Acquisition, batch: Batch, start: int, network: Network, settings: Settings, *, record: bool
) -> Reconstruction:
    wanted = record or network.config.stop_rlne is not None
    reference = _full_image(acquisition, start, start + len(batch.kspace), settings.real) if wanted else None
    try:
        return reconstruct(
            batch.kspace.to(settings.device),
            batch.mask,
            maps=batch.maps,
            model=network,
            iterations=settings.iterations,
            real=settings.real,
            converge=settings.converge,
            reference=reference,
            history=record,
            weights=record,
        )
    except InputError as error:
        where = f" (counting from slice {start})" if start and "slice" in str(error) else ""
        raise InputError(f"{acquisition.scan.path}: {error}{where}") from error


def _full_image(acquisition: Acquisition, start: int, stop: int, real: bool) -> Tensor | None:
    """The uncropped truth for the RLNE of each iteration. Like the metrics, it compares magnitudes."""
    if not acquisition.reference.is_fully_sampled:
        return None
    kspace = torch.from_numpy(acquisition.scan.read_kspace(start, stop))
    return ifft2c(kspace[:, 0]).real if real and acquisition.scan.is_real else magnitude_image(kspace)


def _view(acquisition: Acquisition, batch: Batch, result: Reconstruction, index: int) -> SliceView:
    def plane(values: Tensor) -> np.ndarray:
        return acquisition.reference.crop(values[0]).abs().cpu().numpy()

    weights = result.weights
    # Whitening changes the coils' gains, so the figure combines the coils as they were measured.
    measured = batch.kspace if not acquisition.coils.whitens else acquisition.read_measured(index, index + 1)[0]
    return SliceView(
        title=f"{acquisition.scan.path.name}, slice {index} (0–{acquisition.scan.shape[0] - 1})"
        if acquisition.scan.shape[0] > 1
        else acquisition.scan.path.name,
        mask=batch.mask[0].expand(*batch.kspace.shape[2:]).numpy(),
        zero_filled=plane(magnitude_image(measured)),
        image=plane(result.image),
        target=None if batch.target is None else batch.target[0].numpy(),
        history=result.history[0] if result.history else None,
        stop_reason=result.stop_reasons[0],
        warning=result.warnings[0],
        weights=None if weights is None else (weights.filters.cpu().numpy(), plane(weights.mu), plane(weights.lam)),
    )
