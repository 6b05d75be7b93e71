"""A network's scalars as a table, with a column for each name and a row for each layer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unrolled_admm.errors import InputError
from unrolled_admm.models.config import ModelConfig
from unrolled_admm.options import refuse_unknown
from unrolled_admm.solver.scalars import Scalar


class ScalarTable:
    """The `scalars` of each of the `holders`, which are in the order of the layers."""

    def __init__(self, holders: Iterable[Any]) -> None:
        self.columns: dict[str, list[Scalar]] = {}
        for holder in holders:
            for name, scalar in holder.scalars.items():
                self.columns.setdefault(name, []).append(scalar)

    @torch.no_grad()
    def read(self) -> dict[str, Tensor]:
        """The values, on the CPU and in double precision."""
        like = torch.empty(0, dtype=torch.float64)
        return {
            name: torch.stack([torch.as_tensor(scalar(like), dtype=like.dtype) for scalar in column])
            for name, column in self.columns.items()
        }

    def write(self, name: str, rows: Any, config: ModelConfig) -> ModelConfig:
        """Set one column, and return the new config: a fixed value lives there, and not in the state dict."""
        refuse_unknown([name], self.columns, what="scalar")
        column, rows = self.columns[name], rows.tolist() if isinstance(rows, Tensor) else rows
        if not isinstance(rows, list | tuple) or len(rows) != len(column):
            raise InputError(f"{name} needs a list with one entry for each of the {len(column)} layers")
        if config.learn[name] != "per_layer" and any(row != rows[0] for row in rows):
            raise InputError(f"{name} differs between layers, which needs learn.{name}=per_layer")
        for scalar, row in zip(column, rows, strict=True):
            scalar.restart(row)
        if config.learn[name] != "fixed":
            return config
        start: Any = column[0].start
        changes: Any = {"lam_lowpass": start[0], "lam": start[1:]} if name == "lam" else {name: start}
        return replace(config, **changes)
