"""What TensorBoard shows after each validation, beyond the scalars that the module logs."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from pytorch_lightning import Callback, Trainer
from torch.utils.tensorboard.summary import hparams
from torchvision.utils import make_grid

from unrolled_admm.mri.coils.combine import magnitude_image
from unrolled_admm.reconstruction import reconstruct
from unrolled_admm.report.figures.layers import convergence_figure, scalars_figure
from unrolled_admm.report.figures.scan import weights_figure
from unrolled_admm.training.module import LOGGED_METRICS

_ERROR_GAIN = 5
_ROWS = 3


class Dashboard(Callback):
    """Image grids, the scalars and the convergence against the layer index, and the learned filters and maps."""

    def __init__(self, hyperparameters: dict[str, Any]) -> None:
        self.hyperparameters = hyperparameters

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        logger: Any = trainer.logger
        logger.log_hyperparams(self.hyperparameters)
        # Lightning would declare the metrics by logging a made-up first value, which spoils their charts.
        flat = {
            key: value if isinstance(value, int | float) else str(value) for key, value in _flat(self.hyperparameters)
        }
        for summary in hparams(flat, {f"val/{name}": 0 for name in LOGGED_METRICS}):
            logger.experiment.file_writer.add_summary(summary)
        charts = {name: ["Multiline", [f"val/{name}", f"classical/{name}"]] for name in LOGGED_METRICS}
        logger.experiment.add_custom_scalars({"Beside the classical solver": charts})

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        writer, step, slices = trainer.logger.experiment, trainer.global_step, module.validation  # type: ignore[union-attr]
        for row, position in enumerate(np.unique((2 * np.arange(_ROWS) + 1) * len(slices) // (2 * _ROWS))):
            volume, _, (kspace, mask, maps, target) = slices[position]
            crop = slices.acquisition(volume).reference.crop
            options = {"maps": maps, "model": module.network, "real": module.real}
            data = kspace.to(module.device)
            result = reconstruct(data, mask, weights=row == 0, history=row == 0, **options)
            image, peak = crop(result.image.abs()).cpu(), target.max().clamp_min(torch.finfo(target.dtype).tiny)
            panels = torch.stack([target, crop(magnitude_image(kspace)), image, _ERROR_GAIN * (image - target).abs()])
            name = f"slice {row}/target, zero-filled, result, {_ERROR_GAIN}x error"
            writer.add_image(name, make_grid((panels / peak).clamp(0, 1), pad_value=1), step)
            if result.history is None:
                continue
            # The cropped target is not the full-size reference that the history wants, so score each depth directly.
            depths = np.unique(np.linspace(1, len(module.network.layers), 12).round().astype(int))
            images = (crop(reconstruct(data, mask, iterations=depth, **options).image.abs()).cpu() for depth in depths)
            psnr = [float(-10 * ((found - target) / peak).square().mean().log10()) for found in images]
            figures = {
                "layers/parameters": scalars_figure({name: v.numpy() for name, v in module.network.scalars().items()}),
                "layers/PSNR and KKT residual": convergence_figure(depths, psnr, result.history[0].kkt),
            }
            if weights := result.weights:
                maps_shown = (crop(weights.mu[0]).cpu().numpy(), crop(weights.lam[0]).cpu().numpy())
                drawn = weights_figure("Validation", image[0].numpy(), weights.filters.cpu().numpy(), *maps_shown)
                figures["regulariser/filters and weight maps"] = drawn
            for name, figure in figures.items():
                writer.add_image(name, _pixels(figure), step, dataformats="HWC")


def _flat(options: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in options.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _pixels(figure: Figure) -> np.ndarray:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=80, pil_kwargs={"compress_level": 0})
    return np.array(Image.open(buffer).convert("RGB"))
