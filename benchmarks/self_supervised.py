"""Train `learned_regularizer` on undersampled files without targets, and with targets for as many steps.

Each file of brain_t2 is undersampled once, with fastMRI's random 4× mask for its name. The self-supervised run sees
only those files, also when it chooses best.ckpt. Both models are then scored on brain_t2/val under the same masks.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import torch

from benchmarks.common import ROOT, hardware, make_parser, print_table
from unrolled_admm import make_mask
from unrolled_admm.io import open_scan


def write_undersampled(source: Path, target: Path) -> None:
    for path in sorted(source.glob("*/*.h5")):
        kspace = open_scan(path).read_kspace()[:, 0]
        (target / path.parent.name).mkdir(parents=True, exist_ok=True)
        with h5py.File(target / path.parent.name / path.name, "w") as file:
            file["kspace"] = kspace * make_mask("random", kspace.shape[1:], seed=path.name)


def run(script: str, *words: str) -> None:
    subprocess.run([sys.executable, ROOT / script, *words], env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--output", type=Path, help="keep the runs and their pictures here")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    scans = options.data / "brain_t2"
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.output or Path(scratch)
        write_undersampled(scans, folder / "data")
        limit = f"trainer.max_time=00:00:{'00:05' if options.quick else '20:00'}"
        own = ["objective=self_supervised", "trainer.max_steps=null", limit, f"data.root={folder / 'data'}"]
        run("train.py", "recipe=strips", *own, f"output={folder / 'self'}")
        steps = torch.load(folder / "self/last.ckpt", weights_only=True)["global_step"]
        paired = ["mask=random", f"trainer.max_steps={steps}", f"data.root={scans}"]
        run("train.py", "recipe=strips", *paired, f"output={folder / 'supervised'}")

        models = {
            "`classical`": "model=classical",
            "Self-supervised": f"checkpoint={folder / 'self/best.ckpt'}",
            "Supervised": f"checkpoint={folder / 'supervised/best.ckpt'}",
        }
        rows = []
        for number, (name, model) in enumerate(models.items()):
            run("eval.py", f"input={scans / 'val'}", "mask=random", model, f"output={folder / f'scores{number}'}")
            mean = json.loads((folder / f"scores{number}/metrics.json").read_text())["mean"]
            rows.append([name, steps if number else "", f"{mean['psnr']:.2f}", f"{mean['ssim']:.3f}"])
    print_table(["", "Steps", "PSNR, dB", "SSIM"], rows)


if __name__ == "__main__":
    main()
