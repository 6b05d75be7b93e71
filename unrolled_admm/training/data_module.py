"""The data module: which samples each rank gets, and in what order."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Sampler

from unrolled_admm.data.datasets import TrainingSet, ValidationSet, group_by_shape


class Stream(Sampler[tuple[int, ...]]):
    """An endless sequence of shuffled epochs, dealt out to the ranks.

    Its place follows from the trainer's step count alone, so a resumed run sees what an unbroken one would have.
    One pass over it, an epoch to Lightning, lasts from one validation to the next.
    """

    def __init__(self, trainer: Trainer, size: int, batch_size: int, steps: int, seed: int) -> None:
        self.trainer, self.size, self.steps, self.seed = trainer, size, steps, seed
        self.per_step = batch_size * trainer.accumulate_grad_batches

    def __len__(self) -> int:
        return self.steps * self.per_step

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        first, rank = self.trainer.global_step * self.per_step, self.trainer.global_rank
        shuffled, order = -1, np.empty(0, int)
        for turn in range(first, first + len(self)):
            epoch, place = divmod(turn * self.trainer.world_size + rank, self.size)
            if epoch != shuffled:
                shuffled, order = epoch, np.random.default_rng([self.seed, epoch]).permutation(self.size)
            yield int(order[place]), epoch, rank, self.seed


class ScanData(LightningDataModule):
    """Training batches are lists of `Sample`; validation batches are single slices."""

    def __init__(
        self,
        training: TrainingSet,
        validation: ValidationSet,
        *,
        batch_size: int,
        workers: int,
        steps: int,
        seed: int,
        on_worker_start: Callable[[int], None] | None = None,
    ) -> None:
        super().__init__()
        self.training, self.validation = training, validation
        self.batch_size, self.steps, self.seed = batch_size, steps, seed
        self.loading: dict[str, Any] = {
            "num_workers": workers,
            "persistent_workers": workers > 0,
            "worker_init_fn": on_worker_start,
        }

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        stream = Stream(self.trainer, len(self.training), self.batch_size, self.steps, self.seed)
        return DataLoader(self.training, self.batch_size, sampler=stream, collate_fn=group_by_shape, **self.loading)

    def val_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size, ranks = len(self.validation), self.trainer.world_size
        # Every rank gets as many slices as the others. The few that are repeated count once.
        share = [(self.trainer.global_rank + turn * ranks) % size for turn in range(math.ceil(size / ranks))]
        return DataLoader(self.validation, None, sampler=share, **self.loading)
