"""One iteration of each algorithm as a module: `layer(state, problem) -> state`."""

from collections.abc import Collection
from dataclasses import replace
from typing import ClassVar

from torch import Tensor, nn

from unrolled_admm.errors import InputError
from unrolled_admm.operators.arithmetic import Bracket, PerSlice
from unrolled_admm.solver.data_terms import Equality
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.scalars import Scalar
from unrolled_admm.solver.sigma_rule import next_sigma
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.updates import combine, data_step, tv_step, wavelet_step

_SHARED_DEFAULTS = {"sigma": 5e-3, "tau1": 8.0, "tau2": 10 / 9, "tau3": 10 / 9}


class Layer(nn.Module):
    """What the algorithms share: their scalars, the check of the step sizes, and the σ rule.

    Args:
        learn: the names of the scalars to make trainable.
        sigma_rule: whether the paper's rule adapts σ after the iteration.
        bounded: whether the scalars are held inside the theorems' ranges.
        scalars: starting values by name, in place of the paper's in `defaults`.
    """

    defaults: ClassVar[dict[str, float]] = _SHARED_DEFAULTS

    def __init__(
        self, *, learn: Collection[str] = (), sigma_rule: bool = False, bounded: bool = True, **scalars: float | Scalar
    ) -> None:
        super().__init__()
        if unknown := sorted({*learn, *scalars} - set(self.defaults)):
            raise InputError(f"{type(self).__name__} has no scalar {unknown[0]!r}, only {', '.join(self.defaults)}")
        self.sigma_rule, self.bounded = sigma_rule, bounded
        self.scalars = nn.ModuleDict(
            {
                name: value if isinstance(value, Scalar) else Scalar(name, value, learn=name in learn, bounded=bounded)
                for name, value in {**self.defaults, **scalars}.items()
            }
        )

    def forward(self, state: State, problem: Problem) -> State:
        values = self.values(state)
        if self.bounded:
            _check_step("tau2", values["tau2"], "W", problem.wavelet.squared_norm)
            _check_step("tau3", values["tau3"], "K", problem.encoding.squared_norm)
        new = self.iterate(state, problem, **values)
        return replace(new, sigma=next_sigma(values["sigma"], new, problem)) if self.sigma_rule else new

    def values(self, state: State) -> dict[str, PerSlice]:
        """The scalars that an iteration from `state` uses."""
        values = {name: scalar.forward(state.image) for name, scalar in self.scalars.items()}
        if self.sigma_rule and state.sigma is not None:
            values["sigma"] = state.sigma.item() if state.sigma.shape == (1,) else state.sigma
        return values

    def iterate(self, state: State, problem: Problem, *args: PerSlice, **kwargs: PerSlice) -> State:
        """The algorithm's steps, given the value of each scalar in `defaults` by name."""
        raise NotImplementedError


def _check_step(name: str, value: PerSlice, operator: str, bound: float) -> None:
    # A Scalar already holds the step at 1 or more; the margin is for coil maps normalised in single precision.
    if bound > 1 + 1e-5 and (step := float(value.detach() if isinstance(value, Tensor) else value)) < bound:
        raise InputError(f"{name}={step:g} must be at least ‖{operator}‖² = {bound:g} for the method to converge")


def _bracket(x1: Block, x2: Block, x3: Block, image: Tensor, sigma: PerSlice) -> Bracket:
    """Bᵀx₁ + Wᵀx₂ + Kᵀx₃ − u/σ: the bracket in every step of the paper's algorithms."""
    return Bracket((x1.image, x2.image, x3.image), image, -1 / sigma)


def _multiplier(problem: Problem, x1: Block, x2: Block, x3: Block, image: Tensor, step: PerSlice) -> Tensor:
    """u − step · (Bᵀx₁ + Wᵀx₂ + Kᵀx₃)."""
    return combine(problem, (x1.image, x2.image, x3.image), -step, image, 1.0)


def _sgs_sweep(
    problem: Problem, x1: Block, x2: Block, x3: Block, u: Tensor, sigma: PerSlice, tau2: PerSlice, tau3: PerSlice
) -> tuple[Block, Block]:
    """The symmetric Gauss-Seidel order x₃ → x₂ → x₃. Both x₃ steps start from the old x₃."""
    half = data_step(problem, x3, _bracket(x1, x2, x3, u, sigma), tau3, sigma)
    x2 = wavelet_step(problem, x2, _bracket(x1, x2, half, u, sigma), tau2)
    del half  # with many coils it is the largest array here
    return x2, data_step(problem, x3, _bracket(x1, x2, x3, u, sigma), tau3, sigma)


class SGSLayer(Layer):
    """One iteration of sGS-ADMM: x₁ → x₃ → x₂ → x₃ → u. Scalars: sigma, tau1, tau2, tau3 and the step length tau."""

    defaults: ClassVar[dict[str, float]] = {**_SHARED_DEFAULTS, "tau": 1.618}

    def iterate(  # type: ignore[override]
        self,
        state: State,
        problem: Problem,
        sigma: PerSlice,
        tau1: PerSlice,
        tau2: PerSlice,
        tau3: PerSlice,
        tau: PerSlice,
    ) -> State:
        x1, x2, x3, u = state.tv, state.wavelet, state.data, state.image
        x1 = tv_step(problem, x1, _bracket(x1, x2, x3, u, sigma), tau1)  # Step 1
        x2, x3 = _sgs_sweep(problem, x1, x2, x3, u, sigma, tau2, tau3)  # Steps 2 to 4
        u = _multiplier(problem, x1, x2, x3, u, tau * sigma)  # Step 5

        misfit = None
        if self.sigma_rule and state.misfit is not None and isinstance(problem.data_term, Equality):
            # With KKᵀ = I, Steps 4 and 5 give the new Ku − b from the old, which saves the σ rule an FFT.
            change = x3.dual - state.data.dual
            misfit = combine(problem, (change,), tau * sigma * (tau3 - 1), state.misfit, 1 - tau)
        return State(x1, x2, x3, u, misfit=misfit)


class GeneralizedLayer(Layer):
    """One iteration of generalized sGS-ADMM: x₁ → u → x₃ → x₂ → x₃ from ω̃, which is then relaxed toward the result.

    Scalars: sigma, tau1, tau2, tau3 and the relaxation rho. The state is the unrelaxed ω, and carries ω̃.
    """

    defaults: ClassVar[dict[str, float]] = {**_SHARED_DEFAULTS, "rho": 1.4}

    def iterate(  # type: ignore[override]
        self,
        state: State,
        problem: Problem,
        sigma: PerSlice,
        tau1: PerSlice,
        tau2: PerSlice,
        tau3: PerSlice,
        rho: PerSlice,
    ) -> State:
        old = state.relaxed or state
        x1, x2, x3, u = old.tv, old.wavelet, old.data, old.image
        x1 = tv_step(problem, x1, _bracket(x1, x2, x3, u, sigma), tau1)  # Step 1
        u = _multiplier(problem, x1, x2, x3, u, sigma)  # Step 2
        x2, x3 = _sgs_sweep(problem, x1, x2, x3, u, sigma, tau2, tau3)  # Steps 3 to 5

        def relax(before: Tensor, after: Tensor) -> Tensor:  # Step 6
            return combine(problem, (after,), rho, before, 1 - rho)

        y1, y2, y3 = (Block(*map(relax, *pair)) for pair in ((old.tv, x1), (old.wavelet, x2), (old.data, x3)))
        return State(x1, x2, x3, u, relaxed=State(y1, y2, y3, relax(old.image, u)))


class FixedPointLayer(Layer):
    """One iteration of 2SFPPA, the paper's baseline: x₁ → x₂ → x₃ → u, where each block sees 2x⁺ − x of those before.

    Scalars: sigma (its β), and tau1, tau2, tau3 (its 1/αᵢ).
    """

    def iterate(  # type: ignore[override]
        self, state: State, problem: Problem, sigma: PerSlice, tau1: PerSlice, tau2: PerSlice, tau3: PerSlice
    ) -> State:
        def ahead(before: Block, after: Block) -> Block:
            return after._replace(image=combine(problem, (after.image,), 2.0, before.image, -1.0))

        x2, x3, u = state.wavelet, state.data, state.image
        x1 = tv_step(problem, state.tv, _bracket(state.tv, x2, x3, u, sigma), tau1)
        y1 = ahead(state.tv, x1)
        x2 = wavelet_step(problem, x2, _bracket(y1, x2, x3, u, sigma), tau2)
        y2 = ahead(state.wavelet, x2)
        x3 = data_step(problem, x3, _bracket(y1, y2, x3, u, sigma), tau3, sigma)
        return State(x1, x2, x3, _multiplier(problem, x1, x2, x3, u, sigma))


ALGORITHMS: dict[str, type[Layer]] = {"sgs": SGSLayer, "generalized": GeneralizedLayer, "2sfppa": FixedPointLayer}
