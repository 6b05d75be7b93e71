"""eval.py when it is killed, resumed, out of room, or one of several ranks."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from io_samples import fft, kspace, write_npy
from processes import Run, launcher_variables, signal_after, signal_at_file_event
from scenes import series

from unrolled_admm import load_model
from unrolled_admm.cli.eval import ledger
from unrolled_admm.cli.evaluate import main
from unrolled_admm.models.checkpoint import save_network
from unrolled_admm.models.presets import SHIPPED

NAMES = list("abcde")
WORDS = ("input=in", "mask=radial", "figures=false", "format=npy", "iterations=4")


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for index, name in enumerate(NAMES):
        write_npy(f"in/{name}.npy", (1 + index) * kspace(1, 1, 32 + 2 * index, 32)[0, 0])


def metrics(folder="out"):
    return json.loads(Path(folder, "metrics.json").read_text())


def results(folder):
    """What metrics.json says of each scan, with the image beside it."""
    records = metrics(folder)["scans"]
    return {name: (record["psnr"], Path(folder, f"{name}.npy").read_bytes()) for name, record in records.items()}


def reconstructed(output):
    return [name for name in NAMES if f"{name}.npy:" in output]


def test_a_kill_at_any_moment_leaves_nothing_false_and_loses_nothing(tmp_path, capsys):
    assert main([*WORDS, "iterations=1", "output=old"]) == 0
    clock = time.perf_counter()
    assert main([*WORDS, "output=whole"]) == 0
    seconds, old, whole = time.perf_counter() - clock, results("old"), results("whole")
    rng, partial = np.random.default_rng(0), 0
    for turn in range(12):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("old", "out")
        number = (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL)[turn % 3]
        moment = signal_at_file_event(number, tmp_path / "out", 1 + 3 * turn + rng.integers(3))
        moment = signal_after(number, rng.uniform(0, 2 * seconds)) if turn % 4 == 3 else moment
        run = Run(main, [*WORDS, "output=out"], prepare=moment).wait()
        found = results("out")
        if metrics()["config"]["iterations"] == 1:
            assert found == old
            continue
        assert found.items() <= whole.items()
        assert metrics()["pending"] == NAMES[len(found) :]
        assert not found or metrics()["mean"]["psnr"] == pytest.approx(np.mean([psnr for psnr, _ in found.values()]))
        # Only a kill between an image and its entry can cost a scan.
        written = sum(Path(f"out/{name}.npy").read_bytes() == whole[name][1] for name in NAMES)
        assert written - len(found) <= (number == signal.SIGKILL)
        assert run.status != 0 or found == whole
        partial += 0 < len(found) < len(NAMES)

        capsys.readouterr()
        assert main([*WORDS, "output=out", "resume=true"]) == 0
        assert reconstructed(capsys.readouterr().out) == NAMES[len(found) :]
        assert (results("out"), metrics()["mean"]) == (whole, metrics("whole")["mean"])
    assert partial >= 3


@pytest.mark.parametrize(("number", "cause"), [(signal.SIGTERM, "stopped by SIGTERM"), (signal.SIGINT, "interrupted")])
def test_a_signal_ends_a_sweep_with_one_line(tmp_path, number, cause):
    moment = signal_at_file_event(number, tmp_path / "out", 1)
    run = Run(main, [*WORDS, "output=out", "-m", "seed=1,2"], prepare=moment).wait()
    assert run.status == 128 + number
    assert run.err == f"{cause}: 1 of 5 scans are finished; resume=true goes on in out/0\n"
    assert (list(results("out/0")), Path("out/1").exists()) == (["a"], False)


def test_a_signal_that_a_destructor_swallows_still_stops_the_run(monkeypatch):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("unrolled_admm.cli.eval.run.files_checksum", lambda paths: str(Garbage()))
    run = Run(main, [*WORDS, "output=out"]).wait()
    assert (run.status, run.err) == (143, "stopped by SIGTERM: 0 of 5 scans are finished; resume=true goes on in out\n")


def test_resuming_repeats_only_what_has_changed(capsys):
    Path("in/e.npy").write_bytes(b"damaged")
    assert main([*WORDS, "output=out", "resume=true"]) == 1
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    for name in "be":
        write_npy(f"moved/{name}.npy", kspace(1, 1)[0, 0])
    Path("out/c.npy").unlink()
    capsys.readouterr()
    assert main([*WORDS, "input=moved", "output=out", "resume=true"]) == 0
    assert reconstructed(capsys.readouterr().out) == ["b", "c", "e"]
    assert main([*WORDS, "input=moved", "output=whole"]) == 0
    assert (results("out"), metrics()["failed"]) == (results("whole"), {})


def test_a_resumed_mean_tells_an_exact_image_from_one_without_metrics():
    exact, undefined = (
        {"psnr": None, "paper_psnr": None, "ssim": 1, "rlne": value, "nmse": value} for value in (0, None)
    )
    assert ledger.metrics_of(exact)["psnr"] == np.inf
    assert np.isnan(ledger.metrics_of(undefined)["psnr"])


def test_resuming_never_mixes_two_runs(capsys):
    network = load_model("learned_scalars", layers=4)
    save_network(network, "net.ckpt")
    words = [*WORDS, "checkpoint=net.ckpt", "output=out", "resume=true"]
    assert main(words) == 0
    before = results("out")
    assert main([*words, "mask.rate=0.5"]) == 1
    next(network.parameters()).data += 0.1
    save_network(network, "net.ckpt")
    assert main(words) == 1
    assert main([*WORDS, "resume=true"]) == 1
    options, weights, folder = capsys.readouterr().err.splitlines()
    assert ("mask.rate=None, not 0.5" in options, "other weights" in weights, "needs output=" in folder) == (True,) * 3
    assert results("out") == before


@pytest.mark.parametrize("limit", [0, 4000, 6000])
def test_a_full_disk_gives_one_line(limit):
    words = [*WORDS, "output=out", "-m", "seed=1,2"]
    assert main([*words, "iterations=1"]) == 0
    old = results("out/0")
    run = Run(main, words, limit=limit).wait()
    (line,) = run.err.splitlines()
    assert (run.status, line.endswith("cannot be written (File too large)")) == (1, True)
    assert not list(Path("out").rglob(".*"))
    if limit < 6000:  # no new image fits
        assert results("out/0") == old
    else:
        assert main([*WORDS, "seed=1", "output=whole"]) == 0
        assert {} != results("out/0") != old
        assert results("out/0").items() < results("whole").items()


def test_a_log_on_a_full_disk_gives_one_line():
    run = Run(main, WORDS, limit=0, prepare=lambda: os.dup2(os.open("log", os.O_CREAT | os.O_WRONLY), 1)).wait()
    assert (run.status, run.err) == (1, "error: standard output: File too large\n")


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
def test_ranks_share_a_folder_and_leave_one_metrics_file(launcher):
    Path("in/b.npy").write_bytes(b"damaged")
    assert main([*WORDS, "output=whole"]) == 1
    runs = [Run(main, WORDS, env=names) for names in launcher_variables(launcher, 3)]
    assert [run.wait().status for run in runs] == [0, 1, 0]
    assert [reconstructed(run.out) for run in runs] == [["a", "d"], ["e"], ["c"]]
    assert sum("Results are in" in run.out for run in runs) == 1
    (folder,) = Path("outputs/eval").iterdir()
    assert sorted(path.name for path in folder.iterdir()) == ["a.npy", "c.npy", "d.npy", "e.npy", "metrics.json"]
    assert results(folder) == results("whole")
    assert all(metrics(folder)[key] == metrics("whole")[key] for key in ("mean", "failed", "pending"))


def test_a_late_rank_keeps_the_others_results_and_not_an_earlier_runs(monkeypatch):
    assert main([*WORDS, "iterations=1", "output=out"]) == main([*WORDS, "output=whole"]) == 0
    Path("out/.metrics.lock").mkdir()  # left by a rank that was killed
    monkeypatch.setattr(ledger, "_LOCK_SECONDS", 0.05)
    first, second = launcher_variables("srun", 2)
    assert Run(main, [*WORDS, "output=out"], env=second).wait().status == 0
    assert (list(results("out")), metrics()["pending"]) == (["b", "d"], ["a", "c", "e"])
    # Resumed with another number of ranks.
    shutil.copytree("out", "alone")
    assert reconstructed(Run(main, [*WORDS, "output=alone", "resume=true"]).wait().out) == ["a", "c", "e"]
    assert Run(main, [*WORDS, "output=out"], env=first).wait().status == 0
    assert results("out") == results("alone") == results("whole")


@pytest.mark.parametrize("dropped", ["", "SLURM_JOB_NODELIST"])
def test_a_batch_script_without_srun_does_every_scan(dropped):
    (names,) = launcher_variables("sbatch", 4)
    names.pop(dropped, None)
    assert Run(main, [*WORDS, "output=out"], env=names).wait().status == 0
    assert list(results("out")) == NAMES


def test_a_task_that_is_given_one_file_reconstructs_it():
    names = launcher_variables("srun", 2)[1]
    assert Run(main, [*WORDS, "input=in/b.npy", "output=out"], env=names).wait().status == 0
    assert list(results("out")) == ["b"]


def test_control_characters_in_names_are_shown_escaped(capsys):
    Path("in/a.npy").rename("in/\x1b[2Ja\n\u202e.npy")
    Path("in/bad\x07\r.npy").write_bytes(b"damaged")
    Path("in/notes\x9b.txt").write_text("skipped")
    assert main([*WORDS, "output=o\x1bt"]) == 1
    out, err = capsys.readouterr()
    assert (out + err).replace("\n", "").isprintable()
    assert all(text in out for text in (r"\x1b[2Ja\n\u202e.npy", r"notes\x9b.txt", r"o\x1bt"))
    assert r"bad\x07\r.npy" in err
    table = out[out.index("Scan") :].splitlines()[:4]
    assert len(set(map(len, table))) == 1
    assert "\x1b[2Ja\n\u202e" in results("o\x1bt")


def test_a_resumed_series_keeps_the_weights_that_it_began_with(monkeypatch, capsys):
    Path("cines").mkdir()
    for index, name in enumerate("ab"):
        np.save(f"cines/{name}.npy", fft((1 + index) * abs(series(3, 24, 24))))
    words = ["input=cines", "read.axes=thw", "mask=radial", "real=true", "figures=false", "format=npy", "resume=true"]
    words += ["model=pretrained", "model.fused=false", "iterations=1"]
    with monkeypatch.context() as earlier:
        earlier.setitem(SHIPPED, "pretrained", SHIPPED["pretrained_v2"])
        assert main([*words, "output=whole"]) == 0
    recorded = metrics("whole")
    released = recorded | {"run": {"weights": recorded["run"]["weights"], "launch": None}}
    for folder, stored in (("recorded", recorded), ("released", released)):
        shutil.copytree("whole", folder)
        Path(folder, "metrics.json").write_text(json.dumps(stored))
        Path(folder, "b.npy").unlink()
        assert main([*words, f"output={folder}"]) == 0
        assert "was pretrained_v2" in capsys.readouterr().out
        assert (results(folder), metrics(folder)["run"]) == (results("whole"), recorded["run"])
    monkeypatch.delitem(SHIPPED, "pretrained_v2")
    assert main([*words, "output=whole"]) == 1
    assert "other weights" in capsys.readouterr().err
