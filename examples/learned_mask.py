"""Learn which lines of k-space to sample, through a model, on shifted copies of matplotlib's head slice.

python examples/learned_mask.py
"""

import gzip

import numpy as np
import torch
from matplotlib.cbook import get_sample_data

from unrolled_admm import fft2c, image_metrics, load_model


def scans(size, count):
    """Images, and their complete k-space with noise."""
    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(size, 256 // size, size, -1).mean((1, 3))
    head = torch.tensor(head / head.max()).float()
    images = torch.stack([head.rot90(at % 4).roll(torch.randint(-4, 5, (2,)).tolist(), (0, 1)) for at in range(count)])
    kspace = fft2c(images)
    return images, kspace + 0.01 * torch.randn_like(kspace)


def chosen(scores, lines):
    """A mask of 0 and 1 with the best lines. Its gradient is that of their shares: the straight-through estimator."""
    hard = torch.zeros_like(scores).scatter(0, scores.topk(lines).indices, 1)
    soft = lines * scores.softmax(0)  # a line rises only if it helps more than the others
    return hard + (soft - soft.detach())


def learn(network, size=64, lines=16, steps=100):
    """The mask at the start, which is random, and the learned one."""
    scores = (0.1 * torch.randn(size)).requires_grad_()
    first = chosen(scores, lines).detach()
    optimizer = torch.optim.Adam([scores], lr=0.05)
    for _ in range(steps):
        images, kspace = scans(size, 4)
        mask = chosen(scores + 0.1 * torch.randn(size), lines)  # the noise tries other lines
        optimizer.zero_grad()
        (network(kspace, mask) - images).abs().square().mean().log().backward()
        optimizer.step()
    return first, chosen(scores, lines).detach()


if __name__ == "__main__":
    torch.manual_seed(0)
    network = load_model("classical", layers=10)
    first, learned = learn(network)
    central = chosen(-(torch.arange(64) - 31.9).abs(), 16)
    images, kspace = scans(64, 8)
    for name, mask in {"random": first, "central": central, "learned": learned}.items():
        psnr = image_metrics(network(kspace, mask), images)["psnr"]
        print(f"{name:8}{psnr:5.1f} dB  {''.join('|' if line else '.' for line in mask)}")
