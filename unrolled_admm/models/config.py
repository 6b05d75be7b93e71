"""The plain values that describe a model. They are its config keys, and what its checkpoints record."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.options import check_plain, refuse_unknown
from unrolled_admm.rules import Rules

#: The scalars of the algorithms, and the weights of the problem.
STEPS = ("sigma", "tau1", "tau2", "tau3", "tau", "rho")
WEIGHTS = ("mu", "lam", "gamma", "noise_gain")

_CHOICES = {
    "algorithm": ("sgs", "generalized", "2sfppa"),
    "data_term": ("equality", "ball", "penalty", "auto"),
    "start": ("zero", "zero_filled", "least_squares"),
}
_SHARING = ("fixed", "shared", "per_layer")
# Far above any useful model. A file cannot make us allocate without end.
_LARGEST = {"layers": 10_000, "levels": 10, "filters": 256, "size": 15, "width": 512, "depth": 32}


@dataclass(frozen=True)
class RegularizerConfig:
    """A learned W of `filters` filters of `size` × `size`, and the network that chooses μ and Λ.

    `name` picks the weight model from the registry. The network has `width` channels and `depth` convolutions
    at its coarsest level. It runs before every `renew_every`-th layer. `options` are the keyword arguments of a user's
    own weight model. With `aliasing_every`, the network also sees where edges alias to, renewed after so many runs.
    """

    filters: int = 12
    size: int = 5
    width: int = 32
    depth: int = 2
    renew_every: int = 2
    name: str = "cnn"
    options: dict[str, Any] = field(default_factory=dict)
    aliasing_every: int | None = None

    def __post_init__(self) -> None:
        _check_types(self, "regularizer.")
        check_plain("regularizer.options", self.options)
        if not 2 <= self.filters <= self.size**2:
            raise InputError(f"regularizer.filters={self.filters} must be from 2 to size² = {self.size**2}")


@dataclass(frozen=True)
class ModelConfig:
    """Everything that defines a solver or a network. The defaults are the paper's sGS-ADMM; see docs/api.md."""

    algorithm: str = "sgs"
    layers: int | None = None

    sigma: float = 5e-3
    sigma_rule: bool = True
    tau1: float = 8.0
    tau2: float = 10 / 9
    tau3: float = 10 / 9
    tau: float = 1.618
    rho: float = 1.4
    bounded: bool = True
    bound_tau3: bool = False

    mu: float = 3.0
    lam: float | tuple[float, ...] = 0.5
    lam_lowpass: float = 0.0
    wavelet: str = "haar"
    levels: int = 1
    regularizer: RegularizerConfig | None = None
    temporal_level: float = 0.03

    data_term: str = "equality"
    gamma: float = 3e-4
    epsilon: float | None = None
    noise_gain: float = 1.0
    coil_noise: float | None = None

    normalise: bool = False
    start: str = "zero"
    start_iterations: int = 8
    final_projection: bool = False
    restore_samples: bool = False
    trim_readout: bool = False
    learn: dict[str, str] = field(default_factory=lambda: dict.fromkeys(STEPS + WEIGHTS, "fixed"))

    max_iterations: int = 3000
    stop_rel_err: float | None = 1e-4
    stop_rlne: float | None = None
    stop_change: float | None = None
    stop_noise: float | None = None
    stop_kkt: float = 1e-4
    frozen_sigma: float = 5e-3
    frozen_gain: float = 1.0
    implicit: bool = False
    fused: bool = True
    rules: Rules = field(default_factory=Rules)

    def __post_init__(self) -> None:
        if isinstance(self.lam, list):
            object.__setattr__(self, "lam", tuple(self.lam))
        if isinstance(self.regularizer, Mapping):
            values = _known(RegularizerConfig, self.regularizer, "regularizer")
            object.__setattr__(self, "regularizer", RegularizerConfig(**values))
        if isinstance(self.rules, Mapping):
            object.__setattr__(self, "rules", Rules(**_known(Rules, self.rules, "rules")))
        _check_types(self, "")
        _check_types(self.rules, "rules.")
        for name, choices in _CHOICES.items():
            _check_choice(name, getattr(self, name), choices)
        for name, sharing in self.learn.items():
            _check_choice("a key of learn", name, STEPS + WEIGHTS)
            _check_choice(f"learn.{name}", sharing, _SHARING)
        object.__setattr__(self, "learn", {name: self.learn.get(name, "fixed") for name in STEPS + WEIGHTS})
        if self.temporal_level == 0:
            raise InputError("temporal_level=0 must be above 0")
        if self.coil_noise == 0:
            raise InputError("coil_noise=0 must be above 0, or null")
        if self.layers is None and (self.regularizer or set(self.learn.values()) != {"fixed"}):
            raise InputError("a model that learns needs a number of layers: set layers")
        if self.sigma_rule and self.learn["sigma"] != "fixed":
            raise InputError(f"learn.sigma={self.learn['sigma']} and sigma_rule=true both set σ; choose one")
        if isinstance(self.lam, tuple) and len(self.lam) != self.bands - 1:
            raise InputError(f"lam needs one number, or one for each of the {self.bands - 1} detail bands")

    @property
    def bands(self) -> int:
        """The number of bands of W, the low-pass band included."""
        return self.regularizer.filters if self.regularizer else 1 + 3 * self.levels

    @property
    def needs_samples(self) -> bool:
        """Whether an iteration uses the size of Ku − b, so that KᵀK cannot stand in for K."""
        return self.sigma_rule or self.data_term == "ball"

    def to_dict(self) -> dict[str, Any]:
        """Only dicts, lists, strings, numbers, booleans and None."""
        return asdict(self, dict_factory=_with_lists)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "ModelConfig":
        """The inverse of `to_dict`. Missing keys take their defaults, and unknown ones are refused."""
        return cls(**_known(cls, values, "model"))


def _with_lists(items: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: list(value) if isinstance(value, tuple) else value for name, value in items}


def _known(kind: type, values: Any, what: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"the {what} settings must be a mapping, not {type(values).__name__}")
    refuse_unknown(values, (item.name for item in fields(kind)), what=f"{what} option")
    return dict(values)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _is_amount(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value) and value >= 0


def _check_types(config: Any, prefix: str) -> None:
    for item in fields(config):
        value, kinds = getattr(config, item.name), getattr(item.type, "__args__", (item.type,))
        if (value is None and type(None) in kinds) or ... in kinds:  # a list of any length checks itself
            continue
        if float in kinds:
            amounts = value if isinstance(value, tuple) and item.name == "lam" else (value,)
            valid, wanted = all(map(_is_amount, amounts)), "a finite number, at least 0"
        elif int in kinds:
            largest = _LARGEST.get(item.name, 10**9)
            valid, wanted = type(value) is int and 1 <= value <= largest, f"a whole number from 1 to {largest}"
        else:
            kind: Any = getattr(item.type, "__origin__", kinds[0])
            valid, wanted = isinstance(value, kind), "true or false" if kind is bool else f"a {kind.__name__}"
        if not valid:
            raise InputError(f"{prefix}{item.name}={value!r} must be {wanted}")
