"""What a reconstruction returns, and how it is put together from the solver's batches."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled_admm.models.network import Network
from unrolled_admm.models.solve import History, Solution
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.noise_level import median_level
from unrolled_admm.operators import FilterBank
from unrolled_admm.operators.arithmetic import norm
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.solver.data_terms import Penalty
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals

_FAR_ABOVE_NOISE = 1.6
_NEGLIGIBLE = 0.05  # of the data. Coil maps are never exact, and in a quiet scan that alone is above the noise.


class Weights(NamedTuple):
    """The last layer's problem: W's filters (F, k, k), μ (S, H, W) and Λ (S, F, H, W), at the solver's scale.

    A complex image has 2F maps of Λ: for its part along its smooth phase, then for the part across it.
    """

    filters: Any
    mu: Any
    lam: Any


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` returns. Arrays are NumPy or torch like the input; all but `image` have an entry per problem.

    A problem is a slice, or a whole series or volume unless that was solved plane by plane.

    Attributes:
        image: with the axes of k-space but that of the coils, in the input's scale.
        iterations: how many were run.
        residuals: the KKT residuals of the result, at the solver's scale.
        stop_reasons: "iterations", "layers", "settled", "rel_err", "rlne", "kkt", "cap" or "no_signal".
        data_terms: "equality", "ball" or "penalty".
        history: the curves, if asked for.
        weights: the learned filters and maps, if asked for and the model has them.
        misfit: the root mean square of Ku − b, over the noise level.
        warnings: None, or a sentence that says why the slice's image may be wrong.
        map_sets: how many sets of coil maps were used; 0 for one coil.
    """

    image: Any
    iterations: Any
    residuals: Residuals[Any]
    stop_reasons: tuple[str, ...]
    data_terms: tuple[str, ...]
    history: tuple[History, ...] | None = None
    weights: Weights | None = None
    misfit: Any = None
    warnings: tuple[str | None, ...] = ()
    map_sets: tuple[int, ...] = ()


def of_solution(network: Network, measurement: Measurement, found: Solution, *, weights: bool) -> Reconstruction:
    """The result for one batch."""
    data, encoding = measurement.samples, measurement.encoding
    sets = set_counts(encoding.maps, len(data))
    misfit = encoding.explicit(found.image) - data if encoding.is_toeplitz else found.misfit.dual
    error, level = norm(misfit), measurement.noise
    if encoding.coils > 1 and encoding.is_cartesian and data.shape[-1]:
        # Both are upper estimates. A fault leaves most of the misfit to a few samples, and hardly moves its median.
        by_coil = (each.movedim(-2, 1).flatten(2) for each in (misfit, (data != 0).any(-2, keepdim=True)))
        level = level.minimum(median_level(*by_coil))
    noise = level * (encoding.counts.to(error) * encoding.coils).sqrt()
    ratio = torch.where(noise > 0, error / noise, 0)
    limit = _FAR_ABOVE_NOISE * (1 if encoding.is_cartesian else 2)  # an acquired trajectory is never exact
    rows = zip(ratio.tolist(), (error > _NEGLIGIBLE * norm(data)).tolist(), sets, strict=True)
    return Reconstruction(
        network.result(found.image, found.problem, measurement, found.misfit._replace(dual=misfit)),
        torch.tensor(found.iterations),
        found.residuals,
        tuple(found.reasons),
        _term_names(found.problem, network),
        tuple(found.history) if found.history else None,
        _weights(found.problem) if weights else None,
        ratio,
        tuple(_warning(times, count) if times > limit and large and count else None for times, large, count in rows),
        sets,
    )


def of_image(network: Network, image: Tensor, maps: Tensor | None) -> Reconstruction:
    """The result of a subclass's own `forward`. What that does is unknown, and so are the residuals."""
    count, config = len(image), network.config
    unknown = image.real.new_full((count,), torch.nan)
    return Reconstruction(
        image,
        torch.tensor([config.layers or 0] * count),
        Residuals(*[unknown] * len(Residuals._fields)),
        ("layers",) * count,
        (config.data_term,) * count,
        misfit=unknown,
        warnings=(None,) * count,
        map_sets=set_counts(maps, count),
    )


def set_counts(maps: Tensor | None, slices: int) -> tuple[int, ...]:
    """For each slice, the number of its sets of maps. A later set that is zero does not count."""
    if maps is None or maps.ndim == 4:
        return (int(maps is not None),) * slices
    return tuple(
        (1 + (maps[:, 1:] != 0).flatten(2).any(2).sum(1))
        .reshape(min(len(maps), slices), -1)
        .amax(1)
        .expand(slices)
        .tolist()
    )


def as_numpy(values: Any) -> Any:
    """A result with NumPy arrays in place of its tensors."""
    if isinstance(values, Reconstruction):
        return replace(values, **{name: as_numpy(value) for name, value in vars(values).items()})
    if isinstance(values, Weights | Residuals):
        return type(values)(*map(as_numpy, values))
    return values.cpu().numpy() if isinstance(values, Tensor) else values


def joined(parts: list[Reconstruction]) -> Reconstruction:
    """The results of all batches as one."""

    def join(tensors: Any) -> Any:
        return torch.cat(list(tensors))

    image, weights = join(part.image for part in parts), None
    if maps := [part.weights for part in parts if part.weights]:
        weights = Weights(join([maps[0].filters]), join(item.mu for item in maps), join(item.lam for item in maps))
    return Reconstruction(
        image,
        join(part.iterations for part in parts),
        Residuals(*map(join, zip(*(part.residuals for part in parts), strict=True))),
        tuple(reason for part in parts for reason in part.stop_reasons),
        tuple(term for part in parts for term in part.data_terms),
        tuple(curves for part in parts for curves in part.history or ()) or None,
        weights,
        join(part.misfit for part in parts),
        tuple(warning for part in parts for warning in part.warnings),
        tuple(count for part in parts for count in part.map_sets),
    )


def _warning(times: float, sets: int) -> str:
    causes = "a spike in k-space, motion" + (", or fold-over, which needs map_sets=2" if sets == 1 else "")
    return f"the misfit is {times:.1f} times the noise, so the image may be wrong: check for wrong coil maps, {causes}"


def _term_names(problem: Problem, network: Network) -> tuple[str, ...]:
    term, count = problem.data_term, len(problem.data)
    if network.config.data_term == "auto" and isinstance(term, Penalty):
        return tuple("penalty" if gamma else "equality" for gamma in torch.as_tensor(term.gamma).expand(count).tolist())
    return (term.name,) * count


def _weights(problem: Problem) -> Weights | None:
    """Of several sets of maps, the first one's."""
    bank = problem.wavelet.bank if isinstance(problem.wavelet, PhaseSplit) else problem.wavelet
    if not isinstance(bank, FilterBank):
        return None
    mu, lam = (each[:, 0] if each.ndim == 5 else each for each in map(torch.as_tensor, (problem.mu, problem.lam)))
    return Weights(bank.filters, mu[:, 0], lam)
