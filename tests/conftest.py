import numpy as np
import pytest
import torch

from unrolled_admm.data.phantoms import random_phantom, write_volume


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """A data set with volumes of two shapes, and an odd number of validation slices."""
    folder, rng = tmp_path_factory.mktemp("data, é=1"), np.random.default_rng(0)
    for name, slices, width in (("train/a", 3, 32), ("train/b", 2, 24), ("val/c", 3, 32), ("val/d", 2, 24)):
        images = torch.stack([random_phantom(rng, 32)[:, :width] for _ in range(slices)])
        write_volume(folder / f"{name}.h5", 1e-6 * images * (0.6 + 0.8j))
    return folder
