"""DeepInverse's U-Net, MoDL and VarNet, set up for single-coil MRI on a small CPU budget."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import torch
from deepinv.physics import MRI
from torch import Tensor, nn

from unrolled_admm.io.atomic import atomic_path


@dataclass(frozen=True)
class Design:
    """A network and how it is trained."""

    kind: str  # "unet" alone, or the unrolled "modl" or "varnet"
    width: int  # channels at the finest scale
    scales: int = 1  # 1 makes the CNN a DnCNN, more a U-Net
    depth: int = 5  # convolutions in a DnCNN
    stages: int = 1  # each has its own CNN
    fold: int = 1  # fold × fold pixels become channels: a wider view at the same cost
    batch_norm: bool = False
    learning_rate: float = 1e-3
    soap: bool = False  # the optimiser of our own training, in place of Adam
    weight_decay: float = 0.0
    line_rows: int = 32  # height of a training strip under a line mask
    other_rows: int = 64  # and under a 2-D mask


class _Denoiser(nn.Module):
    """A residual CNN that starts as the identity."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.fold = design.fold
        # VarNet subtracts its CNN's output from the iterate, so it wants the correction alone.
        self.correction_only = design.kind == "varnet"
        channels = 2 * design.fold**2
        if design.scales == 1:
            self.cnn = deepinv.models.DnCNN(channels, channels, design.depth, nf=design.width, pretrained=None)
            last = self.cnn.out_conv
        else:
            widths = [design.width * 2**scale for scale in range(design.scales)]
            self.cnn = deepinv.models.UNet(channels, channels, batch_norm=design.batch_norm, channels_per_scale=widths)
            last = self.cnn.Conv_1x1
        for name, parameter in self.cnn.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)
        nn.init.zeros_(last.weight)
        self.cnn.to(memory_format=torch.channels_last)

    def forward(self, image: Tensor, sigma: Any = None) -> Tensor:
        folded = nn.functional.pixel_unshuffle(image, self.fold).contiguous(memory_format=torch.channels_last)
        denoised = nn.functional.pixel_shuffle(self.cnn(folded), self.fold)
        return image - denoised if self.correction_only else denoised


class LearnedPeer(nn.Module):
    """Maps measured k-space to an image, both (N, 2, H, W), and ends by restoring the measured samples."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design
        denoisers = [_Denoiser(design) for _ in range(design.stages)]
        if design.kind == "unet":
            self.network = deepinv.models.ArtifactRemoval(denoisers[0])
        elif design.kind == "modl":
            self.network = deepinv.models.MoDL(denoisers[0], num_iter=design.stages)
            self.network.prior = nn.ModuleList(deepinv.optim.PnP(denoiser) for denoiser in denoisers)
            # The default of 1 goes only half way to the data, and a short training cannot move it far.
            for step in self.network.params_algo["stepsize"]:
                nn.init.constant_(step, 100.0)
        elif design.kind == "varnet":
            self.network = deepinv.models.VarNet(denoisers[0], num_cascades=design.stages)
            for cascade, denoiser in zip(self.network.backbone_net, denoisers, strict=True):
                cascade.denoiser = denoiser
        else:
            raise ValueError(f"unknown kind {design.kind!r}")

    def forward(self, measured: Tensor, physics: MRI) -> Tensor:
        image = self.network(measured, physics)
        return image + physics.A_adjoint(measured - physics.A(image))

    @torch.no_grad()
    def reconstruct(self, kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Complex images (S, H, W) in the input's scale, from k-space (S, H, W) and one mask, (W,) or (H, W)."""
        physics = make_physics(mask, kspace.shape[-2:])
        images = []
        for measured in to_planes(kspace).split(1):
            scale = zero_filled_peak(measured, physics)
            images.append(self(measured * physics.mask / scale, physics) * scale)
        return from_planes(torch.cat(images))


def to_planes(array: np.ndarray) -> Tensor:
    """Complex (S, ...) as DeepInverse's real (S, 2, ...)."""
    return torch.from_numpy(np.stack([array.real, array.imag], axis=1)).float()


def from_planes(planes: Tensor) -> np.ndarray:
    return torch.complex(planes[:, 0], planes[:, 1]).numpy()


def make_physics(mask: np.ndarray, shape: tuple[int, ...]) -> MRI:
    full = np.broadcast_to(mask.reshape(-1, shape[1]), shape).astype(np.float32)
    return MRI(mask=torch.from_numpy(full), img_size=(2, *shape))


def zero_filled_peak(kspace: Tensor, physics: MRI) -> Tensor:
    return physics.A_adjoint(kspace).square().sum(1).amax((-2, -1)).sqrt()


def load_peer(path: Path) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], dict[str, Any]]:
    """The function (kspace, mask) -> image of a trained peer, and its design, cpu_seconds, steps and parameters."""
    record = torch.load(path, weights_only=True)
    peer = LearnedPeer(Design(**record["design"]))
    peer.load_state_dict(record.pop("weights"))
    return peer.eval().reconstruct, record


def save_peer(peer: LearnedPeer, path: Path, *, cpu_seconds: float, steps: int) -> None:
    record = {
        "design": asdict(peer.design),
        "cpu_seconds": cpu_seconds,
        "steps": steps,
        "parameters": sum(parameter.numel() for parameter in peer.parameters()),
        "weights": peer.state_dict(),
    }
    with atomic_path(path) as temporary:
        torch.save(record, temporary)
