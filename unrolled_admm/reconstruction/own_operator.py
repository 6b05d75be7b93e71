"""`reconstruct(data, operator=K)`. Only K knows its slices, so they are solved as one batch."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unrolled_admm.errors import InputError
from unrolled_admm.models import result
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.interface import axes_of, config_of, evaluating, takes_measurement
from unrolled_admm.models.operator_input import measure_with
from unrolled_admm.models.parameters import precision_of
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.mri.checks import checked_reference, finite
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.own_operator import OwnScan, own_scan, roughness
from unrolled_admm.operators import Operator
from unrolled_admm.operators.arithmetic import in_precision
from unrolled_admm.reconstruction.arguments import Data
from unrolled_admm.reconstruction.batch import (
    Options,
    check_options,
    needs_reference,
    solve_checked,
    warn_if_badly_scaled,
)

_MOST_ROUGHNESS = 0.1  # acquired scans give at most 0.02, and an image that misses 2 % of its pixels 0.11


@torch.no_grad()
def open_own(
    data: Data, operator: Operator, model: nn.Module, device: torch.device, options: Options, *, adapt: bool
) -> OwnScan:
    """The checked data and K."""
    if data.is_file:
        raise InputError("with operator=, give the data as an array: a file has its own K")
    others = {name: getattr(data, name) for name in ("mask", "maps", "trajectory", "shape", "virtual_coils")}
    is_asked_for = {
        "map_sets": data.map_sets != "auto",
        "correct_delays": data.correct_delays not in ("auto", False),
        "crop": not isinstance(data.crop, bool),
        "error_map": options.error_map,
        "adapt": adapt,
    }
    others |= {name: True for name, is_asked in is_asked_for.items() if is_asked}
    values = finite(data.kspace, "the data").to(device)
    if takes_measurement(model) and (precision := precision_of(model)):
        values = in_precision(values, precision)
    return own_scan(values, operator, real=options.real, axes=data.axes, **others)


@torch.no_grad()  # not inference mode: K may use autograd, or keep a tensor for later training
def solve_own(scan: OwnScan, reference: Any, model: nn.Module, options: Options) -> Reconstruction:
    """The result, with the axes of K's image."""
    config = config_of(model)
    check_options(model, options, has_geometry=False)
    if options.weights and scan.is_split(axes_of(model, by_plane=options.by_plane)):
        raise InputError("with operator=, weights=True needs an image (S, H, W), or a model that takes all its axes")
    truth = None
    if reference is not None:
        truth = checked_reference(reference, scan.shape, scan.data.dtype.to_complex())
        truth = truth.to(scan.data.device)
    elif needs_reference(model, options):
        raise InputError("stop_rlne needs a reference image")
    measurement = measure_with(model, scan, by_plane=options.by_plane)
    if not config.normalise:
        warn_if_badly_scaled(measurement)
    with evaluating(model):
        solution = solve_checked(measurement, truth, 0, model, options)
    found = result.of_solution(config, measurement, solution, weights=options.weights, given_maps=False)
    found = replace(found, solution=found.image[:, None].clone())
    found = result.with_warnings(found, _warnings(measurement, config))
    found = result.with_findings(found, (None,), ())
    return result.with_axes(found, {letter: n for letter, n in scan.lengths.items() if letter not in "hw"})


def _warnings(measurement: Measurement, config: ModelConfig) -> list[str | None]:
    """The two ways in which a K can mislead a model although the image fits the data."""
    texts = []
    for noise, rough in zip(measurement.noise.tolist(), roughness(measurement).tolist(), strict=True):
        sentences = []
        if config.regularizer is not None and rough > _MOST_ROUGHNESS:
            sentences.append(
                "this K is unlike Fourier sampling, so the image may be wrong: use classical, or a model that was "
                "trained with this K"
            )
        if config.data_term == "auto" and config.normalise and noise > config.rules.mostly_noise:
            sentences.append(
                f"the noise level is estimated as {noise:.2f} of the first image's peak, so the image may be too "
                "smooth: if the data are not that noisy, set data_term='penalty', gamma, and coil_noise=None"
            )
        texts.append(result.as_warning(*sentences))
    return texts
