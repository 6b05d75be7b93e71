"""`reconstruct`: from k-space to an image in one call."""

import copy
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
from unrolled_admm.mri.checks import checked_reference, checked_scan
from unrolled_admm.mri.coils.policy import coil_maps
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.shapes import as_tensor
from unrolled_admm.operators import FilterBank
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.solver.data_terms import Penalty
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals

#: The samples of k-space in one batch off the CPU: 128 MB.
BATCH_SAMPLES = 2**24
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
    own_forward = getattr(network.forward, "__func__", None) is not Network.forward
    if own_forward and (iterations is not None or converge or history or weights):
        raise InputError(
            f"{type(network).__name__} has its own forward, which cannot serve iterations, converge, history or weights"
        )
    device = kspace.device if isinstance(kspace, Tensor) else _device_of(network)
    data, masks, given_maps, single = checked_scan(as_tensor(kspace, "k-space").to(device), mask, maps)
    truth = None if reference is None else checked_reference(reference, data)
    if _device_of(network) != device and next(network.parameters(), None) is not None:
        network = (copy.deepcopy(network) if network is model else network).to(device)

    pool, size = Pool(), 1 if data.is_cpu else max(BATCH_SAMPLES // data[0].numel(), 1)

    @torch.inference_mode()
    def one_batch(number: int) -> Reconstruction:
        at = slice(number * size, (number + 1) * size)
        arrays = (data[at], _of_batch(masks, at))
        sensitivities = coil_maps(*arrays) if given_maps is None else _of_batch(given_maps, at)
        if own_forward:
            return _by_forward(network, *arrays, sensitivities, real)
        measurement = network.measure(*arrays, sensitivities, real)
        if not network.config.normalise and at.start <= len(data) // 2 < at.stop:
            _warn_if_badly_scaled(measurement)
        known = None if truth is None else truth[at]
        with pool.in_use():
            found = solve(
                network, measurement, iterations=iterations, converge=converge, reference=known, history=history
            )
        if not all(finite := found.residuals.rel_err.isfinite().tolist()):
            index = at.start + finite.index(False)
            raise InputError(f"slice {index} diverged; check the data's scale, and any steps outside the bounds")
        return Reconstruction(
            measurement.result(found.image),
            torch.tensor(found.iterations),
            found.residuals,
            tuple(found.reasons),
            _term_names(found.problem, network),
            tuple(found.history) if found.history else None,
            _weights(found.problem) if weights else None,
        )

    parts = map_slices(one_batch, -(-len(data) // size), parallel=data.is_cpu)
    return _joined(parts, as_numpy=not isinstance(kspace, Tensor), single=single)


def _device_of(network: Network) -> torch.device:
    return next((parameter.device for parameter in network.parameters()), torch.device("cpu"))


def _of_batch(values: Tensor, at: slice) -> Tensor:
    return values if len(values) == 1 else values[at]


def _by_forward(network: Network, kspace: Tensor, mask: Tensor, maps: Tensor | None, real: bool) -> Reconstruction:
    """What a subclass does in its `forward` is unknown, and so are the residuals."""
    count, config = len(kspace), network.config
    unknown = Residuals(*kspace.real.new_full((len(Residuals._fields), count), torch.nan))
    image, layers = network(kspace, mask, maps, real), torch.tensor([config.layers or 0] * count)
    return Reconstruction(image, layers, unknown, ("layers",) * count, (config.data_term,) * count)


def _term_names(problem: Problem, network: Network) -> tuple[str, ...]:
    term, count = problem.data_term, len(problem.data)
    if network.config.data_term == "auto" and isinstance(term, Penalty):
        return tuple("penalty" if gamma else "equality" for gamma in torch.as_tensor(term.gamma).tolist())
    return (term.name,) * count


def _warn_if_badly_scaled(measurement: Measurement) -> None:
    top = float(measurement.encoding.first_image(measurement.data).abs().max())
    if top and not _NEAR_ONE[0] <= top <= _NEAR_ONE[1]:
        warnings.warn(
            f"the image peaks near {top:.2g}, but the paper's σ assumes a peak near 1: "
            "rescale the data, or use model='classical'",
            stacklevel=2,
        )


def _weights(problem: Problem) -> Weights | None:
    """Of several sets of maps, the first one's."""
    bank = problem.wavelet.bank if isinstance(problem.wavelet, PhaseSplit) else problem.wavelet
    if not isinstance(bank, FilterBank):
        return None
    mu, lam = (each[:, 0] if each.ndim == 5 else each for each in map(torch.as_tensor, (problem.mu, problem.lam)))
    return Weights(bank.filters, mu[:, 0], lam)


def _joined(parts: list[Reconstruction], *, as_numpy: bool, single: bool) -> Reconstruction:
    def join(tensors: Any) -> Any:
        joined = torch.cat(list(tensors))
        return joined.cpu().numpy() if as_numpy else joined

    image, weights = join(part.image for part in parts), None
    if maps := [part.weights for part in parts if part.weights]:
        weights = Weights(join([maps[0].filters]), join(item.mu for item in maps), join(item.lam for item in maps))
    return Reconstruction(
        image[0] if single else image,
        join(part.iterations for part in parts),
        Residuals(*map(join, zip(*(part.residuals for part in parts), strict=True))),
        tuple(reason for part in parts for reason in part.stop_reasons),
        tuple(term for part in parts for term in part.data_terms),
        tuple(curves for part in parts for curves in part.history or ()) or None,
        weights,
    )
