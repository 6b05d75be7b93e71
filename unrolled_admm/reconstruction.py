"""`reconstruct`: from k-space to an image in one call."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled_admm._threads import map_slices
from unrolled_admm.errors import InputError
from unrolled_admm.kernels.buffers import Pool
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.models.solve import History, solve
from unrolled_admm.mri.measurement import Measurement, measure
from unrolled_admm.mri.shapes import checked_kspace, checked_maps, checked_mask, checked_reference
from unrolled_admm.operators import FilterBank
from unrolled_admm.operators.arithmetic import scaled
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals

_NEAR_ONE = (0.1, 10.0)


class Weights(NamedTuple):
    """The last layer's problem: W's filters (F, k, k), μ (S, H, W) and Λ (S, F, H, W), at the solver's scale.

    A complex image has 2F maps of Λ: for its part along its smooth phase, then for the part across it.
    """

    filters: Any
    mu: Any
    lam: Any


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` returns. Arrays are NumPy or torch like the input; all but `image` have an entry per slice.

    Attributes:
        image: (H, W) or (S, H, W), in the input's scale.
        iterations: how many were run.
        residuals: the KKT residuals of the result, at the solver's scale.
        stop_reasons: "iterations", "layers", "settled", "rel_err", "rlne", "kkt", "cap" or "no_signal".
        data_terms: "equality", "ball" or "penalty".
        history: the curves, if asked for.
        weights: the learned filters and maps, if asked for and the model has them.
    """

    image: Any
    iterations: Any
    residuals: Residuals[Any]
    stop_reasons: tuple[str, ...]
    data_terms: tuple[str, ...]
    history: tuple[History, ...] | None = None
    weights: Weights | None = None


def reconstruct(
    kspace: np.ndarray | Tensor,
    mask: np.ndarray | Tensor | None = None,
    *,
    maps: np.ndarray | Tensor | None = None,
    model: str | os.PathLike[str] | Network = "classical",
    iterations: int | None = None,
    real: bool = False,
    converge: bool = False,
    reference: np.ndarray | Tensor | None = None,
    history: bool = False,
    weights: bool = False,
) -> Reconstruction:
    """Reconstruct each slice on its own. No gradient is recorded; call a `Network` for that.

    Args:
        kspace: centred, with an orthonormal FFT: (H, W), (S, H, W) or (S, C, H, W). Double precision is kept.
        mask: centred: (W,), (H, W) or one of these per slice. Absent: the non-zero samples.
        maps: coil maps, (C, H, W) or (S, C, H, W). Absent with several coils: estimated by ESPIRiT.
        model: a preset's name, the path of a checkpoint or of exported parameters, or a network.
        iterations: run exactly this many. Absent: the model stops itself.
        real: solve for a real image.
        converge: after the model's layers, freeze the problem and iterate to its `stop_kkt`.
        reference: the true image, for the history and for `stop_rlne`. A real one is compared with |u|.
        history: record the residuals of every iteration, which takes longer.
        weights: also return the learned filters and maps.

    Raises:
        InputError: if an argument cannot be used.
    """
    network = load_model(model, real=real)
    if iterations is not None and (not isinstance(iterations, int | np.integer) or iterations < 1):
        raise InputError(f"iterations={iterations!r} must be a whole number, at least 1")
    if network.config.stop_rlne is not None and reference is None and iterations is None:
        raise InputError("stop_rlne needs a reference image")
    data = checked_kspace(kspace)
    masks = checked_mask(mask, data)
    given_maps = None if maps is None else checked_maps(maps, data)
    truth = None if reference is None else checked_reference(reference, data)

    pool = Pool()

    @torch.inference_mode()
    def one_slice(index: int) -> Reconstruction:
        at = slice(index, index + 1)
        coil_maps = _coil_maps(data[at], masks[at]) if given_maps is None else given_maps[at]
        measurement = measure(data[at], masks[at], coil_maps, network.config, real=real)
        if not network.config.normalise and index == len(data) // 2:
            _warn_if_badly_scaled(measurement)
        options = {"iterations": iterations, "converge": converge, "history": history}
        with pool.in_use():
            solution = solve(network, measurement, reference=None if truth is None else truth[at], **options)  # type: ignore[arg-type]
        image = scaled(solution.image, measurement.scale)
        if not solution.residuals.rel_err.isfinite():
            raise InputError(f"slice {index} diverged; check the data's scale, and any steps outside the bounds")
        return Reconstruction(
            image,
            torch.tensor([solution.iterations]),
            solution.residuals,
            (solution.reason,),
            (solution.problem.data_term.name,),
            (solution.history,) if solution.history else None,
            _weights(solution.problem) if weights else None,
        )

    parts = map_slices(one_slice, len(data), parallel=data.is_cpu)
    return _joined(parts, as_numpy=not isinstance(kspace, Tensor), single=np.ndim(kspace) == 2)


def _coil_maps(kspace: Tensor, mask: Tensor) -> Tensor | None:
    if kspace.shape[1] == 1:
        return None
    if not kspace.any():
        return torch.zeros_like(kspace)
    from unrolled_admm.mri.coils.espirit import estimate_maps

    return estimate_maps(kspace, mask)


def _warn_if_badly_scaled(measurement: Measurement) -> None:
    top = float(measurement.encoding.adjoint(measurement.data).abs().max())
    if top and not _NEAR_ONE[0] <= top <= _NEAR_ONE[1]:
        warnings.warn(
            f"the image peaks near {top:.2g}, but the paper's σ assumes a peak near 1: "
            "rescale the data, or use model='classical'",
            stacklevel=2,
        )


def _weights(problem: Problem) -> Weights | None:
    bank = problem.wavelet.bank if isinstance(problem.wavelet, PhaseSplit) else problem.wavelet
    if not isinstance(bank, FilterBank):
        return None
    return Weights(bank.filters, problem.tv_radius()[:, 0], problem.lam)


def _joined(parts: list[Reconstruction], *, as_numpy: bool, single: bool) -> Reconstruction:
    def join(tensors: Any) -> Any:
        joined = torch.cat(list(tensors))
        return joined.numpy() if as_numpy else joined

    image, weights = join(part.image for part in parts), None
    if maps := [part.weights for part in parts if part.weights]:
        weights = Weights(join([maps[0].filters]), join(item.mu for item in maps), join(item.lam for item in maps))
    return Reconstruction(
        image[0] if single else image,
        join(part.iterations for part in parts),
        Residuals(*map(join, zip(*(part.residuals for part in parts), strict=True))),
        tuple(part.stop_reasons[0] for part in parts),
        tuple(part.data_terms[0] for part in parts),
        tuple(part.history[0] for part in parts if part.history) or None,
        weights,
    )
