"""Off-resonance from a field map, as your own K: a spiral scan of matplotlib's head slice, with and without it.

python examples/off_resonance.py off_resonance.png
"""

import gzip
import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

from unrolled_admm import NonUniformFourier, Operator, image_metrics, make_trajectory, reconstruct


class OffResonance(Operator):
    """Any Fourier operator, while each pixel's phase turns by −2π · field · time.

    The phase is exact at a few times along the readout, and is interpolated linearly between them.
    """

    def __init__(self, fourier, field, times, segments=12):
        knots = torch.linspace(times.min(), times.max(), segments)[:, None]
        self.fourier = fourier
        self.phases = torch.exp(-2j * torch.pi * knots[:, None] * field)
        self.shares = (1 - (times - knots).abs() / (knots[1] - knots[0])).relu()

    def forward(self, image):
        return sum(share * self.fourier(phase * image) for share, phase in zip(self.shares, self.phases, strict=True))

    def adjoint(self, dual):
        pairs = zip(self.shares, self.phases, strict=True)
        return sum(phase.conj() * self.fourier.adjoint(share * dual) for share, phase in pairs)


def simulated(size):
    """The image, the field in Hz, a spiral, the times of its samples in seconds, and the data by the exact sum."""
    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(size, 256 // size, size, -1).mean((1, 3))
    y, x = torch.meshgrid(*[(torch.arange(size) - size // 2) / size] * 2, indexing="ij")
    image = torch.tensor(head / head.max()).float() * torch.exp(1j * (2 * x + y))
    field = 120 * torch.exp(-((x + 0.15) ** 2 + y**2) / 0.05) - 40 * y
    points = torch.tensor(make_trajectory("spiral", (size, size), acceleration=1.5))
    times = torch.linspace(0, 0.012, points.shape[1])
    samples = [
        torch.exp(-2j * torch.pi * (k[:, :1] * y.ravel() + k[:, 1:] * x.ravel() + time * field.ravel())) @ image.ravel()
        for k, time in zip(points.unbind(1), times, strict=True)
    ]
    data = torch.stack(samples, 1)[None, None] / size
    return image, field, points, times, data + 0.005 * torch.randn_like(data)


def compare(size=128, model="pretrained"):
    """The true image and both reconstructions."""
    torch.manual_seed(0)
    image, field, points, times, data = simulated(size)
    fourier = NonUniformFourier(points, (size, size), weighted=True)
    operators = {"Without the field": fourier, "With the field": OffResonance(fourier, field, times)}
    found = {name: reconstruct(data * fourier.weights, operator=K, model=model) for name, K in operators.items()}
    return {"Truth": image} | {name: result.image[0] for name, result in found.items()}


if __name__ == "__main__":
    images = compare()
    figure, axes = plt.subplots(2, 3, figsize=(10, 7), layout="constrained")
    for (top, bottom), (name, image) in zip(axes.T, images.items(), strict=True):
        score = "" if name == "Truth" else f": {image_metrics(image, images['Truth'])['psnr']:.1f} dB"
        top.imshow(image.abs(), cmap="gray", vmin=0, vmax=1)
        top.set(title=name + score, xticks=[], yticks=[])
        bottom.imshow(image.angle().where(images["Truth"].abs() > 0.05, torch.nan), cmap="twilight", vmin=-3, vmax=3)
        bottom.set(title="Phase", xticks=[], yticks=[])
    figure.savefig(sys.argv[1])
