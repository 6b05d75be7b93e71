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


def weights_checksum(network: torch.nn.Module) -> str:
    """Of every tensor that a checkpoint would hold."""
    total = 0
    for value in network.state_dict().values():
        total = zlib.crc32(value.cpu().numpy().tobytes(), total)
    return f"{total:08x}"
