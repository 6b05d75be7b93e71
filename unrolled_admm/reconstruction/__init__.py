"""`reconstruct`: from a file or from k-space to an image in one call. eval.py takes the same way."""

import copy
import os
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.io import Scan
from unrolled_admm.models import result
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.parameters import device_of
from unrolled_admm.models.presets import PRESETS, SHIPPED
from unrolled_admm.models.result import Reconstruction
from unrolled_admm.models.series_weights import model_for_frames
from unrolled_admm.mri.delays import CorrectDelays
from unrolled_admm.operators import Operator
from unrolled_admm.options import MapSets, check_flag
from unrolled_admm.reconstruction.adapting import adapted
from unrolled_admm.reconstruction.arguments import Data, open_data
from unrolled_admm.reconstruction.batch import Options
from unrolled_admm.reconstruction.own_operator import open_own, solve_own
from unrolled_admm.reconstruction.scheduler import solve_all

ArrayOrFile = np.ndarray | Tensor | str | os.PathLike[str]


def reconstruct(
    kspace: ArrayOrFile | Scan,
    mask: ArrayOrFile | None = None,
    *,
    maps: ArrayOrFile | None = None,
    model: str | os.PathLike[str] | nn.Module = "classical",
    iterations: int | None = None,
    real: bool = False,
    converge: bool = False,
    reference: np.ndarray | Tensor | None = None,
    history: bool = False,
    weights: bool = False,
    map_sets: MapSets = "auto",
    adapt: bool = False,
    axes: str | None = None,
    trajectory: ArrayOrFile | None = None,
    shape: Sequence[int] | None = None,
    by_plane: bool = False,
    whiten: bool = True,
    virtual_coils: int | None = None,
    crop: bool | Sequence[int] = True,
    correct_delays: CorrectDelays = "auto",
    trim_padding: bool = True,
    error_map: bool = False,
    operator: Operator | None = None,
    extend_fov: bool = True,
) -> Reconstruction:
    """Reconstruct each slice, series or volume on its own. No gradient is recorded; call a `Network` for that.

    Args:
        kspace: a file or a `Scan`, which gives the image of eval.py. The mask, the maps and the trajectory may then be
            files too. Or an array, centred, with an orthonormal FFT: (H, W), (S, H, W) or (S, C, H, W). Double
            precision is kept.
        mask: centred: (W,), (H, W) or one of these per slice. Absent: the samples that the zeros show as acquired.
        maps: coil maps, (C, H, W), (S, C, H, W) or (S, sets, C, H, W). Absent with several coils: ESPIRiT's.
        model: a preset's name, the path of a checkpoint or of exported parameters, or a network.
        iterations: run exactly this many. Absent: the model stops itself.
        real: solve for a real image.
        converge: after the model's layers, freeze the problem and iterate to its `stop_kkt`.
        reference: the true image, for the history and for `stop_rlne`. A real one is compared with |u|.
        history: record the residuals of every iteration, which takes longer.
        weights: also return the learned filters and maps.
        map_sets: how many sets of coil maps to use. "auto" decides for each slice, and uses all that are given.
        adapt: first tune a copy of the network on a few slices of this scan, with no reference.
        axes: a letter for each axis of k-space, in the order s (independent), t (time), c (coil), d (depth), h, w.
            The image has the same axes without c, and the mask broadcasts against those.
        trajectory: the positions (readouts, samples, 2 or 3) of k-space (C, readouts, samples), in cycles per field of
            view. Component i runs along `shape[i]`.
        shape: with a trajectory, the image's (H, W) or (D, H, W).
        by_plane: solve each frame, and each plane of a volume, as a 2-D problem.
        whiten: whiten the coils' noise, if the file has a noise scan.
        virtual_coils: compress to this many coils.
        crop: true for the part of the image that the file asks for, false for all of it, or a size (h, w) or (d, h, w).
        correct_delays: correct the gradient delays of spokes. "auto" does so if that clearly lowers their misfit.
        trim_padding: solve on the smallest grid that holds the samples, and interpolate the result.
        error_map: also estimate the error at each pixel. That takes up to three further reconstructions.
        operator: your own K. `kspace` is then its data, of any shape. The image is like Kᵀb, and `axes` names its axes.
        extend_fov: if the object passes the field of view of a 2-D trajectory, solve on a wider grid, and cut the
            result back. Not with given `maps` or a `reference`, which cover only the stated field of view.

    Raises:
        InputError: if an argument cannot be used.
    """
    arrays = (kspace, mask, maps, axes, trajectory, shape, reference)
    data = Data(*arrays, map_sets, virtual_coils, whiten, crop, correct_delays, extend_fov)
    check_flag("trim_padding", trim_padding)
    check_flag("error_map", error_map)
    # The paper's σ assumes a peak near 1, and a file has any scale.
    scaling = {"normalise": True} if data.is_file and isinstance(model, str) and model in PRESETS else {}
    network: nn.Module = load_model(model, real=real, **scaling)
    if iterations is not None and (not isinstance(iterations, int | np.integer) or iterations < 1):
        raise InputError(f"iterations={iterations!r} must be a whole number, at least 1")
    device = kspace.device if isinstance(kspace, Tensor) else device_of(network) or torch.device("cpu")
    options = Options(iterations, real, converge, history, weights, by_plane, trim_padding, error_map)
    if operator is not None:
        scan = open_own(data, operator, network, device, options, adapt=adapt)
        if scan.real and not real and isinstance(model, str) and model in SHIPPED:
            network = load_model(model, real=True)
        frames = 1 if scan.is_split("thw") else scan.lengths.get("t", 1)
        network = model_for_frames(network, model, frames, by_plane=by_plane, real=scan.real)
        found = solve_own(scan, reference, _on_device(network, model, device), options)
    else:
        source, outer = open_data(data, device, real=real)
        network = model_for_frames(network, model, source.geometry.frames, by_plane=by_plane, real=real)
        network = _on_device(network, model, device)
        if adapt:
            network = adapted(source, network, options, seed=0, progress=_show_progress).network
            _show_progress(0, 0)
        found = result.with_axes(solve_all(source, network, options), outer)
    return found if isinstance(kspace, Tensor) else result.as_numpy(found)


def _show_progress(step: int, most: int) -> None:
    """One line that rewrites itself, in a terminal or a notebook. Step 0 clears it."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        line = f"Adapting to the scan: step {step} of at most {most}" if step else ""
        print(line.ljust(50), end="\r", file=sys.stderr, flush=True)


def _on_device(network: nn.Module, given: object, device: torch.device) -> nn.Module:
    """A model that the user has `given` stays where it is, and is copied."""
    if device_of(network) in (None, device):
        return network
    return (copy.deepcopy(network) if network is given else network).to(device)
