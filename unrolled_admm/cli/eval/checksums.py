"""Checksums of what a result was made from, by which a resumed run knows that it still holds."""

import zlib
from collections.abc import Iterable
from pathlib import Path

import torch

from unrolled_admm.io.failures import reading


def files_checksum(paths: Iterable[Path]) -> str:
    """By contents and not by date, because a cluster job often copies its data afresh."""
    total = 0
    for path in paths:
        with reading(path), path.open("rb") as file:
            while block := file.read(2**20):
                total = zlib.crc32(block, total)
    return f"{total:08x}"


def weights_checksum(model: torch.nn.Module) -> str:
    """Of every tensor that a checkpoint would hold."""
    total = 0
    for value in model.state_dict().values():
        if isinstance(value, torch.Tensor):
            # As bytes, because NumPy lacks some of PyTorch's types.
            stored = value.cpu().resolve_conj().contiguous().flatten().view(torch.uint8)
            total = zlib.crc32(stored.numpy().tobytes(), total)
    return f"{total:08x}"
