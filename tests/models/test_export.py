"""`torch.export`, as the manual describes it."""

import re
from pathlib import Path

import torch
from own_models import Descent
from toy import scan, shaken

from unrolled_admm import reconstruct


def test_the_manuals_example_exports_any_model_for_other_data_of_the_same_shapes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    (example,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "torch.export" in block]
    first, other = (scan(coils=2, seed=seed, dtype=torch.complex64)[1:] for seed in (0, 1))
    own = Descent(steps=1)
    own.measurement_keys = {"start": "zero_filled"}  # tracing the conjugate gradients would take most of the time
    for model in (shaken("learned_scalars", layers=1, start="zero_filled"), own):
        exec(example, {"model": model, **dict(zip(("kspace", "mask", "maps"), first, strict=True))})
        expected = reconstruct(*other[:2], maps=other[2], model=model).image
        torch.testing.assert_close(torch.export.load("model.pt2").module()(*other), expected, atol=1e-4, rtol=0)
