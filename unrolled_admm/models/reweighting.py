"""The temporal term: a low-rank prior whose weights follow the image, pixel by pixel.

W acts on the principal components of the frames. Each coefficient's weight falls with the size of its neighbours. So a
component that is absent from a region is held at zero there, and the series has a low rank locally.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from unrolled_admm.operators.base import Bands
from unrolled_admm.operators.temporal import InBasis, principal_components
from unrolled_admm.solver.problem import Problem
from unrolled_admm.solver.state import Block, State
from unrolled_admm.solver.steps import energies

#: The iterations before which the basis and the weights are renewed. After the last, the problem stays fixed.
RENEWALS = (0, 4, 9, 15)
#: The factor on μ. The total variation of each frame knows nothing of the others.
TV_SHARE = 0.15
_GAIN = 1.6  # the factor on Λ where there is no signal


def renewed(state: State, problem: Problem, level: float) -> tuple[State, Problem, Tensor]:
    """The problem in the basis of the current image, and the factors on Λ, which halve at coefficients of `level`."""
    old = problem.wavelet
    bank = old.bank if isinstance(old, InBasis) else old
    assert isinstance(bank, Bands)
    new = InBasis(bank, principal_components(state.image, bank.component_axis))
    if isinstance(old, InBasis):
        state = _in_basis(state, new, old)
    with torch.no_grad():
        squares = energies(problem, new, state.image)
        planes = _halved(_halved(squares.flatten(0, -3)[None], -2), -1)
        sizes = avg_pool2d(planes, 3, stride=1, padding=1, count_include_pad=False).sqrt_()
        factors = interpolate(sizes.add_(level).reciprocal_().mul_(_GAIN * level), squares.shape[-2:])
    return state, replace(problem, wavelet=new), factors.reshape(squares.shape)


def _halved(values: Tensor, axis: int) -> Tensor:
    """The means of pairs. A last value without a partner is left out, unless it is the only one."""
    if (pairs := values.shape[axis] // 2) == 0:
        return values
    first, second = values.narrow(axis, 0, 2 * pairs).unflatten(axis, (pairs, 2)).unbind(axis)
    return torch.lerp(first, second, 0.5)


def _in_basis(state: State, new: InBasis, old: InBasis) -> State:
    block = Block(new.taken_over(state.wavelet.dual, old), state.wavelet.image)
    return replace(state, wavelet=block, relaxed=state.relaxed and _in_basis(state.relaxed, new, old))
