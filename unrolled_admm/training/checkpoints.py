"""When checkpoints are written, and how Lightning reads and writes them."""

import math
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.io import CheckpointIO

from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import read_checkpoint, save_network, write_checkpoint
from unrolled_admm.models.exported import export_parameters


class SafeCheckpointIO(CheckpointIO):
    """Atomic writes, and reads that run no code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Checkpoints(Callback):
    """After each validation: last.ckpt to resume from, and best.ckpt and best.yaml if the PSNR is the highest yet."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.best = folder, -math.inf

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # which, unlike reaching max_steps, makes Lightning validate once more

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise InputError("the weights are no longer finite; the checkpoints written so far are whole")
        psnr = float(trainer.callback_metrics.get("val/psnr", math.nan))
        if psnr > self.best or self.best == -math.inf:
            self.best = max(self.best, psnr)
            if trainer.is_global_zero:
                save_network(module.network, self.folder / "best.ckpt")
                if not module.network.regularizer:
                    export_parameters(module.network, self.folder / "best.yaml")
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]
