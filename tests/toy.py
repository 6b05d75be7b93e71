"""Small seeded problems for the solver's tests."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch

from unrolled_admm import load_model
from unrolled_admm.kernels import updates as kernels
from unrolled_admm.mri.fft import fft2c
from unrolled_admm.solver import updates

TINY_REGULARIZER = {"filters": 4, "size": 3, "width": 4, "depth": 1, "renew_every": 2}


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def scan(height=12, width=10, *, slices=1, coils=1, sets=1, real=False, lines=False, seed=0, dtype=torch.complex128):
    """The image (S, H, W), masked k-space (S, C, H, W), a mask per slice, and maps or None."""
    generator = torch.Generator().manual_seed(seed)
    image = 0.02 * noise(slices, height, width, seed=seed, dtype=dtype)
    image[:, height // 4 : 3 * height // 4 + 1, width // 3 :] += 0.8 + 0.5j
    image = image.real if real else image
    mask = torch.rand(slices, 1 if lines else height, width, generator=generator) < 0.5
    mask[:, mask.shape[1] // 2, width // 2] = True
    maps = None
    if coils > 1:
        maps = noise(slices, coils, 1, 1, seed=seed + 1, dtype=dtype) + 0.3 * noise(
            slices, coils, height, width, dtype=dtype
        )
        maps = maps / maps.abs().square().sum(1, keepdim=True).sqrt()
    kspace = fft2c(image[:, None] * (1 if maps is None else maps)) * mask[:, None]
    if maps is not None and sets > 1:
        maps = torch.stack([0.8 * maps, 0.5 * maps.roll(1, 1)], 1)
    return image, kspace, mask, maps


@contextmanager
def kernel_calls():
    """Yields two sets, which collect the names of the updates that ran as kernels, and in plain PyTorch."""

    def spy(name, update, names):
        return lambda *arguments: names.add(name) or update(*arguments)

    with ExitStack() as stack:
        found = set(), set()
        for module, names in zip((kernels, updates), found, strict=True):
            for name in kernels.__all__:
                stack.enter_context(patch.object(module, name, spy(name, getattr(module, name), names)))
        yield found


def shaken(preset, spread=0.1, **overrides):
    """A small network with every parameter moved off its start, as training would."""
    if preset == "learned_regularizer":
        overrides.setdefault("regularizer", TINY_REGULARIZER)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        network = load_model(preset, **{"layers": 4, **overrides})
        for parameter in network.parameters():
            parameter += spread * torch.randn_like(parameter)
    return network
