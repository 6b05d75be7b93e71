"""Make a Scan of Cartesian 2-D readouts: choose them, place them, and sort them into images."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.raw.calibration import are_embedded, embedded_references, separate_references
from unrolled_admm.io.raw.centres import find_centre_line, find_rows
from unrolled_admm.io.raw.encoding import Encoding
from unrolled_admm.io.raw.grid import place_imaging
from unrolled_admm.io.raw.samples import Readouts, Source, read_lines
from unrolled_admm.io.raw.slices import order_slices
from unrolled_admm.io.raw.table import IMAGE_COUNTERS, Role, commonest, group, having
from unrolled_admm.io.scan import Scan, count
from unrolled_admm.io.stacking import SLICE

_MAX_NOISE_SAMPLES = 2**17  # per coil: ample for a covariance


def assemble(
    path: Path,
    format: str,
    table: np.ndarray,
    encodings: list[Encoding],
    source: Source,
    options: ReadOptions,
    notes: list[str],
) -> Scan:
    """The scan of the readouts in `table`. Repetitions, sets, phases and contrasts become further slices."""
    if options.axes or options.domain == "image" or "corner" in (options.centring, options.origin):
        raise InputError(f"{path}: {format} states its own layout; leave out read.axes, domain, centring and origin")
    imaging, calibration, noise = _sort_by_role(path, table, notes)
    encoding = _check_encoding(path, imaging, encodings, has_navigators=Role.PHASE_CORRECTION in table["role"])
    if (embedded := are_embedded(calibration, imaging, encoding)).any():
        imaging, calibration = np.concatenate([imaging, calibration[embedded]]), calibration[~embedded]
        notes.append(f"{count(embedded.sum(), 'embedded calibration readout')} used as data")
    step = order_slices(imaging, calibration, notes)
    rows, centre = find_rows(imaging, source, notes), find_centre_line(imaging, encoding, source, notes)
    grid = place_imaging(imaging, encoding, rows, centre, notes)

    counters = [c for c in IMAGE_COUNTERS if c != "repetition" or options.repetitions == "separate"]
    images = group(imaging, counters)
    shape = (len(images), int(imaging["coils"][0]), *grid.shape)
    options.check_scan_size(path, shape)
    numbers = {counter: len(np.unique(imaging[counter])) for counter in IMAGE_COUNTERS}
    notes += _counter_notes(numbers, counters)

    reader = Readouts(source, list(images.values()), shape[1:])
    counts = reader.counts(reader.images[0])
    averages = float(np.median(counts[counts > 0]))
    if counts.max() > 1:
        notes.append(f"repeated lines averaged (up to {counts.max():.0f})")
    references = separate_references(calibration, images, counters, encodings, grid, notes) if len(calibration) else []
    references = references or embedded_references(images)
    return Scan(
        path,
        format,
        shape,
        reader,
        (path,),
        mask=reader.mask(),
        padding=grid.padding,
        crop=grid.crop,
        calibration_reader=Readouts(source, references, shape[1:]) if references else None,
        noise=_read_noise(path, source, noise, float(imaging["dwell"][0]), averages) if len(noise) else None,
        voxel_size=encoding.voxel_size(*grid.shape, step),
        notes=tuple(notes),
        stacking=tuple((counter, numbers[counter]) for counter in counters),
    )


def _sort_by_role(path: Path, table: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The imaging, calibration-only and noise readouts that can be stacked."""
    has_data = (table["length"] > 0) & (table["coils"] > 0)
    imaging = commonest(table[having(table, Role.IMAGING, Role.CALIBRATION_AND_IMAGING) & has_data])
    if not len(imaging):
        raise InputError(f"{path}: none of its {count(len(table), 'readout')} is an imaging line")
    usable = table[has_data & (table["coils"] == imaging["coils"][0])]
    calibration, noise = commonest(usable[having(usable, Role.CALIBRATION)]), usable[having(usable, Role.NOISE)]
    if len(noise):
        notes.append(count(len(noise), "noise readout"))
    if auxiliary := having(table, Role.PHASE_CORRECTION, Role.OTHER).sum():
        notes.append(f"{count(auxiliary, 'non-imaging readout')} left out")
    if odd := len(table) - auxiliary - len(imaging) - len(calibration) - len(noise):
        notes.append(f"{count(odd, 'readout')} with another sample count, coil count or encoding left out")
    return imaging, calibration, noise


def _check_encoding(path: Path, imaging: np.ndarray, encodings: list[Encoding], *, has_navigators: bool) -> Encoding:
    """The encoding of the imaging readouts, if both it and they are Cartesian and 2-D."""
    index = imaging["encoding"][0]
    if index >= len(encodings):
        raise InputError(f"{path}: the readouts refer to encoding {index}, which the header lacks")
    encoding = encodings[index]
    encoding.check_cartesian_2d(path)
    if not encoding.trajectory and imaging["has_trajectory"].any():
        raise InputError(f"{path}: the readouts carry a trajectory; non-Cartesian data are not supported")
    if (partitions := len(np.unique(imaging["partition"]))) > 1:
        raise InputError(f"{path}: 3-D-encoded data ({partitions} partitions) are not supported")
    # Bipolar echoes reverse whole images. In EPI the lines of one image alternate.
    if has_navigators and any(len(set(part["reversed"])) > 1 for part in group(imaging, [*IMAGE_COUNTERS]).values()):
        replace(encoding, trajectory="epi").check_cartesian_2d(path)
    return encoding


def _counter_notes(numbers: dict[str, int], counters: list[str]) -> list[str]:
    stacked = [counter for counter in counters if numbers[counter] > 1]
    notes = []
    if set(stacked) - {SLICE}:
        hint = " (read.repetitions=merge joins repetitions)" if "repetition" in stacked else ""
        notes.append(" × ".join(count(numbers[counter], counter) for counter in stacked) + f" as slices{hint}")
    if numbers["repetition"] > 1 and "repetition" not in counters:
        notes.append(f"{numbers['repetition']} repetitions merged")
    return notes


def _read_noise(path: Path, source: Source, table: np.ndarray, dwell: float, averages: float) -> np.ndarray:
    """Noise samples (C, N), scaled to the imaging lines' bandwidth and number of averages."""
    table = table[np.cumsum(table["length"]) <= _MAX_NOISE_SAMPLES]
    lines = list(read_lines(source, table))
    if not all(np.isfinite(line).all() for line in lines):
        raise InputError(f"{path}: the noise scan holds NaN or Inf")
    ratios = [own / dwell if own > 0 and dwell > 0 else 1.0 for own in table["dwell"].tolist()]
    return np.concatenate([line * (ratio / averages) ** 0.5 for line, ratio in zip(lines, ratios, strict=True)], axis=1)
