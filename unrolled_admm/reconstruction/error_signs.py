"""`error_map=true`: signs of a result's error that need no reference, and the estimate that is made from them.

Each of three further reconstructions finds other errors. One leaves samples out, and so shows what rests on few of
them. One measures the result again at other points of k-space, and so shows what this mask and these coils lose. One
is by `classical`, and so shows what a learned model has added.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from unrolled_admm.models import error_network
from unrolled_admm.models.interface import config_of, measure_for, solve_with
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.models.parameters import count_parameters
from unrolled_admm.models.result import Reconstruction, of_solution
from unrolled_admm.mri.fft import fft2c, fftc
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.noise import complex_noise
from unrolled_admm.mri.nufft import sampled_along
from unrolled_admm.mri.sampling.held_out import held_out
from unrolled_admm.mri.sampling.layout import as_lines
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.arithmetic import energy, scaled
from unrolled_admm.operators.phase_split import blurred

_LEFT_OUT = 0.15  # of the samples
_MOVES = (2, 1)  # cells along H and W. With 1, a regular mask meets columns that it has not measured
_FAINT = 3e-4  # of the peak


def error_map(scan: Arrays, found: Reconstruction, model: nn.Module, iterations: int | None) -> Tensor:
    """The expected RMS error of the magnitudes of `found`, the uncropped result for this scan with its maps."""
    maps, facts, scale = error_signs(scan, found, model, iterations)
    network = error_network.shipped(maps.device)
    sizes = torch.cat([network(*each) for each in zip(maps.split(1), facts.split(1), strict=True)]).exp()
    has_signal = found.image.flatten(1).any(1)
    return scaled(sizes.to(scale), scale * has_signal)


def solved(scan: Arrays, model: nn.Module, iterations: int | None = None, *, real: bool) -> Reconstruction:
    """The uncropped result for a scan with its maps."""
    measurement = measure_for(model, scan, real=real)
    found = solve_with(model, measurement, iterations)
    return of_solution(config_of(model), measurement, found, weights=False, given_maps=True)


def error_signs(
    scan: Arrays, found: Reconstruction, model: nn.Module, iterations: int | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs of the `ErrorNetwork` for each plane, and the scale by which they were divided."""
    planes, real = scan.geometry.planes, not found.solution.is_complex()
    scale = found.image.abs().reshape(scan.count, -1).amax(1).repeat_interleave(planes)
    scale = torch.where(scale > 0, scale, 1)
    image = divided(found.image, scale)
    size = image.abs()

    fewer = divided(solved(_with_fewer_samples(scan), model, iterations, real=real).image, scale)
    again = divided(solved(_measured_again(scan, found), model, iterations, real=real).solution[:, 0], scale)
    solution = divided(found.solution[:, 0], scale)
    is_own = type(model) is not Network and count_parameters(model) > 0
    is_learned = is_own or config_of(model).regularizer is not None
    other = size
    if is_learned:
        other = divided(solved(scan, _classical(fused=config_of(model).fused), real=real).image, scale).abs()

    steps = (size - size.roll(1, -1)).square() + (size - size.roll(1, -2)).square()
    squares = [
        size.square(),
        steps,
        (size - blurred(size, 0.8)).square(),
        (fewer.abs() - size).square(),
        energy(fewer - image),
        (again.abs() - solution.abs()).square(),
        (other - size).square(),
        (size - solution.abs()).square(),
    ]
    maps = torch.stack([(blurred(each, 1.0).relu() + _FAINT**2).log().float() / 4 + 2 for each in squares], 1)

    def by_plane(values: Tensor) -> Tensor:
        return values.to(scale).repeat_interleave(planes)

    noise = by_plane(scale.new_tensor([each["relative_noise"] for each in found.decisions]))
    rate = by_plane(scale.new_tensor([each["sampling_rate"] for each in found.decisions]))
    flags = (is_learned, scan.kspace.shape[1] > 1, scan.geometry.trajectory is not None, scan.geometry.frames > 1)
    facts = [(noise + _FAINT).log() + 4.5, (rate + 0.01).log() + 1.4, (by_plane(found.misfit) + 0.1).log()]
    facts += [torch.full_like(scale, float(flag)) for flag in flags]
    return maps, torch.stack(facts, 1).float(), scale


@cache
def _classical(*, fused: bool) -> nn.Module:
    """It has no parameters, so all batches, threads and devices can share it."""
    return load_model("classical", fused=fused)


def _with_fewer_samples(scan: Arrays) -> Arrays:
    """Each problem has a seed of its own, so that its map does not depend on the others in its batch."""
    parts = (scan.part(at, at + 1) for at in range(scan.count if len(scan.mask) > 1 else 1))
    hidden = [held_out(part, _LEFT_OUT, np.random.default_rng(0)) for part in parts]
    return scan._replace(mask=as_lines(scan.mask & ~torch.cat(torch.broadcast_tensors(*hidden))))


def _measured_again(scan: Arrays, found: Reconstruction) -> Arrays:
    """The scan of the result, moved a little in k-space, with new noise. In the image, that move is a phase ramp."""
    image, geometry, maps = found.solution, scan.geometry, scan.maps_of_planes()
    if image.is_complex():
        rows, columns = (
            torch.arange(n).to(image.real) * (move / n) for n, move in zip(scan.plane, _MOVES, strict=True)
        )
        image = image * torch.exp(2j * math.pi * (rows[:, None] + columns))
    coils = image.to(scan.kspace.dtype)
    if maps is not None:
        coils = (maps.reshape(len(maps), -1, *maps.shape[-3:]) * coils[:, :, None]).sum(1)
    volumes = coils.unflatten(0, (-1, geometry.depth))
    if geometry.trajectory is not None and len(geometry.trajectory.shape) == 3:
        coils = volumes.transpose(1, 2)
    elif geometry.depth > 1 and not geometry.by_plane:
        coils = fftc(volumes, (1,)).flatten(0, 1)
    kspace = fft2c(coils) if geometry.trajectory is None else sampled_along(coils.contiguous(), geometry.trajectory)
    one = complex_noise((geometry.measured_planes, *kspace.shape[1:]), 1.0, [0])
    noise = torch.from_numpy(one).to(kspace).repeat(scan.count, 1, 1, 1)
    level = found.noise.repeat_interleave(geometry.measured_planes) * math.sqrt(0.5)
    return scan._replace(kspace=kspace + scaled(noise, level))
