"""One job of the train command: check everything, fit, and say what to do next."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger

from unrolled_admm.acquisition import AcquisitionConfig
from unrolled_admm.cli.config import Job
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions
from unrolled_admm.models import load_model
from unrolled_admm.training.augment import AugmentConfig
from unrolled_admm.training.checkpoints import Checkpoints, SafeCheckpointIO
from unrolled_admm.training.data import ScanData
from unrolled_admm.training.datasets import TrainingSet, ValidationSet
from unrolled_admm.training.folders import open_volumes, split_folder
from unrolled_admm.training.losses import Loss
from unrolled_admm.training.module import OptimizerConfig, TrainingModule
from unrolled_admm.training.phantoms import write_data_set


def train(job: Job) -> int:
    """Run the job and return its exit status."""
    options = job.config
    output, real, settings = Path(options["output"]), options["real"], dict(options["trainer"])
    seed_everything(options["seed"], verbose=False)
    network = load_model(options["init"] or options["model"]["name"], real=real, **job.model_overrides())
    network.activation_checkpointing = settings.pop("activation_checkpointing")
    data = _data(options, output, settings.pop("validate_every"))
    module = TrainingModule(
        network, Loss(**options["loss"]), OptimizerConfig(**options["optimizer"]), data.validation, real=real
    )
    settings["max_steps"] = settings["max_steps"] or (-1 if settings["max_time"] else 2000)
    trainer = Trainer(
        **settings,
        max_epochs=-1,
        logger=TensorBoardLogger(output, name="", version="", default_hp_metric=False),
        callbacks=[Checkpoints(output)],
        plugins=[SafeCheckpointIO()],
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
        log_every_n_steps=10,
    )
    trainer.fit(module, data, ckpt_path=output / "last.ckpt" if options["resume"] else None)
    return 0


def _data(options: dict[str, Any], output: Path, steps: int) -> ScanData:
    data, base = options["data"], AcquisitionConfig.from_options(options)
    variants = [replace(base, mask=None, mask_file=file) for file in data["mask_files"]]
    if base.mask:
        variants += [replace(base, mask=replace(base.mask, kind=kind)) for kind in data["mask_kinds"]]
    variants = variants or [base]
    if not (variants[0].mask or variants[0].mask_file):
        raise InputError("training needs a mask: give mask=KIND or mask_file=FILE")
    root = Path(data["root"] or output / "data")
    if data["root"] is None:
        write_data_set(root)
    read = ReadOptions(**options["read"])
    training, validation = (open_volumes(split_folder(root, split), variants, read) for split in ("train", "val"))
    changes = AugmentConfig(**options["augment"])
    return ScanData(
        TrainingSet(training, changes, data["crops"], data["cache_mib"], real=options["real"]),
        ValidationSet(validation, data["val_slices"], data["cache_mib"]),
        batch_size=data["batch_size"],
        workers=data["workers"],
        steps=steps,
        seed=options["seed"],
    )
