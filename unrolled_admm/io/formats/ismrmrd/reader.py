"""Cartesian 2-D raw data in ISMRMRD (MRD) HDF5 files: choose the readouts, and sort them into images."""

import posixpath
from pathlib import Path

import h5py
import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.formats.hdf5 import dataset_names, find_dataset
from unrolled_admm.io.formats.ismrmrd import readouts
from unrolled_admm.io.formats.ismrmrd.header import Encoding, read_encodings
from unrolled_admm.io.formats.ismrmrd.readout_grid import Grid, place_calibration, place_imaging
from unrolled_admm.io.formats.ismrmrd.readouts import Readouts, flagged
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.scan import Scan, count

_MAX_NOISE_SAMPLES = 2**17  # per coil: ample for a covariance
Images = dict[tuple[int, ...], np.ndarray]


def find_groups(file: h5py.File) -> list[str]:
    """The groups that hold raw readouts."""
    datasets = {name: find_dataset(file, name) for name in dataset_names(file) if posixpath.basename(name) == "data"}
    return [
        posixpath.dirname(name)
        for name, dataset in datasets.items()
        if dataset is not None and {"head", "data"} <= set(dataset.dtype.names or ())
    ]


def open_ismrmrd(file: h5py.File, path: Path, group: str, options: ReadOptions) -> Scan:
    """The scan in `group`. Repetitions, sets, phases and contrasts become further slices."""
    if options.axes or options.domain == "image" or "corner" in (options.centring, options.origin):
        raise InputError(f"{path}: ISMRMRD states its own layout; leave out read.axes, domain, centring and origin")
    name = f"{group}/data"
    dataset, header = find_dataset(file, name), find_dataset(file, f"{group}/xml")
    encodings = read_encodings(path, header) if header is not None else []
    if dataset is None or not encodings:
        raise InputError(f"{path}: the ISMRMRD header {group}/xml is missing, is not XML, or has no encoding")
    options.check_size(path, (len(dataset), dataset.dtype.itemsize // 8), at_once=True)
    table = readouts.read_table(dataset)

    notes = [f"group {group!r}"] if group != "dataset" else []
    imaging, calibration, noise = _sort_by_role(path, table, notes)
    encoding = _check_encoding(path, imaging, encodings)
    grid = place_imaging(imaging, encoding, notes)
    counters = [c for c in readouts.IMAGE_COUNTERS if c != "repetition" or options.repetitions == "separate"]
    images = _group(imaging, counters)
    shape = (len(images), int(imaging["coils"][0]), *grid.shape)
    options.check_scan_size(path, shape)
    notes += _counter_notes(imaging, counters)

    reader = Readouts(path, name, list(images.values()), shape[1:])
    counts = reader.counts(reader.images[0])
    averages = float(np.median(counts[counts > 0]))
    if counts.max() > 1:
        notes.append(f"repeated lines averaged (up to {counts.max():.0f})")
    references = _calibration_images(calibration, images, counters, encodings, grid, notes)
    return Scan(
        path,
        "ISMRMRD",
        shape,
        reader,
        (path,),
        mask=reader.mask(),
        padding=_padding(imaging, encoding, grid),
        crop=grid.crop,
        calibration_reader=Readouts(path, name, references, shape[1:]) if references else None,
        noise=_read_noise(path, dataset, noise, float(imaging["dwell"][0]), averages) if len(noise) else None,
        voxel_size=encoding.voxel_size(*grid.shape),
        notes=tuple(notes),
        stacking=tuple((counter, len(np.unique(imaging[counter]))) for counter in counters),
    )


def _sort_by_role(path: Path, table: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The imaging, calibration-only and noise readouts that can be stacked."""
    is_noise = flagged(table, readouts.NOISE)
    is_auxiliary = flagged(table, *readouts.AUXILIARY) & ~is_noise
    is_line = ~is_noise & ~is_auxiliary
    is_calibration = flagged(table, readouts.CALIBRATION) & ~flagged(table, readouts.CALIBRATION_AND_IMAGING)
    has_data = (table["length"] > 0) & (table["coils"] > 0)
    imaging = _commonest(table[is_line & ~is_calibration & has_data])
    if not len(imaging):
        raise InputError(f"{path}: none of its {count(len(table), 'readout')} is an imaging line")
    usable = has_data & (table["coils"] == imaging["coils"][0])
    calibration, noise = _commonest(table[is_line & is_calibration & usable]), table[is_noise & usable]
    if len(noise):
        notes.append(count(len(noise), "noise readout"))
    if is_auxiliary.any():
        notes.append(f"{count(is_auxiliary.sum(), 'non-imaging readout')} left out")
    if odd := len(table) - is_auxiliary.sum() - len(imaging) - len(calibration) - len(noise):
        notes.append(f"{count(odd, 'readout')} with another sample count, coil count or encoding left out")
    return imaging, calibration, noise


def _commonest(table: np.ndarray) -> np.ndarray:
    """The readouts that have the most frequent combination of encoding, coils and length."""
    return max(_group(table, ["encoding", "coils", "length"]).values(), key=len, default=table)


def _group(table: np.ndarray, fields: list[str]) -> Images:
    """The readouts of each combination of `fields`, in ascending order of the combinations."""
    if not len(table):
        return {}
    table = table[np.lexsort([table[field] for field in reversed(fields)])]
    keys = np.stack([table[field] for field in fields], axis=1)
    parts = np.split(table, np.flatnonzero(np.diff(keys, axis=0).any(axis=1)) + 1)
    return {tuple(int(part[field][0]) for field in fields): part for part in parts}


def _check_encoding(path: Path, imaging: np.ndarray, encodings: list[Encoding]) -> Encoding:
    index = imaging["encoding"][0]
    if index >= len(encodings):
        raise InputError(f"{path}: the readouts refer to encoding {index}, which the header lacks")
    encoding = encodings[index]
    encoding.check_cartesian_2d(path)
    if not encoding.trajectory and imaging["trajectory"].any():
        raise InputError(f"{path}: the readouts carry a trajectory; non-Cartesian data are not supported")
    if (partitions := len(np.unique(imaging["partition"]))) > 1:
        raise InputError(f"{path}: 3-D-encoded data ({partitions} partitions) are not supported")
    return encoding


def _counter_notes(imaging: np.ndarray, counters: list[str]) -> list[str]:
    numbers = {counter: len(np.unique(imaging[counter])) for counter in readouts.IMAGE_COUNTERS}
    stacked = [counter for counter in counters if numbers[counter] > 1]
    notes = []
    if set(stacked) - {"slice"}:
        hint = " (read.repetitions=merge joins repetitions)" if "repetition" in stacked else ""
        notes.append(" × ".join(count(numbers[counter], counter) for counter in stacked) + f" as slices{hint}")
    if numbers["repetition"] > 1 and "repetition" not in counters:
        notes.append(f"{numbers['repetition']} repetitions merged")
    return notes


def _padding(imaging: np.ndarray, encoding: Encoding, grid: Grid) -> tuple[int, int] | None:
    """The columns that the header's limits allow, widened to any line beyond them."""
    if encoding.last is None:
        return None
    left = max(min(encoding.first or 0, int(imaging["line"].min())) + grid.column_offset, 0)
    right = min(max(encoding.last, int(imaging["line"].max())) + 1 + grid.column_offset, grid.shape[1])
    return None if (left, right) == (0, grid.shape[1]) else (left, right)


def _calibration_images(
    calibration: np.ndarray,
    images: Images,
    counters: list[str],
    encodings: list[Encoding],
    grid: Grid,
    notes: list[str],
) -> list[np.ndarray]:
    """For each image, the readouts to estimate its coil maps from; empty without calibration-only readouts."""
    if not len(calibration):
        return []
    index, own_index = next(iter(images.values()))["encoding"][0], calibration["encoding"][0]
    views = [encodings[i].encoded.field_of_view[:2] for i in (index, own_index) if i < len(encodings)]
    total = len(calibration)
    calibration = place_calibration(calibration, grid, own_numbering=own_index != index)
    if not len(calibration) or not np.allclose(views[0], views[-1], rtol=0.02):
        notes.append(f"{count(total, 'calibration readout')} on another grid left out")
        return []
    notes.append(count(len(calibration), "calibration-only readout"))
    # A separate scan has its own contrast, so imaging lines must not be mixed into it.
    separate = own_index != index or encodings[index].calibration_mode in ("separate", "external")
    groups = _group(calibration, counters)
    first_of_slice = {key[-1]: key for key in reversed(groups)}
    references = []
    for key, own in images.items():
        source = key if key in groups else first_of_slice.get(key[-1])
        if source is None:
            references.append(own)
            continue
        lines, partners = groups[source], images.get(source, own)
        wanted = flagged(partners, readouts.CALIBRATION_AND_IMAGING)
        if not separate:
            wanted |= (partners["column"] >= lines["column"].min()) & (partners["column"] <= lines["column"].max())
        references.append(np.concatenate([lines, partners[wanted & ~np.isin(partners["column"], lines["column"])]]))
    return references


def _read_noise(path: Path, dataset: h5py.Dataset, table: np.ndarray, dwell: float, averages: float) -> np.ndarray:
    """Noise samples (C, N), scaled to the imaging lines' bandwidth and number of averages."""
    table = table[np.cumsum(table["length"]) <= _MAX_NOISE_SAMPLES]
    lines = readouts.read_samples(path, dataset, table)
    if not all(np.isfinite(line).all() for line in lines):
        raise InputError(f"{path}: the noise scan holds NaN or Inf")
    ratios = [own / dwell if own > 0 and dwell > 0 else 1.0 for own in table["dwell"].tolist()]
    return np.concatenate([line * (ratio / averages) ** 0.5 for line, ratio in zip(lines, ratios, strict=True)], axis=1)
