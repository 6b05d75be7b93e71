"""The one-way flow between folders, and the reference's completeness."""

import ast
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import unrolled_admm
from unrolled_admm.models.config import ModelConfig, RegularizerConfig

PACKAGE = Path(unrolled_admm.__file__).parent
LIGHTNING = {"pytorch_lightning", "lightning_fabric", "torchvision", "training"}
COMMANDS = {"hydra", "cli", "conf"}
FILES = {"h5py", "yaml", "omegaconf", "io", "report", "acquisition", "models", "reconstruction"}
FORBIDDEN = {
    "operators": LIGHTNING | COMMANDS | FILES | {"kernels", "solver", "mri"},
    "kernels": LIGHTNING | COMMANDS | FILES | {"solver", "mri"},
    "mri": LIGHTNING | COMMANDS | FILES | {"solver"},
    "solver": LIGHTNING | COMMANDS | FILES,
    "io": LIGHTNING | COMMANDS | {"report"},
    "report": LIGHTNING | COMMANDS,
    "training": COMMANDS,
}


def imports(path):
    """The package's own parts, and other packages, that a file imports anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).removeprefix("unrolled_admm.").split(".")[0] for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_flow_one_way(folder):
    found = {name for path in (PACKAGE / folder).glob("*.py") for name in imports(path)}
    assert found
    assert not found & FORBIDDEN[folder]


def test_the_eval_command_never_imports_lightning(tmp_path):
    code = (
        "import sys; from unrolled_admm.cli.evaluate import main; assert main(['iterations=1', 'figures=false']) == 0;"
        "assert not {'pytorch_lightning', 'torchvision', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_the_reference_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    keys = [item.name for item in fields(ModelConfig)] + [f"regularizer.{i.name}" for i in fields(RegularizerConfig)]
    assert [name for name in (*unrolled_admm.__all__, *keys) if f"`{name}" not in page] == []
    assert all(getattr(unrolled_admm, name) for name in unrolled_admm.__all__)
