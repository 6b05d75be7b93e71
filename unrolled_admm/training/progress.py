"""What the terminal shows while a network trains: one bar for the whole run, and a line for each validation."""

from typing import Any

from pytorch_lightning import Callback, Trainer
from rich.progress import Progress as Bar

from unrolled_admm.report.terminal import say


class Progress(Callback):
    """Lightning's own bar counts epochs, and a run here is measured in steps or time."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._bar = Bar(transient=True, disable=not trainer.is_global_zero, refresh_per_second=2)
        self._task = self._bar.add_task("Training", total=1)
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._bar.update(self._task, completed=module.progress, description=f"Step {trainer.global_step}")

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            logged = trainer.callback_metrics
            ours, baseline = (
                f"{logged[f'{name}/psnr']:.2f} dB, SSIM {logged[f'{name}/ssim']:.4f}" for name in ("val", "classical")
            )
            say(f"step {trainer.global_step}: {ours} (classical: {baseline})")

    def teardown(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.stop()

    on_exception = teardown
