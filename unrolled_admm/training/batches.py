"""The batches of a user's own Dataset, as the samples that the training module works on."""

from collections.abc import Mapping
from operator import gt
from typing import Any

from torch import Tensor

from unrolled_admm.data.datasets import Sample
from unrolled_admm.errors import InputError
from unrolled_admm.mri.checks import checked_scan
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.coils.policy import with_maps
from unrolled_admm.mri.shapes import as_tensor


def as_samples(batch: Any, *, needs_target: bool) -> list[Sample]:
    """A mapping with `kspace`, and perhaps `mask`, `maps` and `target`. Other keys are ignored."""
    if isinstance(batch, list) and batch and all(isinstance(each, Sample) for each in batch):
        return batch
    if not isinstance(batch, Mapping) or "kspace" not in batch:
        found = f"the keys {', '.join(map(str, batch))}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise InputError(f"a batch must be a dict with kspace, and perhaps mask, maps and target; this is {found}")
    full, _ = checked_scan(batch["kspace"], batch.get("mask"), batch.get("maps"), **_geometry(batch))
    scan, target = full._replace(kspace=full.kspace * full.mask[:, None]), batch.get("target")
    if target is not None:
        given = as_tensor(target, "the target")
        target = given.abs().to(scan.kspace.real.dtype).reshape(-1, *given.shape[-2:])
        if len(target) != scan.count * scan.geometry.planes or any(map(gt, target.shape[1:], scan.plane)):
            raise InputError(
                f"the target's shape {tuple(given.shape)} does not fit k-space of {tuple(scan.kspace.shape)}"
            )
    elif scan.geometry.trajectory is None and not scan.kspace.equal(full.kspace):  # then k-space is the full scan
        target = magnitude_image(full.kspace, scan.geometry.depth)
    elif needs_target:
        raise InputError(
            "this batch has no target, and no samples outside its mask: "
            "give a target, or full k-space with a mask, or use objective='self_supervised'"
        )
    return [Sample(with_maps(scan), target)]


def _geometry(batch: Mapping[str, Any]) -> dict[str, Any]:
    """The items' `axes`, `trajectory` and `shape`, from the forms in which PyTorch collates them."""
    trajectory, shape = batch.get("trajectory"), batch.get("shape")
    if trajectory is None and "axes" not in batch:
        return {}
    axes = batch["axes"][0] if "axes" in batch else "chw"[4 - batch["kspace"].ndim :]
    if trajectory is None:
        return {"axes": f"s{axes}"}
    if shape is not None:
        shape = shape[0] if isinstance(shape, Tensor) else [side[0] for side in shape]
    return {"axes": f"s{axes}", "trajectory": trajectory, "shape": shape}
