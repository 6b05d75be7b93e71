"""DeepInverse's classical reconstructions of one slice: k-space and maps (C, H, W) to an image (H, W)."""

import numpy as np
import torch
from deepinv import optim
from deepinv.models import TVDenoiser
from deepinv.physics import MRI, LinearPhysics, MultiCoilMRI
from torch import Tensor


def wavelet(kspace: np.ndarray, maps: np.ndarray, iterations: int, *, weight: float, family: str) -> np.ndarray:
    """FISTA with soft thresholding of wavelet details."""
    prior = optim.WaveletPrior(level=4, wv=family)
    return _run(optim.FISTA(optim.L2(), prior, lambda_reg=weight, max_iter=iterations), *_problem(kspace, maps))


def tv(kspace: np.ndarray, maps: np.ndarray, iterations: int, *, weight: float, step: float) -> np.ndarray:
    """Isotropic TV: by Chambolle-Pock for one coil, where the data term's prox has a closed form, else by FISTA."""
    measured, physics = _problem(kspace, maps)
    if len(kspace) > 1:
        # The inner solver keeps its state between calls, so a few of its steps per iteration are enough.
        prior = optim.TVPrior(n_it_max=3)
        prior.TVModel.tau = step
        return _run(optim.FISTA(optim.L2(), prior, lambda_reg=weight, max_iter=iterations), measured, physics)

    start = physics.A_adjoint(measured)
    solver = optim.PDCP(
        K=TVDenoiser.nabla,
        K_adjoint=TVDenoiser.nabla_adjoint,
        data_fidelity=optim.L2(),
        prior=optim.L12Prior(l2_axis=-1),
        lambda_reg=weight,
        stepsize=step,
        stepsize_dual=1 / (8 * step),
        g_first=True,
        max_iter=iterations,
        custom_init=lambda *_: {"est": (start, start, torch.zeros(*start.shape, 2))},
    )
    return _run(solver, measured, physics)


def _problem(kspace: np.ndarray, maps: np.ndarray) -> tuple[Tensor, LinearPhysics]:
    mask = torch.from_numpy((kspace != 0).any(0)).float()
    if len(kspace) == 1:
        return _as_parts(kspace), MRI(mask=mask, img_size=(2, *mask.shape))
    return _as_parts(kspace[None]), MultiCoilMRI(mask, torch.from_numpy(maps), img_size=tuple(mask.shape))


@torch.no_grad()
def _run(solver: optim.BaseOptim, measured: Tensor, physics: LinearPhysics) -> np.ndarray:
    # Nothing here reads the objective, which DeepInverse would otherwise compute at every iteration.
    solver.has_cost = solver.fixed_point.iterator.has_cost = False
    return torch.complex(*solver(measured, physics)[0]).numpy()


def _as_parts(array: np.ndarray) -> Tensor:
    """Complex (S, ...) as DeepInverse's real (S, 2, ...)."""
    return torch.from_numpy(np.stack([array.real, array.imag], axis=1)).float()
