"""Write the k-space (1, 8, H, W) of matplotlib's head slice in eight generated coils, with noise, to a .npy file."""

import gzip
import sys
from pathlib import Path

import numpy as np
from matplotlib.cbook import get_sample_data

from unrolled_admm import fft2c

with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
    head = np.frombuffer(file.read(), ">u2").reshape(256, 256)

y, x = np.meshgrid(*[np.linspace(-1, 1, 256)] * 2, indexing="ij")
wires = 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]
maps = 1 / (x + 1j * y - wires) ** 2  # the field of two wires that lie side by side
maps /= np.linalg.norm(maps, axis=0)
noise = np.random.default_rng(0).normal(0, 0.003, (*maps.shape, 2)) @ [1, 1j]

path = Path(sys.argv[1])
path.parent.mkdir(parents=True, exist_ok=True)
np.save(path, fft2c(maps * head / head.max() + noise)[None].astype(np.complex64))
