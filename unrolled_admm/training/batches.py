"""The batches of a user's own Dataset, as the samples that the training module works on."""

from collections.abc import Mapping
from typing import Any

from unrolled_admm.data.datasets import Sample
from unrolled_admm.errors import InputError
from unrolled_admm.mri.checks import checked_scan
from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.mri.coils.policy import coil_maps
from unrolled_admm.mri.shapes import as_tensor


def as_samples(batch: Any, *, needs_target: bool) -> list[Sample]:
    """A mapping with `kspace`, and perhaps `mask`, `maps` and `target`. Other keys are ignored."""
    if isinstance(batch, list) and batch and all(isinstance(each, Sample) for each in batch):
        return batch
    if not isinstance(batch, Mapping) or "kspace" not in batch:
        found = f"the keys {', '.join(map(str, batch))}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise InputError(f"a batch must be a dict with kspace, and perhaps mask, maps and target; this is {found}")
    kspace, mask, maps, _ = checked_scan(batch["kspace"], batch.get("mask"), batch.get("maps"))
    measured, target = kspace * mask[:, None], batch.get("target")
    if target is not None:
        given = as_tensor(target, "the target")
        target = given.abs().to(kspace.real.dtype).reshape(-1, *given.shape[-2:])
        if len(target) != len(kspace) or any(n > m for n, m in zip(target.shape[1:], kspace.shape[2:], strict=False)):
            raise InputError(f"the target's shape {tuple(given.shape)} does not fit k-space of {tuple(kspace.shape)}")
    elif not measured.equal(kspace):  # then k-space is the full scan
        target = magnitude_image(kspace)
    elif needs_target:
        raise InputError(
            "this batch has no target, and no samples outside its mask: "
            "give a target, or full k-space with a mask, or use objective='self_supervised'"
        )
    return [Sample(measured, mask, coil_maps(measured, mask) if maps is None else maps, target)]
