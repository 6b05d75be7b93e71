"""Checkpoints and exported parameters."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.torch_version import TorchVersion
from toy import scan, shaken

from unrolled_admm import InputError, load_model, reconstruct
from unrolled_admm.models.checkpoint import save_network
from unrolled_admm.models.exported import export_parameters

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", ["format1_regularizer.ckpt", "format1_scalars.yaml"])
def test_stored_models_of_every_release_still_give_their_images(name):
    with np.load(FIXTURES / "format1_images.npz") as stored:
        np.testing.assert_allclose(reconstruct(stored["kspace"], model=FIXTURES / name).image, stored[name], atol=1e-6)


def test_loading_needs_no_lightning():
    code = "import sys, unrolled_admm as u; u.load_model(sys.argv[1]); sys.exit('pytorch_lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, FIXTURES / "format1_regularizer.ckpt"], check=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_exported_parameters_give_the_same_image(tmp_path, encoding):
    network, kspace, path = shaken("learned_scalars", algorithm="generalized"), scan()[1], tmp_path / "p.yaml"
    export_parameters(network, path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    torch.testing.assert_close(
        *(reconstruct(kspace, model=model).image for model in (path, network)), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "format version"), ("[", "not a YAML mapping"), ("a: !!python/name:os.getcwd", "not a YAML mapping")],
)
def test_other_yaml_is_refused(tmp_path, text, message):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"p\.yaml: .*{message}"):
        load_model(tmp_path / "p.yaml")


def test_a_checkpoint_cannot_run_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"state_dict": {}, "payload": MakesAFolder()}, tmp_path / "m.ckpt")
    with pytest.raises(InputError, match="tensors and plain values"):
        load_model(tmp_path / "m.ckpt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored["unrolled_admm"].update(format_version=2), "format version 2"),
        (lambda stored: stored.pop("unrolled_admm"), "not written by unrolled-admm"),
        (lambda stored: stored["unrolled_admm"]["model"].update(_target_="os.getcwd"), "unknown model option"),
        (lambda stored: stored["unrolled_admm"]["model"].update(layers=5), "do not fit"),
        (lambda stored: next(iter(stored["state_dict"].values())).fill_(torch.nan), "NaN"),
    ],
)
def test_a_wrong_checkpoint_is_named(tmp_path, change, message):
    save_network(shaken("learned_scalars"), path := tmp_path / "m.ckpt")
    change(stored := torch.load(path, weights_only=True))
    torch.save(stored, path)
    with pytest.raises(InputError, match=rf"m\.ckpt: .*{message}"):
        load_model(path)


def test_a_write_that_is_cut_short_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    def half_written(contents, file):
        file.write(b"PK")
        raise KeyboardInterrupt

    save_network(shaken("learned_scalars"), path := tmp_path / "m.ckpt")
    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", half_written)
    with pytest.raises(KeyboardInterrupt):
        save_network(shaken("learned_scalars", layers=2), path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("error")
def test_an_old_torch_warns_of_other_peoples_checkpoints_only(monkeypatch):
    monkeypatch.setattr(torch, "__version__", TorchVersion("2.9.1+cu128"))
    load_model("pretrained")
    with pytest.warns(UserWarning, match=r"upgrade to torch 2\.10"):
        load_model(FIXTURES / "format1_regularizer.ckpt")
    monkeypatch.setattr(torch, "__version__", TorchVersion("2.10.0"))
    load_model(FIXTURES / "format1_regularizer.ckpt")
