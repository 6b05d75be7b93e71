"""What a reconstruction returns, and how it is put together from the solver's batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled_admm.models.config import ModelConfig
from unrolled_admm.models.interface import unknown_residuals
from unrolled_admm.models.solve import History, Solution
from unrolled_admm.mri.cropping import Crop, crop_centre
from unrolled_admm.mri.field_of_view import sample_factor
from unrolled_admm.mri.geometry import Delays
from unrolled_admm.mri.measurement import Measurement
from unrolled_admm.mri.noise_level import median_level
from unrolled_admm.mri.output import output_image, output_solution
from unrolled_admm.operators import FilterBank
from unrolled_admm.operators.arithmetic import norm
from unrolled_admm.operators.phase_split import PhaseSplit
from unrolled_admm.operators.spreading import in_pieces
from unrolled_admm.solver.data_terms import Penalty
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.residuals import Residuals

_MISFIT = "the misfit is"
_BETWEEN_WARNINGS = "; "


class Weights(NamedTuple):
    """The last layer's problem: W's filters (F, k, k), μ (S, H, W) and Λ (S, F, H, W), at the solver's scale.

    A complex image has 2F maps of Λ: for its part along its smooth phase, then for the part across it.
    """

    filters: Any
    mu: Any
    lam: Any


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` returns. Arrays are NumPy or torch like the input.

    All but the images have an entry for each problem. That is a slice, or a whole series or volume unless its planes
    were solved apart.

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
        noise: the standard deviation of the complex noise in one sample, in the input's scale.
        decisions: what the rules chose, as plain values by name.
        solution: u itself, which the residuals describe. It has the image's axes, and one before H and W if there are
            several sets of maps. `image` joins those, and may add data consistency.
        axes: a letter for each axis of the image.
        delays: None, or the gradient delays that were corrected: a symmetric matrix, in samples.
        grids: None, or the smaller (H, W) or (D, H, W) on which a padded scan was solved.
        extensions: None, or the larger (H, W) of the field of view that held an object which passes the stated one.
        error_map: like the image, the expected RMS error of its magnitude, if asked for.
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
    noise: Any = None
    decisions: tuple[dict[str, Any], ...] = ()
    solution: Any = None
    axes: str = "shw"
    delays: tuple[Delays | None, ...] = ()
    grids: tuple[tuple[int, ...] | None, ...] = ()
    error_map: Any = None
    extensions: tuple[tuple[int, int] | None, ...] = ()


def of_solution(
    config: ModelConfig, measurement: Measurement, found: Solution, *, weights: bool, given_maps: bool
) -> Reconstruction:
    """The result for one batch. Its image is a stack of planes (N, H, W), and its solution (N, sets, H, W)."""
    data, encoding, limit = measurement.samples, measurement.encoding, measurement.decisions.misfit_limit
    sets = set_counts(encoding.maps, len(data))
    misfit = encoding.explicit(found.image) - data if encoding.is_toeplitz else found.misfit.dual
    ratio = _over_noise(misfit, measurement)
    is_large = norm(misfit) > config.rules.misfit_share * norm(data)
    warnings = tuple(
        _warning(times, measurement, count, given_maps=given_maps, is_solver=found.problem is not None)
        if limit is not None and times > limit and large
        else None
        for times, large, count in zip(ratio.tolist(), is_large.tolist(), sets, strict=True)
    )
    decisions = _decisions(config, measurement, found.problem)
    return Reconstruction(
        image=output_image(found.image, measurement, found.misfit._replace(dual=misfit)),
        iterations=torch.tensor(found.iterations),
        residuals=found.residuals,
        stop_reasons=tuple(found.reasons),
        data_terms=tuple(_term_name(config, found.problem, each["gamma"]) for each in decisions),
        history=tuple(found.history) if found.history else None,
        weights=_weights(found.problem) if weights and found.problem else None,
        misfit=ratio,
        warnings=warnings,
        map_sets=sets,
        noise=measurement.noise * measurement.data_scale / encoding.noise_gain,
        decisions=decisions,
        solution=output_solution(found.image, measurement),
        grids=(None,) * len(data),
    )


def of_image(config: ModelConfig, image: Tensor, maps: Tensor | None) -> Reconstruction:
    """The result of a subclass's own `forward`. What that does is unknown, and so are the residuals."""
    count = len(image)
    unknown = image.real.new_full((count,), torch.nan)
    return Reconstruction(
        image=image,
        iterations=torch.tensor([config.layers or 0] * count),
        residuals=unknown_residuals(unknown),
        stop_reasons=("layers",) * count,
        data_terms=(config.data_term,) * count,
        misfit=unknown,
        warnings=(None,) * count,
        map_sets=set_counts(maps, count),
        noise=unknown,
        decisions=tuple({} for _ in range(count)),
        solution=image[:, None],
        grids=(None,) * count,
    )


def set_counts(maps: Tensor | None, slices: int) -> tuple[int, ...]:
    """For each slice, the number of its sets of maps. A later set that is zero does not count."""
    if maps is None or maps.ndim == 4:
        return (int(maps is not None),) * slices
    counts = 1 + in_pieces(lambda planes: (planes[:, 1:] != 0).flatten(2).any(2).sum(1), maps)
    return tuple(counts.reshape(min(len(maps), slices), -1).amax(1).expand(slices).tolist())


def as_numpy(values: Any) -> Any:
    """A result with NumPy arrays in place of its tensors."""
    if isinstance(values, Reconstruction):
        return replace(values, **{name: as_numpy(value) for name, value in vars(values).items()})
    if isinstance(values, Weights | Residuals):
        return type(values)(*map(as_numpy, values))
    return values.cpu().numpy() if isinstance(values, Tensor) else values


def with_planes(found: Reconstruction, change: Callable[..., Any]) -> Reconstruction:
    """With the same change to each stack of planes."""
    errors = None if found.error_map is None else change(found.error_map)
    return replace(found, image=change(found.image), solution=change(found.solution), error_map=errors)


def with_findings(
    found: Reconstruction, warnings: tuple[str | None, ...], delays: tuple[Delays | None, ...]
) -> Reconstruction:
    """With what was found in each problem before it was solved.

    Such a warning names its cause, so it replaces one about the misfit. Any other stays.
    """
    return replace(
        found,
        warnings=tuple(map(_with_cause, _for_each_part(found, warnings), found.warnings)),
        delays=_for_each_part(found, delays or (None,)),
        extensions=(None,) * len(found.warnings),
    )


def _for_each_part(found: Reconstruction, values: Sequence[Any]) -> tuple[Any, ...]:
    """Each problem's value, once for each of the parts in which it was solved."""
    return tuple(value for value in values for _ in range(len(found.warnings) // len(values)))


def as_warning(*sentences: str | None) -> str | None:
    """One problem's sentences as one text, or None if it has none."""
    return _BETWEEN_WARNINGS.join(filter(None, sentences)) or None


def _with_cause(cause: str | None, own: str | None) -> str | None:
    if not (cause and own):
        return cause or own
    return as_warning(cause, *(each for each in own.split(_BETWEEN_WARNINGS) if not each.startswith(_MISFIT)))


def with_warnings(found: Reconstruction, more: Sequence[str | None]) -> Reconstruction:
    """With a further sentence, or None, for each problem."""
    pairs = zip(found.warnings, _for_each_part(found, more), strict=True)
    return replace(found, warnings=tuple(as_warning(*pair) for pair in pairs))


def with_extension(found: Reconstruction, stated: tuple[int, int], plane: tuple[int, int]) -> Reconstruction:
    """For a scan whose field of view was extended from the `stated` H and W."""
    return replace(found, noise=found.noise / sample_factor(stated, plane), extensions=(plane,) * len(found.warnings))


def cropped(found: Reconstruction, crop: Crop, *, weights: bool = True) -> Reconstruction:
    """Without `weights` their maps stay whole, as they must if they lie in other planes than the image."""
    if weights and found.weights:
        filters, mu, lam = found.weights
        found = replace(found, weights=Weights(filters, crop_centre(mu, crop.plane), crop_centre(lam, crop.plane)))
    return with_planes(found, crop)


def with_axes(found: Reconstruction, outer: dict[str, int]) -> Reconstruction:
    """The stacks of planes, with axes of these letters and lengths before H and W."""
    planes = replace(found, solution=found.solution.squeeze(1), axes="".join(outer) + "hw")
    return with_planes(planes, lambda each: each.reshape(*outer.values(), *each.shape[1:]))


def joined(parts: list[Reconstruction]) -> Reconstruction:
    """The results of all batches as one. A set of maps that a problem does not have is zero."""

    def join(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        if values[0] is None:
            return None
        return torch.cat(values) if isinstance(values[0], Tensor) else tuple(x for each in values for x in each)

    weights = None
    if maps := [part.weights for part in parts if part.weights]:
        mu, lam = torch.cat([each.mu for each in maps]), torch.cat([each.lam for each in maps])
        weights = Weights(maps[0].filters.clone(), mu, lam)
    sets = max(part.solution.shape[1] for part in parts)
    solutions = [_with_sets(part.solution, sets) for part in parts]
    plain = {item.name for item in fields(Reconstruction)} - {"residuals", "weights", "solution", "axes"}
    return Reconstruction(
        **{name: join(name) for name in plain},
        residuals=Residuals(*map(torch.cat, zip(*(part.residuals for part in parts), strict=True))),
        weights=weights,
        solution=torch.cat(solutions),
    )


def _with_sets(solution: Tensor, sets: int) -> Tensor:
    missing = sets - solution.shape[1]
    return pad(solution, (0, 0, 0, 0, 0, missing)) if missing else solution


def _over_noise(misfit: Tensor, measurement: Measurement) -> Tensor:
    """The root mean square of the misfit, over the noise level."""
    data, encoding, kind, level = measurement.samples, measurement.encoding, measurement.kind, measurement.noise
    if kind.several_coils and not kind.trajectory and data.shape[-1]:
        # Both are upper estimates. A fault leaves most of the misfit to a few samples, and hardly moves its median.
        by_coil = (each.movedim(-2, 1).flatten(2) for each in (misfit, (data != 0).any(-2, keepdim=True)))
        level = level.minimum(median_level(*by_coil))
    noise = level * (encoding.counts.to(level) * encoding.coils).sqrt()
    return torch.where(noise > 0, norm(misfit) / noise, 0)


def _decisions(config: ModelConfig, measurement: Measurement, problem: Problem | None) -> tuple[dict[str, Any], ...]:
    """docs/api.md lists the names."""
    decided, stops = measurement.decisions, config.layers is None
    term = problem.data_term if problem else None
    columns = {
        "kind": "own operator" if measurement.encoding.is_own else str(decided.kind),
        "scale": measurement.scale,
        "relative_noise": measurement.noise,
        "sampling_rate": measurement.rate,
        "start_iterations": decided.start.iterations,
        "factor": 1.0 if decided.factor is None else decided.factor,
        "gamma": term.gamma if isinstance(term, Penalty) else None,
        "stop_change": decided.stop_change if stops else None,
        "stop_step": decided.stop_step if stops else None,
        "consistency": 0.0 if decided.consistency is None else decided.consistency,
    }
    count = len(measurement.noise)
    tensors = {name: value.expand(count) for name, value in columns.items() if isinstance(value, Tensor)}
    rows = torch.stack(list(tensors.values()), 1).tolist()  # one wait for the device
    return tuple(columns | dict(zip(tensors, row, strict=True)) for row in rows)


def _warning(times: float, measurement: Measurement, sets: int, *, given_maps: bool, is_solver: bool) -> str:
    """The causes that this kind of scan can have, the likeliest first."""
    kind, causes = measurement.kind, []
    if not is_solver:
        causes.append("a model whose image does not fit the samples")
    if measurement.encoding.real:
        causes.append("phase in the image, which real=true leaves out")
    if kind.trajectory:
        causes.append("a wrong trajectory (its units, the order of its readouts, gradient delays)")
    if given_maps and kind.several_coils:
        causes.append("coil maps that do not belong to this scan")
    if measurement.encoding.is_own:
        causes += ["an operator that does not describe this scan", "one that lacks density weights"]
    elif kind.trajectory:
        causes += ["an object that is wider than the field of view", "off-resonance"]
    elif sets == 1:  # given maps of one set are refused with map_sets=2
        causes.append("fold-over, which needs " + ("two sets of coil maps" if given_maps else "map_sets=2"))
    causes += ["a spike in k-space", "motion"]
    listed = f"{', '.join(causes[:-1])}, or {causes[-1]}"
    return f"{_MISFIT} {times:.1f} times the noise, so the image may be wrong: check for {listed}"


def _term_name(config: ModelConfig, problem: Problem | None, gamma: float | None) -> str:
    if problem is None:
        return "none"
    return "equality" if config.data_term == "auto" and not gamma else problem.data_term.name


def _weights(problem: Problem) -> Weights | None:
    """Of several sets of maps, the first one's."""
    bank = problem.wavelet.bank if isinstance(problem.wavelet, PhaseSplit) else problem.wavelet
    if not isinstance(bank, FilterBank):
        return None
    mu, lam = (each[:, 0] if each.ndim == 5 else each for each in map(torch.as_tensor, (problem.mu, problem.lam)))
    return Weights(bank.filters, mu[:, 0], lam)
