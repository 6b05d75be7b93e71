"""ISMRMRD readouts: a table of their headers, and their assembly into k-space."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.formats.hdf5 import find_dataset

NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = 19, 20, 21, 22
# Navigator, phase correction, two kinds of feedback, dummy, surface-coil correction, phase stabilisation.
AUXILIARY = (23, 24, 26, 27, 28, 29, 30, 31)
# Counters that tell images apart, the slowest first. Averages and segments share one k-space.
IMAGE_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")

_INTEGERS = ("record", "coils", "samples", "skip", "length", "centre", "encoding", "line", "partition", "trajectory")
# `skip` and `length` give the samples that are kept; `row` and `column` are where they go in k-space.
_TABLE = np.dtype(
    [(name, np.int32) for name in (*_INTEGERS, *IMAGE_COUNTERS, "row", "column")]
    + [("flags", np.uint64), ("dwell", np.float32)]
)
_BLOCK = 256


def read_table(dataset: h5py.Dataset) -> np.ndarray:
    """One entry per readout, in signed integers: the file's unsigned counters wrap when subtracted."""
    table = np.zeros(len(dataset), _TABLE)
    table["record"] = np.arange(len(table))
    for start in range(0, len(table), _BLOCK):
        # Whole records, in blocks: asked for `head` alone, HDF5 reads the samples too and never frees them.
        head, part = dataset[start : start + _BLOCK]["head"], table[start : start + _BLOCK]
        part["flags"], part["dwell"] = head["flags"], head["sample_time_us"]
        part["coils"], part["samples"] = head["active_channels"], head["number_of_samples"]
        part["skip"], part["centre"] = head["discard_pre"], head["center_sample"]
        part["length"] = part["samples"] - part["skip"] - head["discard_post"]
        part["encoding"], part["trajectory"] = head["encoding_space_ref"], head["trajectory_dimensions"]
        part["line"], part["partition"] = head["idx"]["kspace_encode_step_1"], head["idx"]["kspace_encode_step_2"]
        for counter in IMAGE_COUNTERS:
            part[counter] = head["idx"][counter]
    return table


def flagged(table: np.ndarray, *flags: int) -> np.ndarray:
    """Which readouts have any of `flags`. Flag k is bit k - 1."""
    return (table["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags))) != 0


def read_samples(path: Path, dataset: h5py.Dataset, table: np.ndarray) -> list[np.ndarray]:
    """The kept samples (C, length) of each readout in `table`, in the direction of increasing k."""
    records, positions = np.unique(table["record"], return_inverse=True)
    lines = []
    for entry, raw, flip in zip(table, dataset[records]["data"][positions], flagged(table, REVERSED), strict=True):
        coils, samples = int(entry["coils"]), int(entry["samples"])
        if raw.size != 2 * coils * samples:
            raise InputError(
                f"{path}: readout {entry['record']} holds {raw.size // 2} values, "
                f"but its header says {coils} coils × {samples} samples"
            )
        line = raw.astype(np.float32, copy=False).view(np.complex64).reshape(coils, samples)
        line = line[:, entry["skip"] : entry["skip"] + entry["length"]]
        lines.append(line[:, ::-1] if flip else line)
    return lines


@dataclass(frozen=True, eq=False)
class Readouts:
    """The SliceReader of an ISMRMRD file: `images` holds one table of placed readouts per slice."""

    path: Path
    dataset: str
    images: list[np.ndarray]
    shape: tuple[int, int, int]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        kspace = np.zeros((stop - start, *self.shape), np.complex64)
        with h5py.File(self.path, "r") as file, np.errstate(invalid="ignore", over="ignore"):
            dataset = find_dataset(file, self.dataset)
            for plane, table in zip(kspace, self.images[start:stop], strict=True):
                for first in range(0, len(table), _BLOCK):
                    block = table[first : first + _BLOCK]
                    for entry, line in zip(block, read_samples(self.path, dataset, block), strict=True):
                        plane[:, entry["row"] : entry["row"] + entry["length"], entry["column"]] += line
                plane /= np.maximum(self.counts(table), 1)
        return kspace

    def counts(self, table: np.ndarray) -> np.ndarray:
        """How often each sample (H, W) of one image was measured."""
        steps = np.zeros((self.shape[1] + 1, self.shape[2]), np.float32)
        np.add.at(steps, (table["row"], table["column"]), 1)
        np.add.at(steps, (table["row"] + table["length"], table["column"]), -1)
        return steps.cumsum(axis=0)[:-1]

    def mask(self) -> np.ndarray:
        """The measured samples, (1 or S, 1 or H, W)."""
        masks = [self.counts(table) > 0 for table in self.images]
        if all((mask == mask[:1]).all() for mask in masks):
            masks = [mask[:1] for mask in masks]
        return np.stack(masks[:1] if all(np.array_equal(mask, masks[0]) for mask in masks) else masks)
