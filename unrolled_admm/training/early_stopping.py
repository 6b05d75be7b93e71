"""Lightning's early stopping, for a run that may be resumed."""

from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping


class Patience(EarlyStopping):
    """Ends the run after `patience` validations that gain no more than `min_delta` dB. A resumed run stays ended."""

    def __init__(self, monitor: str, patience: int, min_delta: float) -> None:
        super().__init__(monitor, min_delta, patience, mode="max", check_finite=False, check_on_train_epoch_end=False)

    @property
    def has_run_out(self) -> bool:
        return self.wait_count >= self.patience

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        trainer.should_stop = trainer.should_stop or self.has_run_out

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({**state_dict, "patience": self.patience})  # more patience lets the run go on
