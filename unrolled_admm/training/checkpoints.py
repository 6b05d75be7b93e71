"""When checkpoints are written, and how Lightning reads and writes them."""

import math
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.io import CheckpointIO

from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import read_checkpoint, save_network, weights_in, write_checkpoint
from unrolled_admm.models.exported import export_parameters, has_only_scalars
from unrolled_admm.models.parameters import is_finite


class SafeCheckpointIO(CheckpointIO):
    """Atomic writes, and reads that run no code. A dict as `storage_options` gets a copy in place of the file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if storage_options is None:
            write_checkpoint(checkpoint, path)
        else:
            storage_options.update(deepcopy(checkpoint))

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Interrupted(BaseException):
    """Training has stopped on the signal `number`. last.ckpt holds `step`, or nothing if that is 0."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(number, step)
        self.number, self.step = number, step


class Checkpoints(Callback):
    """After each validation: last.ckpt to resume from, and best.ckpt and best.yaml if the score is the highest yet.

    After a signal it writes last.ckpt at the end of the step, and raises Interrupted. A validation can take longer
    than a scheduler waits, and Lightning does not resume one. So a signal during it stores the state from before
    its last step, and the resumed run repeats that step and validates. A Timer must come before this callback.

    Args:
        signal: Returns the number of a signal that asks this process to stop, or 0.
        owner: Stored in last.ckpt, for a requeued job to know its own.
        origin: Stored in last.ckpt: the words with which the command named its model.
    """

    def __init__(
        self, folder: Path, signal: Callable[[], int] = lambda: 0, owner: str | None = None, origin: str | None = None
    ) -> None:
        self.folder, self.signal, self.owner = folder, signal, owner
        self.origin = origin
        self.best, self.monitor = -math.inf, "val/psnr"
        self.best_step: int | None = None
        self._validated = True  # false while a state between two validations is stored
        self._saved_step = 0
        self._held: tuple[int, dict[str, Any]] | None = None

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self.monitor = module.monitor
        if self._saved_step == self.best_step and not _holds(self.folder / "best.ckpt", module):
            self._write_best(trainer, module)  # the run was killed just after last.ckpt

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        batches, step = trainer.accumulate_grad_batches, trainer.global_step
        if (batch_idx + 1) % batches:
            return
        before_validation = (trainer.num_training_batches - batch_idx - 1) // batches
        if trainer.max_steps > 0:
            before_validation = min(before_validation, trainer.max_steps - step)
        if 0 < trainer.max_steps <= step:
            trainer.should_stop = True  # which, unlike reaching max_steps, makes Lightning validate once more
        if before_validation > 0:
            number = self._agreed_signal(trainer)
            if number or before_validation == 1 or trainer.should_stop:
                self._hold(trainer, module)
            self._stop_on(number, trainer)

    def on_validation_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._stop_on(self._agreed_signal(trainer), trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        _require_finite(module)
        score = float(trainer.callback_metrics.get(self.monitor, math.nan))
        if score > self.best or self.best == -math.inf:
            self.best, self.best_step = max(self.best, score), trainer.global_step
        self._validated, self._held = True, None
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        self._saved_step = trainer.global_step
        if self.best_step == trainer.global_step:
            self._write_best(trainer, module)
        self._stop_on(self._agreed_signal(trainer), trainer)

    def state_dict(self) -> dict[str, Any]:
        best = {"best": self.best, "best_step": self.best_step, "monitor": self.monitor}
        return {**best, "validated": self._validated, "owner": self.owner, "origin": self.origin}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.best_step = state_dict["best"], state_dict.get("best_step")

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self._saved_step = checkpoint["global_step"]
        if not stored_state(checkpoint).get("validated", True):
            # Even if its time is up, the run must end with a validation.
            trainer.fit_loop.epoch_loop.min_steps = max(trainer.min_steps or 0, self._saved_step + 1)

    def _agreed_signal(self, trainer: Trainer) -> int:
        """All ranks must stop at the same point, whichever of them got the signal."""
        if trainer.world_size == 1:
            return self.signal()
        number = torch.tensor(self.signal(), device=trainer.strategy.root_device)
        return int(trainer.strategy.reduce(number, reduce_op="max"))

    def _hold(self, trainer: Trainer, module: Any) -> None:
        _require_finite(module)
        self._validated, self._held = False, (trainer.global_step, {})
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False, storage_options=self._held[1])

    def _stop_on(self, number: int, trainer: Trainer) -> None:
        if not number:
            return
        if self._held:
            self._saved_step, contents = self._held
            if trainer.is_global_zero:
                write_checkpoint(contents, self.folder / "last.ckpt")
            trainer.strategy.barrier()  # a launcher may kill all ranks once one has ended
        raise Interrupted(number, self._saved_step)

    def _write_best(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            if has_only_scalars(module.network):
                export_parameters(module.network, self.folder / "best.yaml")
            save_network(module.network, self.folder / "best.ckpt")


def stored_state(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What `Checkpoints` stored in a checkpoint."""
    return checkpoint.get("callbacks", {}).get(Checkpoints.__name__, {})


def _holds(path: Path, module: Any) -> bool:
    try:
        stored = weights_in(read_checkpoint(path))
    except InputError:
        return False
    weights = module.network.state_dict()
    tensors = {name: value for name, value in weights.items() if isinstance(value, torch.Tensor)}
    return stored.keys() == weights.keys() and all(value.cpu().equal(stored[name]) for name, value in tensors.items())


def _require_finite(module: Any) -> None:
    if not is_finite(module):
        raise InputError("the weights are no longer finite; the checkpoints written so far are whole")
