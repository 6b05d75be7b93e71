"""One job of the train command: check everything, fit, and say what to do next."""

import os
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer, seed_everything

from unrolled_admm.cli import signals
from unrolled_admm.cli.options.job import Job
from unrolled_admm.cli.train.group import joined, on_first_rank
from unrolled_admm.cli.train.placement import find_placement
from unrolled_admm.cli.train.resuming import checkpoint_to_resume, stop_after
from unrolled_admm.cli.train.settings import check_options, mask_variants
from unrolled_admm.cli.train.trainer import make_trainer, quiet_lightning
from unrolled_admm.data.config import AugmentConfig
from unrolled_admm.data.datasets import TrainingSet, ValidationSet
from unrolled_admm.data.folders import open_volumes, split_folder
from unrolled_admm.data.phantoms import write_data_set
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions
from unrolled_admm.io.atomic import write_error
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.report.terminal import say, shown
from unrolled_admm.training.checkpoints import Interrupted
from unrolled_admm.training.config import OptimizerConfig
from unrolled_admm.training.data_module import ScanData
from unrolled_admm.training.losses import Loss
from unrolled_admm.training.module import TrainingModule


def train(job: Job) -> int:
    """Run the job and return its exit status."""
    options = job.config
    check_options(options)
    loss, rates = Loss(**options["loss"]), OptimizerConfig(**options["optimizer"])
    with quiet_lightning():
        place = find_placement(options["trainer"]["devices"], options["trainer"]["num_nodes"])
        trainer, first = make_trainer(options, place.ranks), place.ranks.rank == 0
        seed_everything(options["seed"], verbose=False)
        network = _network(job)
        with joined(place, trainer.strategy.root_device, job.words):
            last, root = on_first_rank(partial(_prepare, options, network))
            data = _data(options, root, describe=first)
            module = TrainingModule(network, loss, rates, data.validation, real=options["real"])
            _fit(trainer, module, data, last, Path(options["output"]))
    signals.check()
    if first:
        say()
        say("Next:")
        validation = split_folder(root, "val", options["data"]["challenge"])
        for command in _next_commands(job, Path(options["output"]), validation):
            say("  " + " ".join(map(_quoted, command)))
    return 0


def _network(job: Job) -> Network:
    options = job.config
    network = load_model(options["init"] or options["model"]["name"], real=options["real"], **job.model_overrides)
    if not list(network.parameters()):
        raise InputError("this model has nothing to learn: use model=learned_scalars or model=learned_regularizer")
    network.activation_checkpointing = options["trainer"]["activation_checkpointing"]
    return network


def _prepare(options: dict[str, Any], network: Network) -> tuple[Path | None, Path]:
    """The checkpoint to resume from, and the data's folder."""
    last = checkpoint_to_resume(options, network)
    root = Path(options["data"]["root"] or Path(options["output"], "data"))
    if not options["data"]["root"]:
        write_data_set(root)
    return last, root


def _fit(trainer: Trainer, module: TrainingModule, data: ScanData, last: Path | None, output: Path) -> None:
    with signals.postponed():
        signals.check()
        try:
            trainer.fit(module, data, ckpt_path=last)
        except Interrupted as interruption:
            raise stop_after(interruption, output, first=trainer.is_global_zero) from None
        except OSError as error:
            if error.filename:
                raise
            raise write_error(f"TensorBoard's files in {output}", error) from error
        finally:
            trainer.fit_loop.teardown()  # after an exception in a validation, Lightning leaves the training's workers


def _data(options: dict[str, Any], root: Path, *, describe: bool) -> ScanData:
    data, variants, read = options["data"], mask_variants(options), ReadOptions(**options["read"])
    changes = AugmentConfig(**options["augment"])
    folders = [split_folder(root, split, data["challenge"]) for split in ("train", "val")]
    training, validation = (open_volumes(folder, variants, read) for folder in folders)
    if describe:
        for folder, volumes in zip(folders, (training, validation), strict=True):
            slices = sum(volume[0].scan.shape[0] for volume in volumes)
            say(f"{folder}: {len(volumes)} scan(s), {slices} slice(s); the first is {volumes[0][0].scan.describe()}")
    return ScanData(
        TrainingSet(training, changes, data["crops"], data["cache_mib"], real=options["real"]),
        ValidationSet(validation, data["val_slices"], data["cache_mib"]),
        batch_size=data["batch_size"],
        workers=data["workers"],
        steps=options["trainer"]["validate_every"],
        seed=options["seed"],
        on_worker_start=signals.leave_to_parent,
    )


def _next_commands(job: Job, output: Path, validation: Path) -> list[list[str]]:
    """Commands that can be pasted, also where the virtual environment is not activated."""
    options, script = job.config, Path(sys.argv[0])
    if script.name == "unrolled-admm-train":
        evaluate = [str(script.with_name("unrolled-admm-eval"))]
    else:
        evaluate = [sys.executable, str(script.with_name("eval.py"))]
    first = mask_variants(options)[0]
    words = [f"input={validation}", f"checkpoint={output / 'best.ckpt'}", f"output={output / 'eval'}"]
    words.append(f"mask={first.mask.kind}" if first.mask else f"mask_file={first.mask_file}")
    # The rest of what was typed about the data, as it was typed.
    shared = (
        "mask.",
        "mask_variable",
        "mask_centring",
        "noise=",
        "seed=",
        "maps_",
        "virtual_",
        "whiten=",
        "read.",
        "real=",
    )
    words += [word for word in job.words if word.startswith(shared)]
    return [[sys.executable, "-m", "tensorboard.main", "--logdir", str(output)], [*evaluate, *words]]


def _quoted(word: str) -> str:
    """For a shell. A word with control characters is spelled with the escapes of bash and zsh."""
    if shown(word) == word:
        return shlex.quote(word)
    plain = {*range(0x20, 0x7F)} - {*b"'\\"}
    return "$'" + "".join(chr(byte) if byte in plain else f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
