"""One job of the train command: check everything, fit, and say what to do next."""

import logging
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger

from unrolled_admm.cli.options.job import Job
from unrolled_admm.cli.train.settings import check_options, is_first_process, mask_variants
from unrolled_admm.data.config import AugmentConfig
from unrolled_admm.data.datasets import TrainingSet, ValidationSet
from unrolled_admm.data.folders import open_volumes, split_folder
from unrolled_admm.data.phantoms import write_data_set
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions
from unrolled_admm.models.checkpoint import load_checkpoint, read_checkpoint
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.network import Network
from unrolled_admm.training.checkpoints import Checkpoints, SafeCheckpointIO
from unrolled_admm.training.config import OptimizerConfig
from unrolled_admm.training.dashboard import Dashboard
from unrolled_admm.training.data_module import ScanData
from unrolled_admm.training.losses import Loss
from unrolled_admm.training.module import TrainingModule
from unrolled_admm.training.progress import Progress

_DEFAULT_STEPS = 2000
# Advice that does not apply here, and Lightning's own use of a deprecated PyTorch call.
_NOISE = ".*(does not have many workers|LeafSpec|smaller than the logging interval|ended before the epoch ended)"


def train(job: Job) -> int:
    """Run the job and return its exit status."""
    options = job.config
    check_options(options)
    output, loss, rates = Path(options["output"]), Loss(**options["loss"]), OptimizerConfig(**options["optimizer"])
    with _quiet_lightning():
        trainer = _trainer(options, output)
        seed_everything(options["seed"], verbose=False)
        network = _network(job, output)
        root = Path(options["data"]["root"] or output / "data")
        data = _data(options, root)
        module = TrainingModule(network, loss, rates, data.validation, real=options["real"])
        try:
            trainer.fit(module, data, ckpt_path=output / "last.ckpt" if options["resume"] else None)
        finally:
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
    if trainer.is_global_zero:
        print(_next_commands(job, output, split_folder(root, "val")))
    return 0


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOISE)
        yield


def _network(job: Job, output: Path) -> Network:
    options, last = job.config, output / "last.ckpt"
    network = load_model(options["init"] or options["model"]["name"], real=options["real"], **job.model_overrides)
    if not list(network.parameters()):
        raise InputError("this model has nothing to learn: use model=learned_scalars or model=learned_regularizer")
    if options["resume"]:
        if load_checkpoint(last).config != network.config:
            raise InputError(f"{last}: holds another model; resume with the options that started the run")
        if "optimizer_states" not in read_checkpoint(last):
            raise InputError(f"{last}: holds weights but no training state; use init= instead of resume=true")
    elif is_first_process() and any((output / name).exists() for name in ("last.ckpt", "best.ckpt", "best.yaml")):
        raise InputError(f"output={output}: holds an earlier run; give resume=true or another folder")
    network.activation_checkpointing = options["trainer"]["activation_checkpointing"]
    return network


def _trainer(options: dict[str, Any], output: Path) -> Trainer:
    settings = dict(options["trainer"])
    del settings["activation_checkpointing"], settings["validate_every"]
    settings["max_steps"] = settings["max_steps"] or (-1 if settings["max_time"] else _DEFAULT_STEPS)
    if settings["devices"] * settings["num_nodes"] > 1:
        # Which weights a step uses depends on its data: γ, for one, only with several coils.
        settings["strategy"] = "ddp_find_unused_parameters_true"
    try:
        return Trainer(
            **settings,
            max_epochs=-1,
            logger=TensorBoardLogger(output, name="", version="", default_hp_metric=False),
            callbacks=[Checkpoints(output), Dashboard(options), Progress()],
            plugins=[SafeCheckpointIO()],
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            log_every_n_steps=10,
        )
    except (ValueError, MisconfigurationException) as error:
        raise InputError(f"trainer.*: {error}") from error


def _data(options: dict[str, Any], root: Path) -> ScanData:
    data, variants, read = options["data"], mask_variants(options), ReadOptions(**options["read"])
    changes = AugmentConfig(**options["augment"])
    if data["root"] is None and is_first_process():
        write_data_set(root)
    folders = [split_folder(root, split) for split in ("train", "val")]
    training, validation = (open_volumes(folder, variants, read) for folder in folders)
    if is_first_process():
        for folder, volumes in zip(folders, (training, validation), strict=True):
            slices = sum(volume[0].scan.shape[0] for volume in volumes)
            print(f"{folder}: {len(volumes)} scan(s), {slices} slice(s); the first is {volumes[0][0].scan.describe()}")
    return ScanData(
        TrainingSet(training, changes, data["crops"], data["cache_mib"], real=options["real"]),
        ValidationSet(validation, data["val_slices"], data["cache_mib"]),
        batch_size=data["batch_size"],
        workers=data["workers"],
        steps=options["trainer"]["validate_every"],
        seed=options["seed"],
    )


def _next_commands(job: Job, output: Path, validation: Path) -> str:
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
    words += [word for word in sys.argv[1:] if word.startswith(shared)]
    commands = ([sys.executable, "-m", "tensorboard.main", "--logdir", str(output)], [*evaluate, *words])
    return "\nNext:\n" + "\n".join(f"  {shlex.join(command)}" for command in commands)
