"""Results that are written plane by plane."""

import tracemalloc

import h5py
import numpy as np
import pytest

from unrolled_admm.io import output_paths, spool, write_image
from unrolled_admm.io.writers import staged_image


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 5), (3, 2, 40, 31)], ids=str)
@pytest.mark.parametrize("keep_complex", [False, True])
def test_h5py_reads_and_extends_what_is_written_around_it(tmp_path, shape, keep_complex):
    image = np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    (path,) = write_image(tmp_path, "a", image, keep_complex=keep_complex, axes="st"[: len(shape) - 2] + "hw")
    with h5py.File(path, "a") as file:
        file["more"] = np.arange(1000)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["reconstruction"], np.abs(image))
        assert not keep_complex or (file["reconstruction_complex"][:] == image).all()


@pytest.mark.parametrize("format", ["h5", "npy", "cfl"])
def test_a_large_result_is_never_in_memory(tmp_path, monkeypatch, format):
    monkeypatch.setattr(spool, "IN_MEMORY", 2**16)
    shape, folder = (200, 64, 64), tmp_path / "new/out"
    paths = output_paths(folder, "a", format, slices=shape[0])
    tracemalloc.start()
    with spool.spooled(shape, np.complex64, folder) as image:
        for index in reversed(range(shape[0])):
            image.put(index, np.full((1, *shape[1:]), 1j * index))
        with staged_image(paths, image, format, True, None):
            peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert [plane[0, 0] for plane in image] == [1j * index for index in range(shape[0])]
    assert peak < paths[0].stat().st_size / 8
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == set(paths)
