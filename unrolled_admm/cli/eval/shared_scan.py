"""A scan that several models solve. Its coil maps are estimated once."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from unrolled_admm._threads import in_threads
from unrolled_admm.cli.eval.timing import Stopwatch
from unrolled_admm.data.acquisition import Acquisition, Batch
from unrolled_admm.mri.coils.policy import CoarseMaps, joined
from unrolled_admm.mri.gap import filled
from unrolled_admm.mri.padding import reached_grid
from unrolled_admm.reconstruction.source import Source


class SharedScan(NamedTuple):
    """What all models get of a scan.

    Attributes:
        source: Gives each reader its own copy of the same samples and coil maps.
        maps_seconds: How long the maps took to estimate.
        examples: One problem for each size that needs kernels or plans of its own.
    """

    source: Source
    maps_seconds: float
    examples: dict[Hashable, int]


class _Problem(NamedTuple):
    maps: CoarseMaps | None
    cannot_share: bool
    size: Hashable


def shared_scan(acquisition: Acquisition, source: Source, *, real: bool) -> SharedScan:
    """Go through the problems of the acquisition's `source` once. The maps are kept on ESPIRiT's coarse grid."""
    coils, stopwatch = acquisition.coils, Stopwatch()

    def prepare(index: int) -> _Problem:
        scan, maps = acquisition.read_measured(index, index + 1), None
        if coils.estimates:
            stopwatch.start()
            maps = coils.estimate(scan if coils.needs_care else filled(scan).scan, index)
            stopwatch.stop()
        sets = maps and maps.values.shape[1]
        # A trajectory keeps its plans and its density compensation, and the next scan has another.
        owner = scan.geometry.trajectory and acquisition.scan.path
        size = (scan.kspace.shape, scan.mask.shape, source.crop.plane, reached_grid(scan, real=real), sets, owner)
        return _Problem(maps, coils.cannot_share(index), size)

    with in_threads(prepare, source.count, most=source.count if source.geometry.planes == 1 else 1) as results:
        problems = list(results)

    def read(start: int, stop: int) -> Batch:
        maps = joined([each.maps for each in problems[start:stop] if each.maps]).fitted(source.plane)
        batch = acquisition.read(start, stop, maps=maps)
        return batch._replace(scan=batch.scan._replace(unit_maps=not coils.needs_care).to(source.device))

    shared = source
    if coils.estimates:
        shared = replace(source, read=read, cannot_share=lambda index: problems[index].cannot_share)
    # The middle of a volume is not empty, and so takes the model through all its steps.
    outermost_first = sorted(range(source.count), key=lambda index: -abs(index - source.count // 2))
    return SharedScan(shared, stopwatch.seconds, {problems[index].size: index for index in outermost_first})
