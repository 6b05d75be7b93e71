"""DeepInverse's networks, as examples/baselines.py wraps them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scenes import ball, coils, error, random_mask

from unrolled_admm import apply_model, fft2c, load_model, reconstruct, save_model
from unrolled_admm.plugins import load_plugin

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {"unet": {"scales": 2}, "modl": {"stages": 2, "depth": 3}, "varnet": {"stages": 2, "depth": 3}}


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("name", SMALL)
def test_a_baseline_keeps_the_image_in_place_learns_and_is_stored(name, sets, tmp_path):
    pytest.importorskip("deepinv")
    load_plugin(str(Path(__file__).parents[2] / "examples" / "baselines.py"))
    image, maps = ball(22, 27), coils(4, 22, 27)
    mask = torch.from_numpy(random_mask(27, rate=0.5))
    kspace = torch.from_numpy(fft2c(maps * image)[None].astype(np.complex64))
    maps = np.stack([maps, 0.1 * maps[::-1]][:sets])[None].astype(np.complex64)
    torch.manual_seed(0)
    model = load_model(name, width=4, **SMALL[name])
    start = reconstruct(kspace, mask, maps=maps, model=model).image[0].numpy()
    assert np.linalg.norm(start - image) < 0.2 * np.linalg.norm(image)  # with its phase

    optimiser = torch.optim.Adam(model.parameters(), 0.003)
    for _ in range(8):
        optimiser.zero_grad()
        found = apply_model(model, kspace, mask, torch.from_numpy(maps))
        (found.abs() - torch.from_numpy(abs(image))).square().mean().backward()
        optimiser.step()
    save_model(model, tmp_path / "a.ckpt")
    assert error(reconstruct(kspace, mask, maps=maps, model=tmp_path / "a.ckpt").image, image) < error(start, image)
