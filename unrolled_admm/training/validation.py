"""Scores of a network and of the classical solver on validation slices, by the rules of eval.py."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor, nn

from unrolled_admm.data.datasets import ValidationSlice
from unrolled_admm.data.reference import scored_statistics
from unrolled_admm.models.interface import axes_of, evaluating
from unrolled_admm.models.loading import load_model
from unrolled_admm.models.self_supervision import HeldOutSplit
from unrolled_admm.mri.cropping import Crop
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.sampling.held_out import held_out
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.mri.volumes import arranged
from unrolled_admm.operators.arithmetic import energy, full_precision
from unrolled_admm.reconstruction.batch import Options
from unrolled_admm.reconstruction.scheduler import solve_all
from unrolled_admm.reconstruction.source import from_arrays
from unrolled_admm.report.metrics import mean_metrics, volume_metrics

LOGGED_METRICS = ("psnr", "ssim", "nmse")
_HELD_OUT_SHARE = 0.2  # not a key of the loss, so that runs with different losses can be compared

#: For each slice, by its volume and its place in it: its rows under "image" and under "held_out".
Rows = dict[tuple[int, int], dict[str, Tensor]]


class Scores:
    """One validation's rows for "val", the network, and for "classical", whose rows are kept for the next one."""

    def __init__(self, *, real: bool, self_supervised: bool) -> None:
        self.real, self.self_supervised = real, self_supervised
        self.rows: dict[str, Rows] = {"val": {}, "classical": {}}

    def restart(self) -> None:
        self.rows["val"] = {}

    def add(self, network: nn.Module, item: ValidationSlice, *, repeats: bool = True) -> None:
        """Score a slice. It `repeats` if the same volume and index always give the same data."""
        place = item.volume, item.position
        with full_precision(item.scan.kspace), torch.no_grad(), evaluating(network):
            self.rows["val"][place] = self._rows(network, item)
            if not (repeats and place in self.rows["classical"]):
                self.rows["classical"][place] = self._rows(load_model("classical"), item)

    def means(self, ranks: int = 1) -> dict[str, float]:
        """The metrics by their names in the log, over the slices of all ranks. A slice that is repeated counts once."""
        shares: list[dict[str, Rows]] = [self.rows] * ranks
        if ranks > 1:
            torch.distributed.all_gather_object(shares, self.rows)
        means: dict[str, float] = {}
        for name in self.rows:
            rows = {place: share[name][place] for share in shares for place in share["val"]}
            if volumes := _by_volume(rows, "image"):
                metrics = mean_metrics(map(volume_metrics, volumes))
                means |= {f"{name}/{metric}": metrics[metric] for metric in LOGGED_METRICS}
            if volumes := _by_volume(rows, "held_out"):
                sums = (volume.sum(0).tolist() for volume in volumes)
                decibels = [10 * math.log10(size / error) for error, size in sums if error and size]
                means[f"{name}/held_out"] = sum(decibels) / len(decibels) if decibels else math.nan
        return means

    def _rows(self, network: nn.Module, item: ValidationSlice) -> dict[str, Tensor]:
        rows, scan = {}, item.scan
        if item.target is not None:
            crop = Crop.to_target(item.target, scan.geometry.planes, scan.geometry.depth)
            image = reconstructed(network, scan, crop, real=self.real)
            rows["image"] = scored_statistics(image, item.target, item.peak, item.window)
        if self.self_supervised:
            scale = largest_part(scan.kspace[None])
            scan, _ = arranged(scan._replace(kspace=divided(scan.kspace, scale)), axes_of(network))
            hidden = held_out(scan, _HELD_OUT_SHARE, np.random.default_rng([item.volume, item.position]))
            split = HeldOutSplit(network, scan, hidden, real=self.real)
            sums = torch.stack([split.error().sum(), energy(split.unseen.pack(scan.kspace)).sum()])
            rows["held_out"] = sums.cpu().double()[None] * float(scale) ** 2
        return rows


def reconstructed(network: nn.Module, scan: Arrays, crop: Crop | None, *, real: bool) -> Tensor:
    """The planes that eval.py would give."""
    with full_precision(scan.kspace):
        return solve_all(from_arrays(scan, crop=crop), network, Options(real=real)).image


def _by_volume(rows: Rows, kind: str) -> list[Tensor]:
    volumes = defaultdict(list)
    for (volume, _), found in sorted(rows.items()):
        if kind in found:
            volumes[volume].append(found[kind])
    return [torch.cat(each) for each in volumes.values()]
