"""What the train command says before a run and after it."""

import os
import shlex
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from unrolled_admm.cli.options.job import Job
from unrolled_admm.cli.train.settings import loggers_of
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.io.scan import count
from unrolled_admm.models.network import Network
from unrolled_admm.models.parameters import count_parameters
from unrolled_admm.models.registry import registration_of
from unrolled_admm.report.terminal import say, shown
from unrolled_admm.training.checkpoints import Checkpoints
from unrolled_admm.training.data_module import DataModule
from unrolled_admm.training.early_stopping import Patience
from unrolled_admm.training.module import TrainingModule

#: What was typed about the data, which eval.py needs too. The choice of the sampling comes from the first variant.
_SHARED = (
    *(f"{item.name}=" for item in fields(AcquisitionConfig) if item.name not in ("mask", "mask_file", "trajectory")),
    *("mask.", "trajectory.", "read.", "real=", "--plugin="),
)


def describe_data(data: DataModule) -> None:
    """A line for each split. The scans are checked first."""
    unchecked = data.unchecked
    for split, files in data.files.items():
        slices, first = sum(file.slices for file in files), files[0].acquisitions[0].scan.describe()
        say(f"{data.folder(split)}: {len(files)} scan(s), {slices} slice(s); the first is {first}")
    if unchecked:
        say(f"note: {unchecked} scan(s) are checked only when they are used; data.check_seconds=null checks all first")


def describe_model(job: Job, module: TrainingModule) -> None:
    """A line for the model, and one for the loss."""
    options, model = job.config, module.network
    words = [f"from {options['init']}" if options["init"] else options["model"]["name"]]
    if registration := registration_of(model):
        arguments = ", ".join(f"{key}={value!r}" for key, value in registration.options.items())
        words.append(f"{type(model).__name__}({arguments})")
    if isinstance(model, Network) and (config := model.config).layers:
        weights = f"the weight model {config.regularizer.name}" if config.regularizer else "a fixed wavelet"
        words.append(f"{count(config.layers, 'layer')} of {config.algorithm} with {weights}")
    total, trainable = count_parameters(model), count_parameters(model, trainable=True)
    share = f", of which {trainable:,} are trained" if trainable < total else ""
    say(f"Model: {', '.join(words)}; {total:,} parameters{share}")
    terms = " + ".join(f"{weight:g} × {term}" for term, weight in module.loss.terms.items())
    hidden = f"on {100 * module.loss.held_out:g} % of the samples, which are hidden"
    say(f"Loss: {terms}, {hidden if module.self_supervised else 'against the reference'}")


def report_end(job: Job, trainer: Any, module: TrainingModule, data: DataModule) -> None:
    """The best score, and the commands that come next."""
    callbacks, output = {type(each): each for each in trainer.callbacks}, Path(job.config["output"])
    if (checkpoints := callbacks.get(Checkpoints)) is None:
        say("trainer.fast_dev_run: all went well, and no model was saved")
        return
    if Patience in callbacks and callbacks[Patience].has_run_out:
        say(f"Stopped early: {callbacks[Patience].patience} validation(s) brought no gain")
    if (baseline := trainer.callback_metrics.get(module.monitor.replace("val/", "classical/"))) is not None:
        score = f"{checkpoints.best:.2f} dB" + " on held-out samples" * module.self_supervised
        say(f"best.ckpt: step {checkpoints.best_step}, {score}")
        if (lack := float(baseline) - checkpoints.best) > 0:
            advice = "" if registration_of(module.network) else ", or start from init=pretrained"
            say(f"warning: that is {lack:.2f} dB below model=classical; train for longer{advice}")
    say()
    say("Next:")
    for command in _next_commands(job, output, data):
        say("  " + " ".join(map(_quoted, command)))


def _next_commands(job: Job, output: Path, data: DataModule) -> list[list[str]]:
    """Commands that can be pasted, also where the virtual environment is not activated."""
    script = Path(sys.argv[0])
    if script.name == "unrolled-admm-train":
        evaluate = [str(script.with_name("unrolled-admm-eval"))]
    elif script.name == "train.py":
        evaluate = [sys.executable, str(script.with_name("eval.py"))]
    else:  # a launcher's or the user's own program
        evaluate = [sys.executable, str(Path(sys.executable).with_name("unrolled-admm-eval"))]
    first = data.variants[0]
    words = [f"input={data.folder('val')}", f"checkpoint={output / 'best.ckpt'}", f"output={output / 'eval'}"]
    words += [f"mask={first.mask.kind}"] if first.mask else [f"mask_file={first.mask_file}"] * bool(first.mask_file)
    words += [f"trajectory={first.trajectory.kind}"] if first.trajectory else []
    words += [word for word in job.words if word.lstrip("+").startswith(_SHARED)]
    board = [sys.executable, "-m", "tensorboard.main", "--logdir", str(output)]
    return [board] * ("tensorboard" in loggers_of(job.config)) + [[*evaluate, *words]]


def _quoted(word: str) -> str:
    """For a shell. A word with control characters is spelled with the escapes of bash and zsh."""
    if shown(word) == word:
        return shlex.quote(word)
    plain = {*range(0x20, 0x7F)} - {*b"'\\"}
    return "$'" + "".join(chr(byte) if byte in plain else f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
