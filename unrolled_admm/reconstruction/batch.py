"""From a few problems' measured data to their cropped result. Every reconstruction goes through here."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.kernels.buffers import Pool, release_large
from unrolled_admm.models import result
from unrolled_admm.models.interface import (
    as_taken,
    config_of,
    is_transparent,
    measure_for,
    refuse_own_forward,
    solve_with,
    takes_arrays,
)
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.models.solve import Solution
from unrolled_admm.mri.coils.policy import strip_with_maps, with_maps
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.padding import Grid, grid_of, reached_grid
from unrolled_admm.mri.pieces import central_rows
from unrolled_admm.options import MapSets
from unrolled_admm.reconstruction.error_signs import error_map
from unrolled_admm.reconstruction.ghosts import ghost_warnings
from unrolled_admm.reconstruction.source import Source
from unrolled_admm.reconstruction.trimming import trimmed

_NEAR_ONE = (0.1, 10.0)


class Options(NamedTuple):
    """The arguments of `reconstruct` that say how to solve."""

    iterations: int | None = None
    real: bool = False
    converge: bool = False
    history: bool = False
    weights: bool = False
    by_plane: bool = False
    trim_padding: bool = True
    error_map: bool = False


def sets_for(scan: Arrays, source: Source) -> MapSets:
    """The choice of `map_sets` that is still open for a scan that was read from the source."""
    return source.map_sets if scan.maps is None else "auto"


def grid_for(scan: Arrays, model: nn.Module, options: Options) -> Grid:
    """The grid on which the scan is solved. A model that takes the data at their own scale takes their grid too."""
    if options.trim_padding and config_of(model).normalise and not takes_arrays(model):
        return reached_grid(scan, real=options.real)
    return grid_of(scan)


def solve_batch(
    scan: Arrays, truth: Tensor | None, start: int, source: Source, model: nn.Module, options: Options, pool: Pool
) -> Reconstruction:
    """For the source's problems from `start` on, which the model solves whole. The image is a stack of planes."""
    config, sets = config_of(model), sets_for(scan, source)
    rows = central_rows(scan, source.crop.plane[0], config.rules.readout_margin) if config.trim_readout else None
    grid = grid_for(scan, model, options)
    if rows is None or grid[1] < scan.plane[0]:
        scan = with_maps(scan, sets)
    else:
        scan = strip_with_maps(scan, rows, sets)
        grid = (1, scan.plane[0], grid[2])
        truth = None if truth is None else truth[:, rows]
    ghosts = ghost_warnings(scan, real=options.real, maps_from_samples=source.maps_from_samples)
    scan = as_taken(model, scan)
    if takes_arrays(model):
        image = model(scan.kspace, scan.mask, scan.maps, options.real)
        return result.cropped(result.with_warnings(result.of_image(config, image, scan.maps), ghosts), source.crop)

    scan, truth, restore = trimmed(scan, truth, grid)
    with pool.in_use():
        measurement = measure_for(model, scan, real=options.real)
        kept = scan if options.error_map else None
        del scan  # K may have its own copy of a volume's maps
        if not config.normalise and start <= source.count // 2 < start + len(measurement.data):
            warn_if_badly_scaled(measurement)
        found = solve_checked(measurement, truth, source.first + start, model, options)
        release_large()
    solved = result.of_solution(config, measurement, found, weights=options.weights, given_maps=source.has_given_maps)
    if kept is not None:
        del measurement, found
        with pool.in_use():
            solved = replace(solved, error_map=error_map(kept, solved, model, options.iterations))
    return result.cropped(result.with_warnings(restore(solved), ghosts), source.crop)


def solve_checked(
    measurement: Measurement, truth: Tensor | None, first: int, model: nn.Module, options: Options
) -> Solution:
    """The model's solution, if it is finite. A message counts the problems from `first`."""
    found = solve_with(
        model, measurement, options.iterations, truth, converge=options.converge, history=options.history
    )
    # Squares overflow first, so the residuals of a solver tell sooner than its image.
    sizes = found.residuals.rel_err if found.problem else found.image.flatten(1).sum(1)
    finite = sizes.isfinite().tolist()
    if not all(finite):
        index = first + finite.index(False)
        raise InputError(f"slice {index} diverged; check the data's scale, and any steps outside the bounds")
    return found


def check_options(model: nn.Module, options: Options, *, has_geometry: bool) -> None:
    """Refuse what a model with its own `forward` cannot serve."""
    looks_inside = options.iterations is not None or options.converge or options.history or options.weights
    needs_measurement = options.error_map or has_geometry
    if (looks_inside and not is_transparent(model)) or (needs_measurement and takes_arrays(model)):
        refuse_own_forward(model)


def needs_reference(model: nn.Module, options: Options) -> bool:
    """Whether the model stops by its error against the true image."""
    return config_of(model).stop_rlne is not None and options.iterations is None


def warn_if_badly_scaled(measurement: Measurement) -> None:
    """For a model that takes the data at their own scale."""
    top = float(measurement.first.abs().max())
    if top and not _NEAR_ONE[0] <= top <= _NEAR_ONE[1]:
        warnings.warn(
            f"the image peaks near {top:.2g}, but the paper's σ assumes a peak near 1: "
            "rescale the data, or use model='classical'",
            stacklevel=2,
        )
