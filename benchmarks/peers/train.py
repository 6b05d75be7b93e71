"""Train DeepInverse's U-Net and MoDL on brain_t2/train, one model each for both masks, and score them on brain_t2/val.

The budget is processor time on one thread. networks.json holds the designs and the short trials that chose them.
To try another, add it under "designs" and name it in --designs.
"""

import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import BRAIN_T2_MASKS, hardware, load_brain_t2, load_mask, make_parser, print_table, quality
from benchmarks.peers.networks import Design, load_peer, save_peer
from benchmarks.peers.training import train


def main() -> None:
    designs = json.loads(Path(__file__).with_name("networks.json").read_text())["designs"]
    parser = make_parser(__doc__, threads=False)
    parser.add_argument(
        "--output", type=Path, required=True, help="folder of NAME.pt; those that exist are only scored"
    )
    parser.add_argument("--designs", nargs="+", choices=designs, default=list(designs))
    parser.add_argument("--minutes", type=float, default=20, help="of processor time for each model (default: 20)")
    options = parser.parse_args()
    if not options.minutes > 0:
        parser.error("--minutes must be positive")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    masks = [load_mask(options.data, name) for name in BRAIN_T2_MASKS]
    volumes = load_brain_t2(options.data, "val")[: 1 if options.quick else None]
    seconds = 2 if options.quick else 60 * options.minutes
    rows = []
    for name in options.designs:
        path = options.output / (f"{name}.quick.pt" if options.quick else f"{name}.pt")
        if not path.exists():
            kspace = np.concatenate([volume.kspace for volume in load_brain_t2(options.data, "train")])
            peer, steps = train(Design(**designs[name]), kspace, masks, seconds)
            save_peer(peer, path, cpu_seconds=seconds, steps=steps)
        reconstruct, record = load_peer(path)
        scores = [quality((reconstruct(volume.kspace, mask) for volume in volumes), volumes) for mask in masks]
        cells = [f"{score['psnr']:.2f} dB, {score['ssim']:.4f}" for score in scores]
        rows.append((name, record["parameters"], f"{record['cpu_seconds'] / 60:.1f}", record["steps"], *cells))
    print_table(("Model", "Parameters", "Minutes", "Steps", *(f"{name}: PSNR, SSIM" for name in BRAIN_T2_MASKS)), rows)
    print(hardware())


if __name__ == "__main__":
    main()
