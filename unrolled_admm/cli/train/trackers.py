"""Weights & Biases and MLflow. Each reads its own environment variables, and a resumed run keeps its entry there."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import util
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger, MLFlowLogger, WandbLogger

from unrolled_admm.errors import InputError
from unrolled_admm.io.atomic import atomic_path
from unrolled_admm.options import flatten

TRACKERS = ("wandb", "mlflow")
_PROJECT = "unrolled-admm"
_IDS = "logger_ids.json"


def check_installed(name: str) -> None:
    """Refuse a tracker whose package is missing."""
    if util.find_spec(name) is None:
        raise InputError(f"logger={name} needs a further package: pip install 'unrolled-admm[{name}]'")


@contextmanager
def tracking(names: list[str], options: Mapping[str, Any], *, resumes: bool) -> Iterator[list[Logger]]:
    """The loggers for those of the `names` that are trackers. Their runs last as long as the block."""
    file, ids = Path(options["output"], _IDS), {}
    if resumes:
        with suppress(OSError, ValueError, TypeError):  # the run then gets a new entry
            ids = dict(json.loads(file.read_text(encoding="utf-8")))
    loggers: list[Logger] = []
    with ExitStack() as stack:
        for name, start in zip(TRACKERS, (_wandb, _mlflow), strict=True):
            if name not in names:
                continue
            try:
                loggers.append(stack.enter_context(start(options, ids.get(name))))
            except Exception as error:  # no login, no server, a bad address: each library has many kinds
                raise InputError(f"logger={name} cannot start: {' '.join(str(error).split())}") from error
            ids[name] = loggers[-1].version
            with atomic_path(file) as temporary:
                temporary.write_text(json.dumps(ids), encoding="utf-8")
        yield loggers


@contextmanager
def _wandb(options: Mapping[str, Any], run_id: str | None) -> Iterator[Logger]:
    output = Path(options["output"])
    output.mkdir(parents=True, exist_ok=True)
    logger = WandbLogger(
        name=os.environ.get("WANDB_NAME", str(output)),
        save_dir=output,
        id=run_id,
        project=os.environ.get("WANDB_PROJECT", _PROJECT),
        resume="allow" if run_id else None,
    )
    run, status = logger.experiment, 1
    try:
        logger.log_hyperparams(dict(options))
        yield logger
        status = 0
    finally:
        run.finish(status)  # or the next job of a sweep would write into it


@contextmanager
def _mlflow(options: Mapping[str, Any], run_id: str | None) -> Iterator[Logger]:
    import mlflow

    address = mlflow.get_tracking_uri()
    if run_id is not None:
        try:
            mlflow.MlflowClient(address).update_run(run_id, status="RUNNING")
        except mlflow.MlflowException:  # it has been deleted, or is in another store
            run_id = None
    experiment = os.environ.get("MLFLOW_EXPERIMENT_NAME", _PROJECT)
    logger = MLFlowLogger(experiment, str(options["output"]), address, run_id=run_id)
    if run_id is None:  # MLflow refuses to change them later
        logger.log_hyperparams(dict(flatten(options)))
    yield logger
