"""Three baselines from DeepInverse: a U-Net, MoDL and E2E-VarNet. They need `pip install deepinv`.

python train.py --plugin examples/baselines.py output=run model=modl optimizer.lr=0.003
python eval.py --plugin examples/baselines.py input=run/data/val mask=random 'compare=[classical,run/best.ckpt]'

Each gets the help that the package's models get: two sets of coil maps, a least-squares start and data consistency.
"""

from typing import Any, ClassVar

import deepinv
import torch
from torch import Tensor, nn

from unrolled_admm import fft2c, ifft2c, register_model


class Denoiser(nn.Module):
    """A DnCNN of this `depth`, or with several `scales` a U-Net, for images (..., H, W). It starts as the identity."""

    def __init__(self, width: int, depth: int = 5, scales: int = 1, *, batch_norm: bool = False) -> None:
        super().__init__()
        if scales == 1:
            self.cnn = deepinv.models.DnCNN(2, 2, depth, nf=width, pretrained=None)
            last = self.cnn.out_conv
        else:
            widths = [width * 2**scale for scale in range(scales)]
            self.cnn = deepinv.models.UNet(2, 2, batch_norm=batch_norm, channels_per_scale=widths)
            last = self.cnn.Conv_1x1
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, image: Tensor, sigma: Any = None) -> Tensor:
        parts = torch.view_as_real(image.flatten(0, -3) + 0j).movedim(-1, 1)
        denoised = torch.complex(*self.cnn(parts).to(parts.dtype).unbind(1)).reshape(image.shape)
        return denoised if image.is_complex() else denoised.real


class Baseline(nn.Module):
    map_sets = 2
    measurement_keys: ClassVar = {"restore_samples": True}


@register_model("unet")
class UNet(Baseline):
    """One pass over the least-squares image."""

    def __init__(self, width: int = 16, scales: int = 3, batch_norm: bool = False) -> None:
        super().__init__()
        self.denoiser = Denoiser(width, scales=scales, batch_norm=batch_norm)

    def forward(self, measurement: Any) -> Tensor:
        return self.denoiser(measurement.first)


@register_model("modl")
class MoDL(Baseline):
    """Each stage is a CNN of its own, and then conjugate gradients toward the data, whose weight starts at `step`."""

    def __init__(self, stages: int = 6, width: int = 16, depth: int = 5, iterations: int = 4, step: float = 20) -> None:
        super().__init__()
        self.iterations = iterations
        denoisers = [Denoiser(width, depth) for _ in range(stages)]
        self.network = deepinv.models.MoDL(denoisers[0], num_iter=stages)
        self.network.prior = nn.ModuleList(map(deepinv.optim.PnP, denoisers))
        self.network.fixed_point.iterator.g_first = True
        for each in self.network.params_algo["stepsize"]:
            nn.init.constant_(each, step)

    def forward(self, measurement: Any) -> Tensor:
        encoding = measurement.encoding
        physics = deepinv.physics.LinearPhysics(
            A=lambda image, **_: encoding(image),
            A_adjoint=lambda data, **_: encoding.adjoint(data),
            max_iter=self.iterations,
            implicit_backward_solver=False,
        )
        return self.network(measurement.data, physics, init=measurement.first)


class CoilPhysics(deepinv.physics.Physics):
    """K on the grid as VarNet calls it, for one or two sets of maps. Images are (S, sets, H, W)."""

    def __init__(self, mask: Tensor, maps: Tensor) -> None:
        super().__init__()
        self.mask, self.maps = mask, maps.reshape(len(maps), -1, *maps.shape[-3:])

    def A(self, image: Tensor, **_: Any) -> Tensor:
        return fft2c((self.maps * image[:, :, None]).sum(1))

    def A_adjoint(self, kspace: Tensor, **_: Any) -> Tensor:
        return (self.maps.conj() * ifft2c(kspace)[:, None]).sum(2)


class Correction(Denoiser):
    """VarNet subtracts its CNN's output, so that must be the change alone."""

    def forward(self, image: Tensor, sigma: Any = None) -> Tensor:
        return image - super().forward(image)


@register_model("varnet")
class VarNet(Baseline):
    """The cascades of E2E-VarNet, in the coils' k-space. The package's coil maps take the place of its map network."""

    def __init__(self, stages: int = 8, width: int = 16, depth: int = 5, scales: int = 1) -> None:
        super().__init__()
        self.network = deepinv.models.VarNet(nn.Identity(), num_cascades=stages, mode="e2e-varnet")
        for cascade in self.network.backbone_net:
            cascade.denoiser = Correction(width, depth, scales)

    def forward(self, measurement: Any) -> Tensor:
        if measurement.trajectory is not None:
            raise ValueError("varnet works in Cartesian k-space, and cannot take a trajectory")
        first, physics = measurement.first, CoilPhysics(measurement.mask, measurement.maps)
        start = physics.A(first.reshape(len(first), -1, *first.shape[-2:]))
        image = self.network.backbone_inference(start, physics, measurement.kspace).reshape(first.shape)
        return image if first.is_complex() else image.real
