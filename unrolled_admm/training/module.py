"""The LightningModule: one training step, and validation that equals eval.py's."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn

from unrolled_admm.data.datasets import Sample, ValidationSlice
from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import HEADER_KEY
from unrolled_admm.models.description import header
from unrolled_admm.models.hybrid import HybridNetwork
from unrolled_admm.models.interface import (
    axes_of,
    evaluating,
    images_of,
    is_transparent,
    measure_for,
    outputs_of,
    takes_arrays,
    takes_measurement,
)
from unrolled_admm.models.parameters import lazy_names
from unrolled_admm.models.self_supervision import HeldOutSplit
from unrolled_admm.models.weight_models import WeightModel
from unrolled_admm.mri.cropping import Crop
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.held_out import held_out
from unrolled_admm.mri.volumes import arranged
from unrolled_admm.options import check_flag, from_keys
from unrolled_admm.training.batches import as_samples
from unrolled_admm.training.config import OptimizerConfig, is_self_supervised
from unrolled_admm.training.data_module import DataModule
from unrolled_admm.training.losses import Loss
from unrolled_admm.training.optimizer import make_optimizer
from unrolled_admm.training.soap import Soap
from unrolled_admm.training.validation import Scores, reconstructed

_DECAY_SHARE = 0.6  # the learning rate falls linearly to zero over this last share of the run


class TrainingModule(LightningModule):
    """Trains `network`, which may be any model. It logs train/*, and val/* beside classical/* for the baseline.

    Args:
        loss: The `loss.*` keys of train.py.
        optimizer: Its `optimizer.*` keys.
        objective: "supervised", or "self_supervised" for scans without a reference.
        real: Train for real images.

    Attributes:
        monitor: The logged metric that chooses the best model. Higher is better.
        progress: The share of the run that has passed.
    """

    def __init__(
        self,
        network: nn.Module,
        *,
        loss: Mapping[str, Any] | None = None,
        optimizer: Mapping[str, Any] | None = None,
        objective: str = "supervised",
        real: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise InputError(f"TrainingModule takes a Network or another nn.Module, not a {type(network).__name__}")
        if next(network.parameters(), None) is None:
            raise InputError("this model has nothing to learn: use model=learned_scalars or model=learned_regularizer")
        check_flag("real", real)
        self.network, self.real, self.self_supervised = network, real, is_self_supervised(objective)
        name = type(network).__name__
        if self.self_supervised and takes_arrays(network):
            raise InputError(f"{name} has its own forward for k-space, which self-supervision cannot use")
        self.loss = Loss.from_keys(loss or {}, self_supervised=self.self_supervised)
        if self.loss.settled and takes_measurement(network):
            raise InputError(f"loss.settled needs further iterations, and {name} has its own forward")
        self.rates = from_keys(OptimizerConfig, optimizer or {}, "optimizer.")
        for module in network.modules():
            if isinstance(module, WeightModel):
                module.feedback = self.rates.feedback
        self._seed = torch.initial_seed()
        self.monitor = "val/held_out" if self.self_supervised else "val/psnr"
        self.scores, self.progress = Scores(real=real, self_supervised=self.self_supervised), 0.0

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, DataModule) and (data.self_supervised, data.real) != (self.self_supervised, self.real):
            raise InputError("give the same objective and real to the TrainingModule and to the DataModule")
        self.scores.rows["classical"].clear()  # the data may be others than last time
        if stage == "fit":
            if not any(value.requires_grad for value in self.parameters()):
                raise InputError("this model has nothing to learn: all of its parameters are frozen")
            self.shape_lazy_modules(data)

    def shape_lazy_modules(self, data: LightningDataModule | None) -> None:
        """They take their shapes from the first batch, and the optimiser and DDP need those."""
        if data is not None and lazy_names(self.network):
            batch = move_data_to_device(next(iter(data.train_dataloader())), self.device)
            scan = as_samples(batch, needs_target=False)[0].scan
            with torch.no_grad(), evaluating(self.network):
                outputs_of(self.network, scan, measure_for(self.network, scan, real=self.real))
        if lazy := lazy_names(self.network):
            advice = "call apply_model once before fit" if data is None else "the first batch has not used it"
            raise InputError(f"{lazy[0]} is lazy, and has no shape yet: {advice}")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return make_optimizer(self.network, self.rates)

    def on_train_start(self) -> None:
        self._steps = self.trainer.estimated_stepping_batches

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.progress = self._progress()
        factor = min(1, (self.global_step + 1) / (self.rates.warmup_steps + 1))
        factor *= min(1, max(0, 1 - self.progress) / _DECAY_SHARE)
        optimizer = self.trainer.optimizers[0]
        for index, group in enumerate(optimizer.param_groups if isinstance(optimizer, Soap) else ()):
            group["lr"] = factor * (self.rates.lr if index else self.rates.scalar_lr)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        tail = 0
        if self.loss.settled and self.progress >= self.loss.tail_from:
            rng = np.random.default_rng(self.global_step)
            tail = int(rng.integers(self.loss.tail[0], self.loss.tail[1] + 1))
            tail *= bool(rng.random() < self.loss.tail_share)
        place = [self.global_step, batch_idx % self.trainer.accumulate_grad_batches, self.global_rank]
        rng, losses = np.random.default_rng(place), []
        with _seeded([self._seed, *place], self.device):
            for sample in as_samples(batch, needs_target=not self.self_supervised):
                loss, *settled = (
                    self._held_out_losses(sample, tail, rng) if self.self_supervised else self._losses(sample, tail)
                )
                losses.append(torch.lerp(loss, settled[0], 1 - 1 / (1 + self.loss.settled)) if settled else loss)
        loss = torch.cat(losses).mean()
        self._require_finite("loss", loss)
        self.log("train/loss", loss, batch_size=1, prog_bar=True)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.get_total_norm([value.grad for value in self.parameters() if value.grad is not None])
        if self.trainer.precision != "16-mixed":  # there the scaler provokes overflows, and skips those steps
            self._require_finite("gradient", norm)
        values = {"train/gradient_norm": norm}
        for index, group in enumerate(optimizer.param_groups):
            if group["params"]:
                is_for_scalars = index == 0 and isinstance(optimizer, Soap)
                values.setdefault("train/scalar_lr" if is_for_scalars else "train/lr", group["lr"])
        self.log_dict(values, batch_size=1)

    def on_validation_epoch_start(self) -> None:
        self.scores.restart()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if isinstance(batch, ValidationSlice):
            self.scores.add(self.network, batch)
            return
        for sample in as_samples(batch, needs_target=not self.self_supervised):
            for index in range(sample.scan.count):  # nothing tells which slices belong together
                volume = len(self.scores.rows["val"]) * self.trainer.world_size + self.global_rank
                self.scores.add(self.network, ValidationSlice.alone(sample, index, volume), repeats=False)

    def on_validation_epoch_end(self) -> None:
        for name, value in self.scores.means(self.trainer.world_size).items():
            self.log(name, value, sync_dist=True, prog_bar=name == self.monitor)

    def on_test_epoch_start(self) -> None:
        self.scores.restart()

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        for name, value in self.scores.means(self.trainer.world_size).items():
            self.log(name.replace("val/", "test/").replace("classical/", "classical_test/"), value, sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """The `image` (n, T?, D?, h, w) of n items. A `DataModule`'s slice has its `file` and `index` too."""
        if not isinstance(batch, ValidationSlice):
            (sample,) = as_samples(batch, needs_target=False)
            return {"image": self._predicted(sample.scan, None)}
        acquisition = self.trainer.datamodule.testing.acquisition(batch.volume)  # type: ignore[attr-defined]
        image = self._predicted(batch.scan, acquisition.reference.crop)
        return {"image": image, "file": str(acquisition.scan.path), "index": batch.position}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = header(self.network)

    def _predicted(self, scan: Arrays, crop: Crop | None) -> Tensor:
        planes = reconstructed(self.network, scan, crop, real=self.real)
        return planes.unflatten(0, (scan.count, scan.geometry.frames, -1)).squeeze((1, 2))

    def _losses(self, sample: Sample, tail: int) -> list[Tensor]:
        """Each slice's loss after the layers, and after the `tail` if there is one."""
        network, scan = self.network, sample.scan
        measurement = measure_for(network, scan, real=self.real)
        # All planes of a series or a volume get the same scale.
        scale = measurement.scale.reshape(scan.count, -1).amax(1)
        images = self._checked(outputs_of(network, scan, measurement, tail))
        if takes_measurement(network) or isinstance(network, HybridNetwork):
            # A user's own steps can write anything outside the coil maps, so the loss must count those pixels too.
            sample = sample._replace(scan=scan._replace(maps=None))
        return [self.loss(image, sample, scale) for image in images]

    def _held_out_losses(self, sample: Sample, tail: int, rng: np.random.Generator) -> list[Tensor]:
        scan, _ = arranged(sample.scan, axes_of(self.network))
        split = HeldOutSplit(self.network, scan, held_out(scan, self.loss.held_out, rng), real=self.real)
        count = split.unseen.counts.clamp_min(1) * split.unseen.coils
        images = self._checked(images_of(self.network, split.measurement, tail))
        return [self.loss.of_squares(split.squares(image), count) for image in images]

    def _checked(self, images: list[Tensor]) -> list[Tensor]:
        if not is_transparent(self.network):
            name = type(self.network).__name__
            self._require_finite(f"image of {name}", images[0])
            if torch.is_grad_enabled() and not images[0].requires_grad:
                raise InputError(f"the image of {name} has no gradient: compute it from the parameters, with PyTorch")
        return images

    def _progress(self) -> float:
        """By the limit that is nearest: of steps, of epochs or of time."""
        trainer = self.trainer
        if 0 < self._steps < math.inf:
            progress = trainer.global_step / self._steps
        else:  # the length of an epoch may be unknown
            progress = trainer.current_epoch / trainer.max_epochs if (trainer.max_epochs or -1) > 0 else 0.0  # type: ignore[operator]
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = timer.time_elapsed()
                # Clocks differ between ranks, and their learning rates must not.
                progress = trainer.strategy.broadcast(max(progress, spent / (spent + left)))
        return progress

    def _require_finite(self, what: str, values: Tensor) -> None:
        if not values.isfinite().all():
            advice = " and optimizer.scalar_lr, or keep model.bounded=true" if is_transparent(self.network) else ""
            raise InputError(
                f"the {what} is not finite at step {self.global_step}; the checkpoints written so far are whole. "
                f"Lower optimizer.lr{advice}"
            )


@contextmanager
def _seeded(numbers: list[int], device: torch.device) -> Iterator[None]:
    """PyTorch's random numbers in the block follow from these alone, so that a resumed run repeats its dropout."""
    with torch.random.fork_rng(devices=[] if device.type == "cpu" else [device], device_type=device.type):
        torch.manual_seed(int(np.random.default_rng(numbers).integers(2**63)))
        yield
