import multiprocessing

import numpy as np
import pytest
import torch

from unrolled_admm import reconstruct


def image():
    mask = np.arange(256)[None] % 3 > 0
    kspace = np.random.default_rng(0).normal(size=(256, 256)).astype(np.complex64)
    return reconstruct(kspace * mask, mask, iterations=2).image


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_reconstructs_after_its_parent_has_used_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected, context = image(), multiprocessing.get_context("fork")
        results = context.Queue()
        worker = context.Process(target=lambda: results.put(image()), daemon=True)
        worker.start()
        np.testing.assert_allclose(results.get(timeout=120), expected, atol=1e-5)
        worker.join()
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
