"""Lightning's Trainer, as the `trainer.*` keys describe it."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.loggers import TensorBoardLogger

from unrolled_admm.cli import signals
from unrolled_admm.cli.ranks import Ranks
from unrolled_admm.cli.train.placement import StartedRanks
from unrolled_admm.cli.train.resuming import owner_of
from unrolled_admm.errors import InputError
from unrolled_admm.training.checkpoints import Checkpoints, SafeCheckpointIO
from unrolled_admm.training.dashboard import Dashboard
from unrolled_admm.training.progress import Progress

_DEFAULT_STEPS = 2000
# Advice that does not apply here, and Lightning's own use of a deprecated PyTorch call.
_NOISE = (
    ".*(does not have many workers|LeafSpec|smaller than the logging interval|ended before the epoch ended"
    "|`srun` command is available)"
)


def make_trainer(options: dict[str, Any], ranks: Ranks) -> Trainer:
    """It writes nothing until it fits."""
    settings, output = dict(options["trainer"]), Path(options["output"])
    del settings["activation_checkpointing"], settings["validate_every"]
    max_time = settings.pop("max_time")
    settings["max_steps"] = settings["max_steps"] or (-1 if max_time else _DEFAULT_STEPS)
    if ranks.size > 1:
        # Which weights a step uses depends on its data: γ, for one, only with several coils.
        settings["strategy"] = "ddp_find_unused_parameters_true"
    callbacks: list[Callback] = [Timer(max_time)] if max_time else []
    callbacks += [Checkpoints(output, signals.received, owner_of(options)), Dashboard(options), Progress()]
    try:
        trainer = Trainer(
            **settings,
            max_epochs=-1,
            logger=TensorBoardLogger(output, name="", version="", default_hp_metric=False),
            callbacks=callbacks,
            plugins=[SafeCheckpointIO(), StartedRanks(ranks, settings["devices"])],
            # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in this folder. It is never made.
            default_root_dir=output / ".unused",
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            log_every_n_steps=10,
        )
    except (ValueError, MisconfigurationException) as error:
        raise InputError(f"trainer.*: {' '.join(str(error).split())}") from error
    # Lightning has no switch for its handler of SIGTERM, which saves nothing, can hang the ranks and exits with 0.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Leave out what Lightning and TensorBoard say that the command says better, or that does not apply."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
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
