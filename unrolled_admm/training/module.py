"""The LightningModule: one training step, and validation that equals eval.py's."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import Timer
from torch import Tensor

from unrolled_admm.data.acquisition import Batch
from unrolled_admm.data.datasets import Sample, ValidationSet
from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import HEADER_KEY, header
from unrolled_admm.models.network import Network
from unrolled_admm.reconstruction import reconstruct
from unrolled_admm.report.metrics import mean_metrics, volume_metrics
from unrolled_admm.training.config import OptimizerConfig
from unrolled_admm.training.losses import Loss
from unrolled_admm.training.soap import Soap

LOGGED_METRICS = ("psnr", "ssim", "nmse")
_DECAY_SHARE = 0.6  # the learning rate falls linearly to zero over this last share of the run
_Rows = dict[tuple[int, int], Tensor]


class TrainingModule(LightningModule):
    """Trains `network`. Logs train/loss, and val/* beside classical/* for the baseline."""

    def __init__(
        self, network: Network, loss: Loss, optimizer: OptimizerConfig, validation: ValidationSet, *, real: bool
    ) -> None:
        super().__init__()
        self.network, self.loss, self.rates, self.validation, self.real = network, loss, optimizer, validation, real
        if network.regularizer:
            network.regularizer.feedback = optimizer.feedback
        self.progress = 0.0  # the share of the run that has passed
        self._rows: dict[str, _Rows] = {"val": {}, "classical": {}}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        scalars = [*self.network.layers.parameters(), *self.network.schedule.parameters()]
        groups: list[dict[str, Any]] = [{"params": scalars}]
        if regularizer := self.network.regularizer:
            matrices = regularizer.matrices()
            others = [value for value in regularizer.parameters() if all(value is not other for other in matrices)]
            groups += [
                {"params": others},
                {"params": matrices, "rotate": True, "weight_decay": self.rates.weight_decay},
            ]
        return Soap(groups)

    def on_train_batch_start(self, batch: list[Sample], batch_idx: int) -> None:
        trainer = self.trainer
        self.progress = trainer.global_step / trainer.max_steps if trainer.max_steps > 0 else 0.0
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = timer.time_elapsed()
                # Clocks differ between ranks, and their learning rates must not.
                self.progress = trainer.strategy.broadcast(max(self.progress, spent / (spent + left)))
        factor = min(1, (trainer.global_step + 1) / (self.rates.warmup_steps + 1))
        factor *= min(1, max(0, 1 - self.progress) / _DECAY_SHARE)
        for index, group in enumerate(trainer.optimizers[0].param_groups):
            group["lr"] = factor * (self.rates.lr if index else self.rates.scalar_lr)

    def training_step(self, batch: list[Sample], batch_idx: int) -> Tensor:
        tail, losses = 0, []
        if self.loss.settled and self.progress >= self.loss.tail_from:
            rng = np.random.default_rng(self.global_step)
            tail = int(rng.integers(self.loss.tail[0], self.loss.tail[1] + 1))
            tail *= bool(rng.random() < self.loss.tail_share)
        for sample in batch:
            measurement = self.network.measure(sample.kspace, sample.mask, sample.maps, self.real)
            image, settled = self.network.unroll(measurement, tail)
            loss = self.loss(image, sample, measurement.scale)
            if settled is not None:
                after = self.loss(settled, sample, measurement.scale)
                loss = torch.lerp(loss, after, 1 - 1 / (1 + self.loss.settled))
            losses.append(loss)
        loss = torch.cat(losses).mean()
        self._require_finite("loss", loss)
        self.log("train/loss", loss, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.trainer.precision != "16-mixed":  # there the scaler provokes overflows, and skips those steps
            gradients = [value.grad.flatten() for value in self.parameters() if value.grad is not None]
            self._require_finite("gradient", torch.cat(gradients))

    def _require_finite(self, what: str, values: Tensor) -> None:
        if not values.isfinite().all():
            raise InputError(
                f"the {what} is not finite at step {self.global_step}; the checkpoints written so far are whole. "
                "Lower optimizer.lr and optimizer.scalar_lr, or keep model.bounded=true"
            )

    def on_validation_epoch_start(self) -> None:
        self._rows["val"] = {}

    def validation_step(self, batch: tuple[int, int, Batch], batch_idx: int) -> None:
        volume, index, (kspace, mask, maps, target) = batch
        assert target is not None
        models: dict[str, str | Network] = {"val": self.network, "classical": "classical"}
        for name, model in models.items():
            if (volume, index) not in self._rows[name]:
                with torch.autocast(self.device.type, enabled=False):
                    image = reconstruct(kspace, mask, maps=maps, model=model, real=self.real).image
                self._rows[name][volume, index] = self.validation.acquisition(volume).reference.statistics(
                    image, target
                )

    def on_validation_epoch_end(self) -> None:
        shares: list[Any] = [self._rows] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._rows)
        for name in self._rows:
            rows = {place: row for share in shares for place, row in share[name].items()}
            volumes: dict[int, list[Tensor]] = {}
            for place in sorted(rows):
                volumes.setdefault(place[0], []).append(rows[place])
            means = mean_metrics(volume_metrics(torch.cat(volume)) for volume in volumes.values())
            for metric in LOGGED_METRICS:
                self.log(f"{name}/{metric}", means[metric], sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = header(self.network)
