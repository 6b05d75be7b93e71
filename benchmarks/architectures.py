"""Five architectures, trained by train.py for the same time on the same samples, and compared by eval.py.

--slices is the output of benchmarks.pretrained_data. Its images get generated coils. With --tune, each model gets the
same short trials, which are scored on generated data and stored in peers/trials.json. Without it, each model's best
trial is trained for --minutes, and all are scored on acquired scans. Runs that are finished are not repeated.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import ROOT, hardware, make_parser
from benchmarks.multicoil_cases import SCANS, full_kspace

TRIALS = Path(__file__).parent / "peers" / "trials.json"
PLUGINS = [f"--plugin={ROOT / 'examples' / name}.py" for name in ("sgs_with_cnn", "baselines")]
MASKS = {
    "regular_4x": ["mask=equispaced", "mask.acceleration=4", "mask.centre_fraction=0.16"],
    "random_4x": ["mask=random", "mask.acceleration=4"],
    "poisson_8x": ["mask=poisson", "mask.acceleration=8"],
}
RATES = (0.001, 0.003, 0.009)
_TRIAL_SECONDS = 120

Trial = dict[str, Any]


class Model(NamedTuple):
    """The words that choose it, and those of three designs. The first design is used to find the learning rate."""

    words: str
    designs: tuple[str, str, str]


MODELS = {
    "learned_regularizer": Model(
        "model=learned_regularizer model.bounded=false model.bound_tau3=true",
        ("model.layers=12", "model.layers=18", "model.layers=12 model.regularizer.aliasing_every=3"),
    ),
    "sgs_cnn": Model("model=sgs_cnn", ("channels=16", "channels=16 layers=16", "channels=32")),
    "modl": Model("model=modl", ("stages=6", "stages=10 iterations=3", "stages=6 width=32")),
    "unet": Model("model=unet", ("scales=3", "scales=4 batch_norm=true", "scales=3 width=32")),
    "varnet": Model("model=varnet", ("stages=8", "stages=14", "stages=6 scales=3 width=12")),
}


def run(script: str, *words: str) -> None:
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, ROOT / script, *PLUGINS, *words], check=True, env=one_thread)


def train(name: str, trial: Trial, slices: Path, output: Path, seconds: int) -> dict[str, float]:
    """The steps, and the PSNR on generated data, after so much processor time."""
    if not (record := output / "finished.json").exists():
        with tempfile.TemporaryDirectory() as root:
            Path(root, "train").symlink_to(slices.resolve() / "train")
            Path(root, "val").mkdir()
            for file in (slices.resolve() / "val").glob("*_coils_*"):
                Path(root, "val", file.name).symlink_to(file)
            design = [word if "." in word else f"model.options.{word}" for word in trial["design"].split()]
            words = [*MODELS[name].words.split(), *design, f"optimizer.lr={trial['lr']}", "recipe=generated_coils"]
            words += [f"data.root={root}", f"output={output}", "logger=csv", "trainer.validate_every=100000"]
            words += [f"trainer.max_time=00:{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"]
            run("train.py", f"--plugin={Path(__file__).parent / 'peers' / 'processor_clock.py'}", *words)
        (log,) = output.rglob("metrics.csv")
        rows = np.genfromtxt(log, delimiter=",", names=True, deletechars="")
        last = rows[np.isfinite(rows["val/psnr"])][-1]
        record.write_text(json.dumps({"steps": int(last["step"]) + 1, "psnr": round(float(last["val/psnr"]), 2)}))
    return json.loads(record.read_text())


def best_of(trials: list[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial["psnr"])


def tune(name: str, slices: Path) -> None:
    """Three learning rates, and then the other two designs at the best one."""
    first, *others = MODELS[name].designs
    for number in range(len(RATES) + len(others)):
        done = json.loads(TRIALS.read_text()).get(name, [])
        if number < len(done):
            continue
        if number < len(RATES):
            trial = {"design": first, "lr": RATES[number]}
        else:
            trial = {"design": others[number - len(RATES)], "lr": best_of(done[: len(RATES)])["lr"]}
        with tempfile.TemporaryDirectory() as output:
            trial |= train(name, trial, slices, Path(output), _TRIAL_SECONDS)
        TRIALS.write_text(json.dumps(json.loads(TRIALS.read_text()) | {name: [*done, trial]}, indent=1) + "\n")


def compare(names: list[str], data: Path, output: Path) -> None:
    """On the acquired multi-coil slices, one to a file."""
    scans = output / "scans"
    scans.mkdir(exist_ok=True)
    for scan in SCANS.keys() - {"second_t1"}:
        if not (path := scans / f"{scan}.npy").exists():
            np.save(path, full_kspace(data, scan))
    models = [f'{{model:"{output / name / "last.ckpt"}",label:{name}}}' for name in names]
    listed = ",".join([*models, "classical", "pretrained"])
    for mask, words in MASKS.items():
        run("eval.py", f"input={scans}", f"output={output / mask}", f"compare=[{listed}]", "read.axes=schw", *words)


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--slices", type=Path, required=True)
    parser.add_argument("--output", type=Path, default=Path("outputs/architectures"))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--minutes", type=int, default=20, help="of processor time for each model (default: 20)")
    parser.add_argument("--tune", action="store_true")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    if options.tune:
        for name in options.models:
            tune(name, options.slices)
        return
    seconds = 3 if options.quick else 60 * options.minutes
    output = options.output / f"{seconds}s"
    for name in options.models:
        trial = best_of(json.loads(TRIALS.read_text())[name])
        print(name, trial["design"], trial["lr"], train(name, trial, options.slices, output / name, seconds))
    compare(options.models, options.data, output)


if __name__ == "__main__":
    main()
