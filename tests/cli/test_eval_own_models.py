"""eval.py with registered models, alone and in a comparison."""

import json
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from io_samples import fft
from scenes import ball
from torch import nn

from unrolled_admm import load_model, register_model, save_model
from unrolled_admm.cli.evaluate import main
from unrolled_admm.models.registry import MODELS

WORDS = ("input=in", "mask=cartesian", "mask.acceleration=2", "figures=false", "format=npy")
SLOW = 0.3  # seconds


class Gain(nn.Module):
    """It has random weights, and state that NumPy or JSON cannot hold as it is."""

    def __init__(self, fails_at=None, sizes=(1, 2), starts_slowly=False, **others):
        super().__init__()
        self.fails_at, self.starts_slowly, self.widths = fails_at, starts_slowly, set()
        self.gain = nn.Parameter(1 + 0.1 * torch.rand(3, dtype=torch.complex64))
        self.register_buffer("short", torch.ones((), dtype=torch.bfloat16))

    def forward(self, measurement):
        width = measurement.first.shape[-1]
        if width == self.fails_at:
            raise RuntimeError("sizes\ndo not match")
        if self.starts_slowly and width not in self.widths:
            time.sleep(SLOW)
        self.widths.add(width)
        return measurement.first * self.gain[0]


@pytest.fixture(autouse=True)
def scans_and_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name, width in zip("abc", (24, 24, 26), strict=True):
        np.save(f"in/{name}.npy", fft(ball(24, width)))
    for name in ("gain", "paper_gain"):
        register_model(name)(type("Own", (Gain,), {}))
    yield
    del MODELS["gain"], MODELS["paper_gain"]


def stored(path):
    return json.loads(Path(path).read_text())


def test_a_run_resumes_only_with_the_same_model_and_options(capsys):
    words = [*WORDS, "output=out", "resume=true"]
    assert main([*words, "model=gain", "model.options.fails_at=5"]) == 0
    said, first = capsys.readouterr().out, np.load("out/b.npy")
    assert "is untrained" in said and "Iter." not in said
    Path("out/b.npy").unlink()
    assert main([*words, "model=gain", "model.options.fails_at=5"]) == 0
    assert "Kept 2" in capsys.readouterr().out
    np.testing.assert_array_equal(np.load("out/b.npy"), first)
    for other, cause in (
        ("model=gain", "model.options.fails_at=5, not None"),
        ("model=gain model.options.fails_at=5 model.options.new=1", "model.options.new=None, not 1"),
        ("model=paper_gain model.options.fails_at=5", "model.registered=gain, not paper_gain"),
    ):
        assert main([*words, *other.split()]) == 1
        assert cause in capsys.readouterr().err


def test_a_model_that_fails_on_one_scan_leaves_the_means_paired(capsys):
    save_model(load_model("gain", fails_at=26), "best.ckpt")
    words = [*WORDS, "compare=[gain,best.ckpt]", "output=out", "resume=true"]
    assert main(words) == main(words) == 1
    assert capsys.readouterr().err == "error: best.ckpt: in/c.npy: RuntimeError: sizes do not match\n" * 2
    summary, scans = stored("out/comparison.json"), stored("out/gain/metrics.json")["scans"]
    assert (summary["paired"], list(scans)) == (["a", "b"], ["a", "b", "c"])
    assert summary["models"]["gain"]["psnr"]["mean"] == pytest.approx((scans["a"]["psnr"] + scans["b"]["psnr"]) / 2)
    assert summary["models"]["best.ckpt"]["parameters"] == [6]


def test_the_time_leaves_out_a_first_call_for_each_size():
    clock = time.perf_counter()
    assert main([*WORDS, "compare=[{model:gain,model.options.starts_slowly:true},paper_gain]", "output=out"]) == 0
    assert time.perf_counter() - clock > 2 * SLOW
    assert all(0 < record["seconds"] < SLOW for record in stored("out/gain/metrics.json")["scans"].values())


def test_an_option_that_one_model_cannot_serve_is_refused_before_any_work(capsys):
    assert main([*WORDS, "compare=[classical,gain]", "converge=true", "output=out"]) == 1
    assert "compare: gain: Own has its own forward" in capsys.readouterr().err
    assert not Path("out").exists()
