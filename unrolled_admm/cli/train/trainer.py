"""Lightning's Trainer, as the `trainer.*` keys describe it."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger

from unrolled_admm.cli import signals
from unrolled_admm.cli.options.job import Job
from unrolled_admm.cli.ranks import Ranks
from unrolled_admm.cli.train import limits
from unrolled_admm.cli.train.model_choice import origin_of
from unrolled_admm.cli.train.placement import StartedRanks
from unrolled_admm.cli.train.resuming import owner_of
from unrolled_admm.cli.train.settings import loggers_of
from unrolled_admm.errors import InputError
from unrolled_admm.training.checkpoints import Checkpoints, SafeCheckpointIO
from unrolled_admm.training.dashboard import Dashboard
from unrolled_admm.training.data_module import DataModule
from unrolled_admm.training.early_stopping import Patience
from unrolled_admm.training.progress import Progress

# Advice that does not apply here, and Lightning's own use of a deprecated PyTorch call.
_NOISE = (
    ".*(does not have many workers|LeafSpec|smaller than the logging interval|ended before the epoch ended"
    "|`srun` command is available)"
)
_QUIET = {"enable_checkpointing": False, "enable_model_summary": False, "enable_progress_bar": False}


def count_devices(keys: Mapping[str, Any]) -> int:
    """The ranks on each machine. Lightning knows what `auto`, −1 and a list of devices mean."""
    devices = keys.get("devices", "auto")
    if type(devices) is int and devices > 0:
        return devices
    settings = {"accelerator": keys.get("accelerator", "auto"), "devices": devices, "logger": False}
    return _new_trainer(**settings, **_QUIET, plugins=[StartedRanks(Ranks(), 1)]).num_devices


def make_trainer(job: Job, keys: Mapping[str, Any], ranks: Ranks, monitor: str) -> Trainer:
    """For the checked `trainer.*` keys. It writes nothing until it fits, and has no limits until `set_limits`."""
    options = job.config
    output = Path(options["output"])
    ours = (*limits.KEYS, "activation_checkpointing", "max_time", "enable_progress_bar")
    settings = {"num_sanity_val_steps": 0, "log_every_n_steps": 10, **_QUIET}
    settings |= {name: value for name, value in keys.items() if name not in ours}
    strategy: Any = keys.get("strategy", "auto")
    if str(strategy).startswith(("auto", "ddp")):
        # The ranks exist already. Which weights a step uses depends on its data: γ, for one, only with several coils.
        strategy = "ddp_find_unused_parameters_true" if ranks.size > 1 else "auto"

    callbacks: list[Callback] = [Progress(signals.received, bar=keys.get("enable_progress_bar", True))]
    loggers: list[Logger] = []
    if not keys.get("fast_dev_run"):
        callbacks += [Timer(keys["max_time"])] if "max_time" in keys else []
        callbacks += [Patience(monitor, **options["early_stopping"])] if options["early_stopping"]["patience"] else []
        callbacks.append(Checkpoints(output, signals.received, owner_of(job), origin_of(job)))
        if "tensorboard" in loggers_of(options):
            loggers.append(TensorBoardLogger(output, name="", version="", default_hp_metric=False))
        if set(loggers_of(options)) - {"csv"}:
            callbacks.append(Dashboard(options))
        if "csv" in loggers_of(options):
            loggers.append(CSVLogger(output, name="csv"))  # a resumed run gets a new file, and the old one stays
    trainer = _new_trainer(
        **settings | {"strategy": strategy},
        max_epochs=-1,
        logger=loggers or False,
        callbacks=callbacks,
        plugins=[SafeCheckpointIO(), StartedRanks(ranks, ranks.size // keys.get("num_nodes", 1))],
        # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in this folder. It is never made.
        default_root_dir=output / ".unused",
        use_distributed_sampler=False,
    )
    # Lightning has no switch for its handler of SIGTERM, which saves nothing, can hang the ranks and exits with 0.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def set_limits(trainer: Trainer, keys: Mapping[str, Any], data: DataModule, ranks: Ranks) -> None:
    """They depend on the number of slices."""
    found = limits.find_limits(keys, data.batches_per_pass(ranks.size))
    data.batches, data.repeated = found.between_validations * trainer.accumulate_grad_batches, found.repeated
    if not keys.get("fast_dev_run"):
        trainer.fit_loop.epoch_loop.max_steps, trainer.fit_loop.epoch_loop.min_steps = found.most, found.fewest


def _new_trainer(**settings: Any) -> Trainer:
    try:
        return Trainer(**settings)
    except (ValueError, TypeError, ImportError, MisconfigurationException) as error:
        raise InputError(f"trainer.*: {' '.join(str(error).split())}") from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Leave out what Lightning and TensorBoard say that the command says better, or that does not apply."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("profilers", "callbacks.model_summary"):  # they speak only when asked to
        logging.getLogger(f"pytorch_lightning.{name}").setLevel(logging.INFO)
    report = threading.excepthook

    def unless_reported_later(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard raises its writing thread's error again in the main thread.
        if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
            report(failure)

    threading.excepthook = unless_reported_later
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _NOISE)
            yield
    finally:
        threading.excepthook = report
