"""What the terminal shows while a network trains: where it starts, one bar, and a line for each validation."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities import move_data_to_device
from rich.progress import Progress as Bar

from unrolled_admm.report.terminal import say
from unrolled_admm.training.validation import Scores

_START_SECONDS = 10


class Progress(Callback):
    """Lightning's own bar counts epochs, and a run here is measured in steps or time.

    Args:
        signal: Returns the number of a signal that asks this process to stop, or 0.
        bar: Whether to draw the bar.
    """

    def __init__(self, signal: Callable[[], int], *, bar: bool) -> None:
        self.signal, self.shows_bar = signal, bar
        self._losses: list[torch.Tensor] = []

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        """Score the network of a new run, on as many validation slices as a few seconds allow."""
        if trainer.ckpt_path or trainer.fast_dev_run or not (trainer.limit_val_batches and trainer.is_global_zero):
            return
        slices, scores = trainer.datamodule.validation, Scores(real=module.real, self_supervised=module.self_supervised)
        deadline = time.monotonic() + _START_SECONDS
        for position in np.random.default_rng(0).permutation(len(slices)):
            scores.add(module.network, move_data_to_device(slices[position], module.device))
            if self.signal() or time.monotonic() > deadline:
                break
        done = len(scores.rows["val"])
        say(f"start: {_scores(scores.means())}" + f", on {done} of {len(slices)} slices" * (done < len(slices)))

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._bar = Bar(transient=True, disable=not (trainer.is_global_zero and self.shows_bar), refresh_per_second=2)
        self._task = self._bar.add_task("Training", total=1)
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)
        self._bar.update(self._task, completed=module.progress, description=f"Step {trainer.global_step}")

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero and self._losses:
            loss = f"loss {float(torch.stack(self._losses).mean()):.4g}"
            say(f"step {trainer.global_step}: " + "; ".join(filter(None, [_scores(trainer.callback_metrics), loss])))
        self._losses.clear()

    def teardown(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.stop()

    on_exception = teardown


def _scores(logged: Mapping[str, Any]) -> str:
    def of(name: str) -> str:
        forms = {"psnr": "{:.2f} dB", "ssim": "SSIM {:.4f}", "held_out": "{:.2f} dB on held-out samples"}
        return ", ".join(
            form.format(logged[f"{name}/{key}"]) for key, form in forms.items() if f"{name}/{key}" in logged
        )

    return f"{of('val')} (classical: {of('classical')})" if of("val") else ""
