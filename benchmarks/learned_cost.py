"""What learning costs, on one thread: a training step, memory with activation checkpointing, and inference."""

import resource
from dataclasses import replace

import numpy as np
import torch

from benchmarks.common import hardware, load_brain_t2, load_mask, make_parser, print_table, timed
from benchmarks.peers import bart
from unrolled_admm import Network, load_model, reconstruct


def step(network: Network, kspace: torch.Tensor, mask: torch.Tensor, optimizer: torch.optim.Optimizer) -> None:
    optimizer.zero_grad()
    network(kspace, mask).abs().mean().backward()
    optimizer.step()


def toy(shape: tuple[int, int]) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.randn(1, 1, *shape, dtype=torch.complex64), torch.rand(1, *shape) < 0.25


def checkpointed_memory(layers: int) -> None:
    """Run first: the peak of a process cannot be reset."""
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    network = load_model("learned_scalars", layers=layers)
    network.activation_checkpointing = True
    optimizer = torch.optim.Adam(network.parameters())
    for _ in range(2):
        step(network, *toy((640, 368)), optimizer)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - idle) * 1024 / 1e9
    print(f"Two steps of {layers} layers at 640×368 with activation checkpointing: {grown:.2f} GB above idle\n")


def step_costs() -> None:
    data, rows = toy((256, 256)), []
    for preset in ("learned_scalars", "learned_regularizer"):
        plain, fused = load_model(preset, fused=False), load_model(preset)
        with torch.no_grad():
            forward = timed(lambda plain=plain: plain(*data), 5)[0]
        steps = []
        for network in (fused, plain):
            optimizer = torch.optim.Adam(network.parameters())
            steps.append(timed(lambda n=network, o=optimizer: step(n, *data, o), 5)[0])
        rows.append([preset, f"{1e3 * forward:.0f} ms", *(f"{seconds / forward:.2f}×" for seconds in steps)])
    print_table(["256²", "Plain forward pass", "Training step", "With `fused=false`"], rows)


def main() -> None:
    options = make_parser(__doc__, threads=False).parse_args()
    torch.set_num_threads(1)
    print(hardware(), end="\n\n")
    checkpointed_memory(4 if options.quick else 100)
    step_costs()
    mask, network = load_mask(options.data, "cartesian_4x"), load_model("pretrained")
    kspace = load_brain_t2(options.data, "val")[0].kspace[:4] * mask
    tuned = replace(bart.load_setting("cartesian_4x", "best"), iterations=40)
    settings, rounds = (tuned, bart.Setting("fista", 40, wavelet=0.0013, step=1.3)), []
    for _ in range(1 if options.quick else 5):  # in alternation, since a shared machine's speed drifts
        runs = [bart.run(kspace, setting) for setting in settings]
        ours = timed(lambda: reconstruct(kspace, mask, model=network))[0]
        rounds.append([ours, *(run.seconds - run.start_up for run in runs)])
    names = ["`pretrained`", *(f"`bart {' '.join(setting.pics())}`" for setting in settings)]
    rows = zip(names, np.median(rounds, 0), strict=True)
    print_table(["256², one coil", "ms per slice"], ([name, f"{1e3 * t / len(kspace):.0f}"] for name, t in rows))


if __name__ == "__main__":
    main()
