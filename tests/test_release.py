"""What the first release stored still opens, and gives the same results. See fixtures/README.md."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from unrolled_admm import load_model, reconstruct
from unrolled_admm.cli import evaluate, train

RELEASE = Path(__file__).parent / "fixtures" / "release1"
with np.load(RELEASE / "images.npz") as file:
    STORED = dict(file)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the data that the stored configs name."""
    shutil.copytree(RELEASE / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("key", [key for key in STORED if key.startswith("image ")])
@pytest.mark.parametrize("fused", [True, False])
def test_a_model_gives_its_image(key, fused):
    _, name, field, coils, mask, iterations = key.split()
    result = reconstruct(
        STORED[f"kspace {field} {coils}"].astype(np.complex128),
        STORED[mask],
        maps=STORED["maps"] if coils == "several" else None,
        model=load_model(RELEASE / name if "." in name else name, real=field == "real", fused=fused),
        real=field == "real",
        iterations=None if iterations == "None" else int(iterations),
    )
    np.testing.assert_allclose(result.image, STORED[key], rtol=0, atol=2e-7)


@pytest.mark.filterwarnings("ignore:The loaded checkpoint was produced with Lightning")
@pytest.mark.parametrize("name", ["scalars", "regularizer"])
def test_a_run_resumes_to_the_weights_of_the_unbroken_one(folder, monkeypatch, name):
    monkeypatch.setattr("unrolled_admm.training.dashboard.Dashboard.on_validation_end", lambda *_: None)
    (folder / "run").mkdir()
    shutil.copy(RELEASE / f"last_{name}.ckpt", folder / "run/last.ckpt")
    assert train.main(["--config", str(RELEASE / f"train_{name}.yaml"), "output=run", "resume=true"]) == 0
    paths = (RELEASE / f"last_{name}.ckpt", folder / "run/last.ckpt", RELEASE / f"{name}.ckpt")
    before, after, expected = (torch.nn.utils.parameters_to_vector(load_model(path).parameters()) for path in paths)
    # SOAP's eigenvectors are sensitive to rounding. A lost optimiser state gives a share near 1.
    assert (after - expected).norm() < 0.1 * (before - expected).norm()


def test_a_printed_config_gives_the_same_files(folder):
    assert evaluate.main(["--config", str(RELEASE / "eval.yaml"), "output=out"]) == 0
    new, old = (json.loads(path.read_text()) for path in (folder / "out/metrics.json", RELEASE / "metrics.json"))
    assert new["mean"] == pytest.approx(new["mean"] | old["mean"], rel=1e-4)
    assert set(old) <= set(new)
    assert set(old["scans"]["b"]) <= set(new["scans"]["b"])
    assert set(old["scans"]["b"]["slices"]) <= set(new["scans"]["b"]["slices"])
    with h5py.File(folder / "out/b.h5") as ours, h5py.File(RELEASE / "output.h5") as theirs:
        np.testing.assert_allclose(ours["reconstruction"], theirs["reconstruction"], atol=1e-4)


@pytest.mark.parametrize("name", ["classical", "pretrained"])
def test_the_printed_config_of_a_preset_loads(folder, name):
    assert evaluate.main(["--config", str(RELEASE / f"eval_{name}.yaml"), "output=out"]) == 0
    assert json.loads((folder / "out/metrics.json").read_text())["config"]["model"]["name"] == name
