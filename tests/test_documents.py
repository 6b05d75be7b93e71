"""The notebooks and the manual's Python examples run as they are written."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from unrolled_admm import load_model

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)")
def test_the_example_of_an_own_trainer_runs(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").symlink_to(root)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(next(block for block in blocks if "Trainer(" in block), {})
    assert any(value.any() for value in load_model("mine.ckpt").layers.parameters())


@pytest.mark.parametrize("page", ["README.md", "docs/architecture.md"])
def test_a_pages_example_runs(page):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(example, names)
    assert abs((names.get("result") or names["state"]).image).mean() > 0
