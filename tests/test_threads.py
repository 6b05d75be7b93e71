"""One problem is spread over all threads, and its image does not depend on their number."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import scenes
import torch

from unrolled_admm import InputError, Network, fft2c, load_model, reconstruct
from unrolled_admm._threads import in_threads, spread, thread_count, using_threads
from unrolled_admm.kernels import compiler, filtering, tasks
from unrolled_admm.kernels.tracing import span
from unrolled_admm.operators import spreading

PLANE = (43, 40)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
        assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)


def cut_finely(monkeypatch):
    """Small problems are then cut up as large ones are."""
    monkeypatch.setattr(tasks, "_WAKING", 1)
    monkeypatch.setattr(filtering, "_LEAST_WINDOWS", 1)
    monkeypatch.setattr(spreading, "_SMALLEST", 2**9)
    monkeypatch.setattr(spreading, "_LARGEST", 2**10)


def in_coils(image, axes=2):
    return np.expand_dims(image, -1 - axes) * scenes.coils(4, *image.shape[-axes:])


def lines():
    return fft2c(in_coils(scenes.ball(*PLANE)))[None], {"mask": scenes.random_mask(PLANE[1], centre=6)}


def points():
    return lines()[0], {"mask": scenes.random_mask(*PLANE, centre=6, axes=(0, 1))}


def one_coil():
    return fft2c(scenes.ball(*PLANE)), points()[1]


def spokes():
    path = scenes.spokes(20, PLANE)
    return scenes.direct_sum(in_coils(scenes.ball(*PLANE)), path), {"trajectory": path, "shape": PLANE}


def series():
    mask = scenes.random_mask(7, 1, PLANE[1], centre=6)
    return fft2c(in_coils(scenes.series(7, *PLANE))), {"mask": mask, "axes": "tchw"}


def volume():
    mask = scenes.random_mask(18, 1, 20, centre=5, axes=(0, 2))
    return scenes.fft3(in_coils(scenes.ball(18, 16, 20), 3)), {"mask": mask, "axes": "cdhw"}


def volume_of_points():
    return volume()[0], {"mask": scenes.random_mask(18, 16, 20, centre=5, axes=(0, 1, 2)), "axes": "cdhw"}


@pytest.mark.parametrize(
    "scan, model",
    [
        *((scan, "classical") for scan in (lines, points, one_coil, spokes, series, volume, volume_of_points)),
        *((scan, "pretrained") for scan in (lines, series)),
    ],
)
def test_the_image_has_the_same_bits_on_any_number_of_threads(scan, model, monkeypatch):
    kspace, arguments = scan()
    noise = np.random.default_rng(0).normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]
    kspace = (kspace + noise).astype(np.complex64)

    def solved(count):
        with threads(count):
            return reconstruct(kspace, **arguments, model=model, iterations=6)

    whole = solved(1)
    cut_finely(monkeypatch)
    alone = solved(1)
    assert scenes.error(alone.image, whole.image) < 2e-3
    for shared in map(solved, (2, 5)):
        np.testing.assert_array_equal(shared.image, alone.image)
        np.testing.assert_array_equal(shared.residuals, alone.residuals)


def test_too_few_slices_share_the_threads_and_keep_their_bits(monkeypatch):
    cut_finely(monkeypatch)
    kspace, arguments = lines()
    kspace = np.concatenate([kspace, 1j * kspace[:, ::-1]]).astype(np.complex64)
    with threads(5):
        with in_threads(lambda _: (thread_count(), torch.get_num_threads()), 2, most=2) as shares:
            assert list(shares) == [(2, 1), (3, 1)]
        together = reconstruct(kspace, **arguments, iterations=6).image
    with threads(1):
        np.testing.assert_array_equal(reconstruct(kspace[1:], **arguments, iterations=6).image, together[1:])


def test_a_users_code_gets_pytorchs_threads():
    seen = []

    class Watched(Network):
        def first_stage(self, measurement):
            seen.append(torch.get_num_threads())
            return super().first_stage(measurement)

    kspace, arguments = one_coil()
    with threads(3):
        reconstruct(kspace, **arguments, model=Watched(load_model("classical").config), iterations=1)
    assert seen == [3]


def test_pieces_run_side_by_side_in_the_callers_mode():
    meeting = threading.Barrier(3, timeout=60)

    def work(index):
        meeting.wait()
        return index, torch.get_num_threads(), torch.is_inference_mode_enabled()

    with threads(3), torch.inference_mode():
        assert spread(work, 3) == [(index, 1, True) for index in range(3)]


def test_the_first_error_of_the_pieces_is_raised():
    def work(index):
        time.sleep(0.05 * (index == 1))
        if index:
            raise InputError(f"piece {index}")

    with threads(3), pytest.raises(InputError, match="piece 1"):
        spread(work, 9)


def test_a_thread_that_starts_later_gets_pytorchs_threads():
    seen = []
    with threads(7):
        spread(str, 7)
        late = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        late.start()
        late.join()
    assert seen == [7]


@compiler.Kernel
def count_rows(task, counts, length):
    for row in span(task.start, task.stop):
        counts.count_up(task.item * length + row)


@pytest.mark.parametrize("items, length, unit", [(1, 1, 1), (1, 1000, 16), (3, 37, 4), (50, 5, 1)])
def test_the_tasks_of_a_kernel_hold_each_row_once(items, length, unit):
    counts = np.zeros((items, length), np.int64)
    with using_threads(4):
        count_rows(tasks.Tasks.of(items, length, cost=2**40, unit=unit, like=torch.zeros(1)), counts, length)
    assert (counts == 1).all()
