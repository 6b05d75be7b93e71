"""train.py from end to end, on tiny data."""

import json
import math
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from processes import Run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unrolled_admm import load_model
from unrolled_admm.cli import evaluate, train
from unrolled_admm.data.phantoms import random_phantom
from unrolled_admm.models.checkpoint import WEIGHTS_FOLDER
from unrolled_admm.mri.coils.synthetic import synthetic_maps
from unrolled_admm.mri.fft import fft2c
from unrolled_admm.training.checkpoints import Checkpoints
from unrolled_admm.training.losses import Loss

REGULARIZER = ("model=learned_regularizer", "model.regularizer.width=4", "model.regularizer.filters=3")
SHORT = ("model.layers=2", "trainer.max_steps=4")


def run(root, output, *words):
    return train.main([f"data.root={root}", f"output={output}", *SHORT, *words])


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def last(folder, tag):
    return events(folder).Scalars(tag)[-1].value


def weights(path):
    return load_model(path).state_dict()


def test_a_run_fills_tensorboard_and_its_printed_command_repeats_its_metrics(root, tmp_path, capsys):
    output = tmp_path / "a run, it's"
    words = ("trainer.max_steps=11", "data.batch_size=3", "loss.ssim=1", "loss.settled=1", "loss.tail=[2,6]")
    assert run(root, output, *REGULARIZER, *words, "mask=poisson", "mask.acceleration=3") == 0
    logged = events(output)
    tags = logged.Tags()
    assert {"train/loss", "val/psnr", "val/ssim", "val/nmse", "classical/psnr", "classical/ssim"} <= {*tags["scalars"]}
    figures = {"layers/parameters", "layers/PSNR and KKT residual", "regulariser/filters and weight maps"}
    assert figures | {"slice 0/target, zero-filled, result, 5x error"} <= {*tags["images"]}
    assert b"model.layers" in logged.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert logged.PluginTagToContent("custom_scalars")
    assert [math.isfinite(event.value) for event in logged.Scalars("val/psnr")] == [True]

    assert evaluate.main([*shlex.split(capsys.readouterr().out.splitlines()[-1])[2:], "converge=false"]) == 0
    scores = json.loads((output / "eval" / "metrics.json").read_text())["mean"]
    for name in ("psnr", "ssim", "nmse"):
        assert last(output, f"val/{name}") == pytest.approx(scores[name], rel=1e-5)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_an_interrupted_run_ends_where_an_unbroken_one_does(root, tmp_path, monkeypatch):
    words = ["trainer.max_steps=8", "trainer.validate_every=3", "data.val_slices=1"]
    words += ["data.workers=1", "trainer.accumulate_grad_batches=2", "augment.flip=0.5"]
    assert run(root, tmp_path / "whole", *words) == 0

    def fail_at_step_five(self, trainer, *_):
        if trainer.global_step == 5:
            raise RuntimeError("power cut")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="power cut"):
        patch.setattr(Checkpoints, "on_train_batch_end", fail_at_step_five)
        run(root, tmp_path / "broken", *words)
    assert torch.load(tmp_path / "broken/last.ckpt", weights_only=True)["global_step"] == 3
    for _ in range(2):  # the second time, there is nothing left to do
        assert run(root, tmp_path / "broken", *words, "resume=true") == 0
        torch.testing.assert_close(
            *(weights(tmp_path / name / "last.ckpt") for name in ("broken", "whole")), rtol=0, atol=0
        )
    assert any(value.any() for value in weights(tmp_path / "whole/last.ckpt").values())


def test_two_ranks_share_one_folder_and_report_the_single_process_metrics(root, tmp_path, monkeypatch):
    """In each job of a sweep, for which the command starts the second rank anew and gives it the plug-in."""
    monkeypatch.chdir(tmp_path)
    words = [f"data.root={root}", *SHORT, *REGULARIZER, "trainer.devices=2", "trainer.strategy=ddp_spawn"]
    words += [f"--plugin={Path(__file__).parents[2] / 'examples/my_parts.py'}", "loss.edges=0.5", "model.fused=false"]
    done = Run(train.main, [*words, "-m", "model.layers=1,2"]).wait()
    assert done.status == 0, done.err
    (output,) = (tmp_path / "outputs/train").glob("*/1")
    assert [len(list(folder.glob("events.*"))) for folder in output.parent.iterdir()] == [1, 1]
    words = [f"input={root / 'val'}", f"checkpoint={output / 'last.ckpt'}", "mask=random", "figures=false"]
    assert evaluate.main([*words, f"output={tmp_path / 'eval'}"]) == 0
    scores = json.loads((tmp_path / "eval/metrics.json").read_text())["mean"]
    assert [last(output, f"val/{name}") for name in ("psnr", "ssim")] == pytest.approx([scores["psnr"], scores["ssim"]])


@pytest.mark.usefixtures("no_figures")
def test_a_sweep_with_a_time_limit_and_mixed_precision(root, tmp_path):
    words = ("trainer.max_steps=null", "trainer.max_time=00:00:00:01", "trainer.precision=bf16-mixed", *REGULARIZER)
    assert run(root, tmp_path, "-m", "model.algorithm=sgs,generalized", *words) == 0
    for index, algorithm in enumerate(("sgs", "generalized")):
        assert load_model(tmp_path / str(index) / "best.ckpt").config.algorithm == algorithm
        assert math.isfinite(last(tmp_path / str(index), "val/psnr"))


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("words", [(), ("data.crops=[[16,32]]", "augment.flip=1", "virtual_coils=2")])
def test_multi_coil_maps_are_estimated_once_per_slice(tmp_path, monkeypatch, words):
    from unrolled_admm.mri.coils import espirit

    coils = synthetic_maps(4, (40, 40), torch.Generator().manual_seed(0)) * random_phantom(np.random.default_rng(0), 40)
    for split in ("multicoil_train", "multicoil_val"):
        (tmp_path / split).mkdir()
        with h5py.File(tmp_path / split / "a.h5", "w") as file:
            file["kspace"] = fft2c(coils)[None].numpy()
    calls, estimate = [], espirit.eigenmaps
    monkeypatch.setattr(espirit, "eigenmaps", lambda *given, **named: calls.append(1) or estimate(*given, **named))
    masks = ("mask=random", "mask.acceleration=2", "mask.centre_fraction=0.4", "trainer.validate_every=2")
    assert run(tmp_path, tmp_path / "run", *masks, *words) == 0
    assert len(calls) == 4  # each slice once in the check before training, and once for the cache


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("recipe", ["pretrained_v2", "pretrained_v2_real", "pretrained_v3", "pretrained_v3_series"])
def test_the_recipes_of_the_shipped_weights_run_and_describe_them(root, tmp_path, recipe):
    words, start = [f"data.root={root}", "trainer.max_steps=1", "logger=null"], []
    words += ["data.crops=[[32,32]]", "trainer.limit_val_batches=1"]
    stages = {"pretrained_v2_real": 3, "pretrained_v3_series": 4}.get(recipe, 2)
    for name in (recipe, *(f"{recipe}_stage{number}" for number in range(2, stages + 1))):
        assert train.main([*words, *start, f"recipe={name}", f"output={tmp_path / name}"]) == 0
        last = tmp_path / name / "last.ckpt"
        start = [f"init={last}"]
    shipped = load_model(WEIGHTS_FOLDER / f"{recipe}.ckpt").config
    set_after_training = {"frozen_gain": shipped.frozen_gain, "trim_readout": shipped.trim_readout}
    assert load_model(last, **set_after_training).config == shipped


@pytest.mark.usefixtures("no_figures")
def test_a_recipe_on_generated_data_then_fine_tuning(tmp_path):
    words = ["trainer.max_steps=3", "model.regularizer.width=4", "data.val_slices=1"]
    assert train.main(["recipe=pretrained", f"output={tmp_path / 'a'}", "model.layers=2", *words]) == 0
    assert not load_model(tmp_path / "a/best.ckpt").config.bounded
    words = [f"init={tmp_path / 'a/best.ckpt'}", "optimizer.lr=0", "optimizer.scalar_lr=0", "trainer.max_steps=1"]
    assert train.main([*words, f"data.root={tmp_path / 'a/data'}", f"output={tmp_path / 'b'}"]) == 0
    torch.testing.assert_close(weights(tmp_path / "b/best.ckpt"), weights(tmp_path / "a/best.ckpt"))


def test_a_recipe_with_masks_trains_along_a_trajectory(root, tmp_path, monkeypatch):
    seen, loss = [], Loss.__call__
    monkeypatch.setattr(Loss, "__call__", lambda *arguments: seen.append(arguments[2].scan) or loss(*arguments))
    words = ["recipe=pretrained", "trajectory=radial", "trainer.limit_val_batches=1", "logger=null"]
    assert run(root, tmp_path, *words, "model.regularizer.width=4", "model.fused=false") == 0
    assert [scan.geometry.trajectory is not None for scan in seen] == [True] * 4
    assert any(value.any() for name, value in weights(tmp_path / "last.ckpt").items() if name.startswith("layers."))


@pytest.mark.usefixtures("no_figures")
def test_a_non_finite_loss_stops_the_run_and_leaves_the_checkpoint(root, tmp_path, monkeypatch, capsys):
    factors, loss = iter([1, 1, 1, math.nan]), Loss.__call__
    monkeypatch.setattr(Loss, "__call__", lambda *arguments: next(factors) * loss(*arguments))
    assert run(root, tmp_path, "trainer.validate_every=2") == 1
    assert "loss is not finite at step 3" in capsys.readouterr().err
    assert all(value.isfinite().all() for value in weights(tmp_path / "last.ckpt").values())
    before = (tmp_path / "last.ckpt").read_bytes()
    for words, message in (((), "holds an earlier run"), (("resume=true", "model.layers=3"), "another model")):
        assert run(root, tmp_path, *words) == 1
        assert message in capsys.readouterr().err
    assert (tmp_path / "last.ckpt").read_bytes() == before


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model=classical", "nothing to learn"),
        ("trainer.num_nodes=2", "torchrun or srun"),
        ("mask=none", "needs a mask"),
        ("data.batch_size=0", "data.batch_size=0"),
        ("data.crops=[16,16]", "[[height,width],...]"),
        ("trainer.max_time=10", "DD:HH:MM:SS"),
        ("trainer.max_time=0:0:1:0", "DD:HH:MM:SS"),
        ("trainer.accelerator=abacus", "abacus"),
        ("+trainer.callbacks=1", "trainer.callbacks"),
        ("loss.l1=0", "all zero"),
        ("augment.flip=2", "augment.flip"),
    ],
)
def test_bad_options_get_one_line(root, tmp_path, capsys, word, message):
    assert run(root, tmp_path / "out", word) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("damage", ["no folder", "empty", "truncated", "NaN", "no target"])
def test_bad_data_are_named_before_training(root, tmp_path, capsys, damage):
    copy = shutil.copytree(root, tmp_path / "data")
    path = copy / "val" / "d.h5"
    if damage in ("no folder", "empty"):
        shutil.rmtree(path.parent)
        if damage == "empty":
            path.parent.mkdir()
    elif damage == "truncated":
        path.write_bytes(path.read_bytes()[:3000])
    else:
        with h5py.File(path, "r+") as file:
            if damage == "NaN":
                file["kspace"][0, 3, 3] = np.nan
            else:
                del file["reconstruction_esc"]
                file["kspace"][..., ::2] = 0
    assert run(copy, tmp_path / "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert ("val" if damage in ("no folder", "empty") else "d.h5") in line
    assert not (tmp_path / "out").exists()
