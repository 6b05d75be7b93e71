"""`adapt=true`: which of a scan's problems a network is tuned on."""

from collections.abc import Callable

from torch import nn

from unrolled_admm.models import adaptation
from unrolled_admm.models.interface import axes_of
from unrolled_admm.mri.coils.policy import with_maps
from unrolled_admm.mri.gap import filled
from unrolled_admm.mri.padding import on_grid
from unrolled_admm.mri.volumes import arranged
from unrolled_admm.reconstruction.batch import Options, grid_for, sets_for
from unrolled_admm.reconstruction.scheduler import check_memory
from unrolled_admm.reconstruction.source import Source


def adapted(
    source: Source, model: nn.Module, options: Options, *, seed: int, progress: Callable[[int, int], None]
) -> adaptation.Adapted:
    """A copy of the network that is tuned on a few problems, or on a few of their planes if it solves those apart."""
    adaptation.check_adaptable(model)
    check_memory(source, model, options)
    chosen = []
    for place in adaptation.slices_to_adapt_on(source.count):
        scan = filled(source.read(place, place + 1).scan).scan
        scan = with_maps(scan, sets_for(scan, source))
        parts, _ = arranged(on_grid(scan, grid_for(scan, model, options)), axes_of(model, by_plane=options.by_plane))
        chosen += [with_maps(parts.part(at, at + 1)) for at in adaptation.slices_to_adapt_on(parts.count)]
    return adaptation.adapt(model, chosen, real=options.real, seed=seed, progress=progress)
