"""The examples of docs/operators.md do what they show."""

import re
import runpy
from pathlib import Path

import torch

from unrolled_admm import load_model

ROOT = Path(__file__).parents[1]


def test_the_field_map_restores_magnitude_phase_and_position():
    images = runpy.run_path(str(ROOT / "examples/off_resonance.py"))["compare"](32, "classical")
    truth, blurred, sharp = images.values()
    assert (sharp - truth).norm() < 0.5 * (blurred - truth).norm()
    assert (sharp * truth.conj()).angle()[truth.abs() > 0.3].abs().mean() < 0.03
    match = torch.fft.ifft2(torch.fft.fft2(sharp.abs()) * torch.fft.fft2(truth.abs()).conj()).real
    assert match.argmax() == 0


def test_the_learned_mask_beats_its_start():
    example, network = runpy.run_path(str(ROOT / "examples/learned_mask.py")), load_model("classical", layers=4)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        first, learned = example["learn"](network, size=16, lines=4, steps=15)
        images, kspace = example["scans"](16, 4)
    assert sorted(learned.tolist()) == [0] * 12 + [1] * 4
    assert (network(kspace, learned) - images).norm() < 0.6 * (network(kspace, first) - images).norm()


def test_the_pages_examples_run():
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/operators.md").read_text(encoding="utf-8"), re.DOTALL
    ):
        exec(block, names)
    assert (names["result"].image - names["truth"]).norm() < 0.1 * names["truth"].norm()
    assert names["field"].grad.any()
    assert names["logits"].grad.all()
