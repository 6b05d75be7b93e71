"""Checksums of what a result was made from, by which a resumed run knows that it still holds."""

import zlib
from collections.abc import Iterable
from pathlib import Path

import torch
from torch.nn.parameter import is_lazy

from unrolled_admm.io.failures import reading
from unrolled_admm.plugins import is_storable


def files_checksum(paths: Iterable[Path]) -> str:
    """By contents and not by date, because a cluster job often copies its data afresh."""
    total = 0
    for path in paths:
        with reading(path), path.open("rb") as file:
            while block := file.read(2**20):
                total = zlib.crc32(block, total)
    return f"{total:08x}"


def weights_checksum(model: torch.nn.Module) -> str:
    """Of all that a checkpoint would hold."""
    total = 0
    for value in model.state_dict().values():
        if is_storable(value):  # a module's extra state
            total = zlib.crc32(ascii(value).encode(), total)
        elif isinstance(value, torch.Tensor) and not is_lazy(value):
            # As bytes, because NumPy lacks some of PyTorch's types.
            stored = value.cpu().resolve_conj().contiguous().flatten().view(torch.uint8)
            total = zlib.crc32(stored.numpy().tobytes(), total)
    return f"{total:08x}"
