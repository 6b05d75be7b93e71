"""Train the network behind `error_map=true`, on the samples of the recipes of `pretrained`.

Each sample is reconstructed by `classical` or by a learned model. The network learns the expected squared error of the
magnitudes from the signs that need no reference. --slices is the output of benchmarks.pretrained_data.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from torch import Tensor, nn
from torch.nn.functional import softplus

from benchmarks.common import make_parser
from unrolled_admm import DataModule, conf, load_model
from unrolled_admm.models.checkpoint import write_checkpoint
from unrolled_admm.models.error_network import ErrorNetwork, on_coarse_grid
from unrolled_admm.mri.geometry import Arrays
from unrolled_admm.mri.scale import divided
from unrolled_admm.operators.phase_split import blurred
from unrolled_admm.reconstruction.error_signs import error_signs
from unrolled_admm.reconstruction.further_results import further_results, solved
from unrolled_admm.training.soap import Soap


class Source(NamedTuple):
    """So many samples of a recipe with these changes, and the models that reconstruct them in turn."""

    count: int
    recipe: str
    changes: dict[str, dict[str, Any]]
    models: tuple[str, ...]


#: Whole objects with few coils or fold-over under line masks, where the learned models draw false lines.
_MUCH_ALIASING = {
    "mask": {"acceleration": [2, 4, 4, 5, 6, 6], "centre_fraction": [0.16, 0.13, 0.18, 0.16, 0.12, 0.15]},
    "data": {
        "crops": [[128, 96], [96, 128], [144, 112], [160, 96], [128, 128]],
        "max_pixels": 16384,
        "mask_kinds": ["equispaced", "equispaced", "equispaced", "random"],
    },
    "augment": {
        "whole": 0.8,
        "rim": 0.7,
        "coils": 1.0,
        "few_coils": 0.45,
        "shading": 0.4,
        "distant_coils": 0.5,
        "estimated_maps": 1.0,
        "fold_over": 0.45,
        "no_centre": 0.0,
        "trajectory": 0.0,
    },
}
_SLICE_MODELS = ("classical", "pretrained", "pretrained_v2", "classical", "pretrained")
SOURCES = (
    Source(340, "pretrained_v3", {"augment": {"distant_coils": 0.5}}, _SLICE_MODELS),
    Source(260, "pretrained_v3", _MUCH_ALIASING, _SLICE_MODELS),
    Source(100, "pretrained_v3", {"augment": {"trajectory": 1.0, "coils": 0.5}}, ("classical", "pretrained")),
    Source(120, "pretrained_v3_series", {"augment": {"interpolated": 0.4}}, ("classical", "pretrained_series")),
)
_PLANES = 3  # of a series
_BATCH = 4
_EXACT = 1e-7  # a squared error that counts as none
_AIR = 0.05  # the weight of a pixel outside the object
_WORST = 0.03  # the share of the object that must stand out
_RIVALS = 256  # the pixels with which that is compared


class Example(NamedTuple):
    """The network's inputs for one plane, and on its grid the local squared error and the object's pixels."""

    maps: Tensor
    facts: Tensor
    squares: Tensor
    inside: Tensor

    def flipped(self, axes: list[int]) -> "Example":
        return Example(self.maps.flip(axes), self.facts, self.squares.flip(axes), self.inside.flip(axes))


def samples(slices: Path, most: int | None = None) -> Iterator[tuple[Arrays, Tensor, nn.Module]]:
    """Generated scans with their references and their models, and at `most` so many from each source."""
    for seed, source in enumerate(SOURCES):
        recipe = yaml.safe_load((Path(conf.__file__).parent / "recipe" / f"{source.recipe}.yaml").read_text())
        mask, data, augment = (recipe[key] | source.changes.get(key, {}) for key in ("mask", "data", "augment"))
        training = DataModule(slices, {"kind": "radial", **mask}, augment=augment, **data).training
        models = [load_model(name) for name in source.models]
        indices = np.random.default_rng(seed).integers(len(training), size=source.count)
        for number, index in enumerate(indices[:most].tolist()):
            scan, target, _ = training[index, 1000 * seed + number, 1]
            yield scan, target, models[number % len(models)]


def examples_of(scan: Arrays, target: Tensor, model: nn.Module) -> list[Example]:
    """One for a slice, and a few for a series."""
    found = solved(scan, model, real=False)
    maps, facts, scale = error_signs(scan, found, further_results(scan, found, model, None), model)
    errors = divided(found.image.abs() - target, scale)
    squares = on_coarse_grid(blurred(errors.square(), 1.5)).relu() + _EXACT
    white = target.flatten(1).quantile(0.99, dim=1)
    inside = on_coarse_grid(divided(blurred(target, 2.0), white) > 0.1)
    planes = np.linspace(0, len(maps) - 1, min(len(maps), _PLANES)).round().astype(int)
    return [Example(maps[at].clone(), facts[at], squares[at], inside[at]) for at in planes]


def loss_of(network: ErrorNetwork, example: Example) -> Tensor:
    """How far the estimate misses the level of the error, its spread over the plane, and its worst places."""
    maps, facts, squares, inside = example
    logs = 2 * network(maps[None], facts[None])[0]  # of the squared error
    weights = torch.where(inside, 1.0, _AIR)
    weights = weights / weights.sum()

    true_mean = (weights * squares).sum()
    log_mean = (weights * logs.exp()).sum().log()
    level = (log_mean - true_mean.log()).square()
    spread = -(weights * squares / true_mean * (logs - log_mean)).sum()  # a cross-entropy

    estimates = logs[inside]
    worst = estimates[squares[inside].topk(math.ceil(_WORST * len(estimates))).indices]
    rivals = estimates[torch.randint(len(estimates), (_RIVALS,))]
    ranking = softplus(2 * (rivals - worst[:, None])).mean()  # a smooth form of 1 − AUC
    return 0.25 * level + spread + 2 * ranking


def trained(data: list[Example], steps: int) -> ErrorNetwork:
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    network = ErrorNetwork()
    matrices = [each for each in network.parameters() if each.ndim > 1]
    biases = [each for each in network.parameters() if each.ndim == 1]
    optimiser = Soap([{"params": biases}, {"params": matrices, "rotate": True, "weight_decay": 0.05}])
    for step in range(steps):
        for group in optimiser.param_groups:
            group["lr"] = 0.006 * min((step + 1) / 30, 1, 1.5 * (1 - step / steps))
        optimiser.zero_grad()
        for at in rng.integers(len(data), size=_BATCH):
            axes = [axis for axis in (-2, -1) if rng.random() < 0.5]
            (loss_of(network, data[at].flipped(axes)) / _BATCH).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return network


def main() -> None:
    parser = make_parser(__doc__, data=False, threads=False)
    parser.add_argument("--slices", type=Path, required=True)
    parser.add_argument("--output", type=Path, required=True, help="the checkpoint to write")
    options = parser.parse_args()
    most, steps = (2, 2) if options.quick else (None, 1200)
    with torch.no_grad():
        data = [example for sample in samples(options.slices, most) for example in examples_of(*sample)]
    network = trained(data, steps)
    write_checkpoint({"state_dict": dict(network.state_dict())}, options.output)


if __name__ == "__main__":
    main()
