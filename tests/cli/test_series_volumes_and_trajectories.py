"""Both commands on trajectories, series and volumes."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from io_samples import fft
from PIL import Image
from scenes import ball, coils, direct_sum, error, fft3, koosh, random_mask, series, spokes

from unrolled_admm import load_model
from unrolled_admm.cli import evaluate, train

IMAGE, FRAMES, VOLUME = ball(32, 32), series(6, 32, 32), ball(16, 24, 20)
POINTS = spokes(48, (32, 32))
STORED = {
    "plane": (fft(IMAGE * coils(3, 32, 32)), "chw", IMAGE[None]),
    "series": (fft(FRAMES[:, None] * coils(3, 32, 32)), "tchw", FRAMES),
    "volume": (fft3(VOLUME * coils(3, 16, 24, 20)), "cdhw", VOLUME),
}
LINES, DISC = "mask=cartesian mask.acceleration=3", "mask=poisson mask.acceleration=2 mask.centre_fraction=0.5"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def evaluated(words):
    assert evaluate.main(["output=out", *words.split()]) == 0
    with h5py.File("out/a.h5") as file:
        return file["reconstruction"][()], json.loads(Path("out/metrics.json").read_text())["scans"]["a"]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("plane", "trajectory=radial trajectory.acceleration=2"),
        ("plane", "trajectory=spiral trajectory.acceleration=1.5 noise=0.01 figures=false"),
        ("series", LINES),
        ("series", "trajectory=golden_angle trajectory.readouts=12"),
        ("series", "mask=cartesian mask.acceleration=2 model=pretrained figures=false"),
        ("volume", DISC),
        ("volume", f"{DISC} by_plane=true virtual_coils=2 figures=false"),
        ("volume", "trajectory=radial trajectory.acceleration=1.5 figures=false"),
    ],
)
def test_eval_undersamples_scores_and_draws(kind, words):
    kspace, axes, truth = STORED[kind]
    np.save("a.npy", kspace)
    image, record = evaluated(f"input=a.npy read.axes={axes} {words}")
    assert image.shape == truth.shape
    assert record["rlne"] == pytest.approx(error(image, truth), rel=1e-3) and record["rlne"] < 0.16
    assert Path("out/a.png").exists() == ("figures" not in words)
    if kind == "series" and "figures" not in words:
        with Image.open("out/a.gif") as animation:
            assert animation.n_frames == 6


def test_eval_reads_spokes_and_bins_them(capsys):
    np.save("a.npy", direct_sum(IMAGE * coils(3, 32, 32), POINTS))
    np.save("points.npy", POINTS * np.pi / 16)
    words = "input=a.npy trajectory_file=points.npy read.shape=[32,32] figures=false"
    image, record = evaluated(words)
    assert error(image[0], IMAGE) < 0.1 and record["reference"] is None
    assert "radians per pixel by its range" in capsys.readouterr().out
    image, _ = evaluated(f"{words} read.readouts_per_frame=12")
    assert error(image, np.stack([IMAGE] * 4)) < 0.15
    assert evaluate.main([*words.split(), "mask=random", "output=other"]) != 0
    assert "has its own trajectory" in capsys.readouterr().err


def test_eval_draws_a_3d_trajectory_and_an_undersampled_volume():
    np.savez("a.npz", kspace=direct_sum(ball(12, 12, 12), koosh(150, 12)), trajectory=koosh(150, 12))
    assert error(evaluated("input=a.npz")[0], ball(12, 12, 12)) < 0.25
    np.save("a.npy", STORED["volume"][0] * random_mask(16, 1, 20, axes=(0, 2)))
    image, record = evaluated("input=a.npy read.axes=cdhw")
    assert error(image, VOLUME) < 0.1 and record["reference"] is None


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("plane", "trajectory=golden_angle model=learned_regularizer"),
        ("series", LINES),
        ("series", f"{LINES} objective=self_supervised"),
        ("volume", DISC),
        ("volume", f"{DISC} model=learned_regularizer"),
        ("spokes", "objective=self_supervised"),
    ],
)
def test_training_moves_the_weights(kind, words):
    for name in ("train", "val"):
        Path("data", name).mkdir(parents=True)
        if kind == "spokes":
            np.savez(f"data/{name}/a.npz", kspace=direct_sum(IMAGE * coils(3, 32, 32), POINTS), trajectory=POINTS)
        else:
            np.save(f"data/{name}/a.npy", STORED[kind][0])
    axes = [f"read.axes={STORED[kind][1]}"] if kind in STORED else []
    assert (
        train.main(["data.root=data", "output=run", "model.layers=3", "trainer.max_steps=2", *axes, *words.split()])
        == 0
    )
    trained = load_model("run/last.ckpt")
    start = type(trained)(trained.config).scalars()["sigma"]
    assert all(each.isfinite().all() for each in trained.parameters())
    assert not torch.equal(trained.scalars()["sigma"], start)
