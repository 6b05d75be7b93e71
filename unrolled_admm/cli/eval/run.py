"""Go through the scans of one job, and write their images, figures and metrics."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.eval.sources import list_sources, open_source, output_names
from unrolled_admm.cli.eval.volume import reconstruct_volume
from unrolled_admm.cli.options.command import print_error
from unrolled_admm.cli.options.job import Job
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.errors import InputError
from unrolled_admm.io import output_paths, refuse_overwrite, write_image
from unrolled_admm.models.network import Network
from unrolled_admm.report.metrics import mean_metrics
from unrolled_admm.report.results import write_results
from unrolled_admm.report.terminal import print_scans, progress_bar


def evaluate_scans(job: Job, settings: Settings) -> int:
    """A scan that fails is named and costs only its own result; the exit status is then 1."""
    if settings.input is None:
        raise InputError("input=null: name a file or a folder")
    listing = list_sources(settings.input)
    others = (settings.checkpoint, settings.acquisition.mask_file, settings.acquisition.maps_file)
    inputs = [*listing.scans, *(Path(path) for path in others if path)]
    metrics_path = settings.output / "metrics.json"
    refuse_overwrite([metrics_path], inputs)
    network = settings.load_network(job)
    model = Path(settings.checkpoint).name if settings.checkpoint else job.config["model"]["name"]
    if model.startswith("learned_") and not settings.checkpoint:
        print(f"note: model={model} is untrained; checkpoint=FILE or model=pretrained has trained weights")
    for path, reason in listing.skipped:
        print(f"{path.name}: skipped ({reason})")

    scans: dict[str, dict[str, Any]] = {}
    failed: dict[str, str] = {}
    said: set[str] = set()
    try:
        with progress_bar(len(listing.scans)) as advance:
            for path, name in zip(listing.scans, output_names(listing.scans), strict=True):
                try:
                    acquisition = Acquisition(open_source(path, settings.read), settings.acquisition)
                    for line in acquisition.describe():
                        if line not in said:
                            print(line, flush=True)
                            said.add(line)
                    scans[name] = _evaluate(acquisition, name, network, model, settings, inputs, advance)
                except (InputError, MemoryError) as error:
                    cause = str(error) if isinstance(error, InputError) else "does not fit in memory"
                    # A mask or a maps file that does not fit names itself, but not the scan.
                    failed[name] = cause if path.name in cause else f"{path}: {cause}"
                    print_error(failed[name])
    finally:
        # An interrupted run keeps the metrics of the scans that it finished.
        scored = [record for record in scans.values() if "psnr" in record]
        mean = mean_metrics(scored) if scored else {}
        if scans:
            config = {**job.config, "model": {"name": model, **network.config.to_dict()}}
            write_results(metrics_path, {"mean": mean, "scans": scans, "failed": failed, "config": config})
    if scans:
        print_scans(model, scans, mean)
        if all(record["acceleration"] < 1.001 for record in scans.values()):
            print("note: the data are fully sampled; mask=KIND or mask_file=FILE undersamples them")
        tally = f" ({len(failed)} of {len(listing.scans)} scans failed)" if failed else ""
        print(f"Results are in {settings.output}{tally}")
    return 1 if failed else 0


def _evaluate(
    acquisition: Acquisition,
    name: str,
    network: Network,
    model: str,
    settings: Settings,
    inputs: list[Path],
    advance: Callable[[float], None],
) -> dict[str, Any]:
    scan, folder = acquisition.scan, settings.output
    figures = [folder / f"{name}.png", folder / f"{name}.weights.png"] if settings.figures else []
    images = output_paths(folder, name, settings.format, slices=scan.shape[0], keep_complex=settings.complex)
    refuse_overwrite([*images, *figures], [*inputs, *acquisition.files])

    volume = reconstruct_volume(acquisition, network, settings, lambda slices: advance(slices / scan.shape[0]))
    written = write_image(
        folder, name, volume.image, settings.format, keep_complex=settings.complex, voxel_size=scan.voxel_size
    )
    if volume.view is not None:
        from unrolled_admm.report.figures.scan import draw_scan, draw_weights

        written.append(draw_scan(figures[0], volume.view, model))
        if volume.view.weights is not None:
            written.append(draw_weights(figures[1], volume.view))
        gc.collect()  # figures are full of reference cycles, and would pile up over a folder
    return {"input": str(scan.path), "outputs": [path.name for path in written], **volume.record}
