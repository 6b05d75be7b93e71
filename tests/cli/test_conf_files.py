"""The files in conf/model and conf/mask, which users read and copy."""

import pytest

from unrolled_admm.cli import evaluate
from unrolled_admm.cli.options.defaults import PACKAGE_FOLDER, _defaults
from unrolled_admm.cli.options.entries import Entries
from unrolled_admm.cli.options.plan import Plan
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.presets import PRESETS
from unrolled_admm.mri.sampling.masks import MASK_KINDS, MaskConfig


def test_each_preset_and_each_mask_has_a_file_with_its_values():
    models = {name: {"name": name, **config.to_dict()} for name, config in PRESETS.items()}
    masks = {kind: {"kind": kind, **_defaults(MaskConfig, kind)} for kind in MASK_KINDS}
    for group, entries in (("model", models), ("mask", masks)):
        assert {file.stem for file in (PACKAGE_FOLDER / group).glob("*.yaml")} == set(entries)
        for name, values in entries.items():
            assert Entries("eval").tree(f"{group}={name}")[group] == values, f"conf/{group}/{name}.yaml differs"


@pytest.mark.parametrize(("model", "mask"), [("mine", "mine"), ("learned_regularizer", "equispaced")])
def test_a_changed_copy_counts_under_a_new_name_and_under_its_own(tmp_path, model, mask):
    for source, copy, old, new in (
        ("model/learned_regularizer", f"model/{model}", "width: 32", "width: 8"),
        ("mask/equispaced", f"mask/{mask}", "acceleration: 4", "acceleration: 6"),
    ):
        (tmp_path / copy).parent.mkdir()
        text = (PACKAGE_FOLDER / f"{source}.yaml").read_text(encoding="utf-8")
        (tmp_path / f"{copy}.yaml").write_text(text.replace(old, new), encoding="utf-8")
    words = [f"--config-dir={tmp_path}", "input=head", f"model={model}", f"mask={mask}", "model.layers=3"]
    (job,) = Plan(evaluate.COMMAND, words).jobs()
    assert (job.config["mask"]["kind"], job.config["mask"]["acceleration"]) == ("equispaced", 6)
    expected = load_model("learned_regularizer", layers=3, regularizer={"width": 8}).config
    assert load_model(job.config["model"]["name"], **job.model_overrides).config == expected
