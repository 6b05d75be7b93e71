import json

import numpy as np
import pytest
from io_samples import coil_images, write_npy

from unrolled_admm.cli.evaluate import HELP, main
from unrolled_admm.cli.options.defaults import groups


def runs(folder, *words):
    assert main([*words, f"output={folder}"]) == 0
    return json.loads((folder / "metrics.json").read_text())["runs"]


def test_the_phantom_after_100_iterations(tmp_path):
    rlne = {run["model"]: 100 * run["rlne"] for run in runs(tmp_path, "experiment=phantom", "figures=false")}
    assert rlne == pytest.approx({"paper_sgs": 2.95, "paper_generalized": 2.67, "paper_2sfppa": 6.73}, abs=0.005)


@pytest.mark.parametrize("name", groups()["experiment"])
def test_every_experiment_runs_in_miniature(tmp_path, name):
    results = runs(tmp_path, f"experiment={name}", "experiment.size=32", "experiment.iterations=3", "figures=false")
    assert {(run["model"], run["iterations"]) for run in results} == {
        (model, 3) for model in ("paper_sgs", "paper_generalized", "paper_2sfppa")
    }
    assert name in HELP


def test_a_tolerance_counts_the_first_iteration_that_meets_it(tmp_path):
    words = ["experiment=table1", "experiment.size=32", "experiment.models=[paper_sgs]", "figures=false"]
    (run,) = runs(tmp_path, *words, "experiment.tolerances=[0.1,1e-9]", "experiment.stop_rlne=0.1")
    assert run["reached"]["0.1"]["iterations"] == run["iterations"]
    assert run["reached"]["1e-09"] is None


def test_a_users_image_is_used_and_named(tmp_path):
    path = write_npy(tmp_path / "mine.npy", 1e5 * np.abs(coil_images(1, 1, 40, 32)[0, 0]))
    results = runs(tmp_path, "experiment=brain256", f"input={path}")
    assert all("mine.npy" in run["origin"] and run["rlne"] < 0.4 for run in results)
    assert {path.name for path in tmp_path.glob("*.png")} == {"mine_radial.png", "mine_radial.curves.png"}


def test_an_option_that_an_experiment_would_ignore_is_refused(tmp_path, capsys):
    assert main(["experiment=phantom", "mask=poisson", f"output={tmp_path}"]) == 1
    assert "mask is set by the experiment" in capsys.readouterr().err
