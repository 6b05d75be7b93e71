"""What the queue and the replay of an iteration's kernels save, on one thread and on two.

The variants run in alternation. Each cell is the median wall time and CPU time of four slices, in milliseconds.
"""

import statistics
import time
from contextlib import nullcontext
from unittest.mock import patch

import torch

from benchmarks.common import hardware, make_parser, print_table
from unrolled_admm import fft2c, load_model, make_mask, reconstruct
from unrolled_admm.solver import layers

VARIANTS = {
    "Replay": nullcontext,
    "Queue only": lambda: patch.object(layers, "iterated", _without_replay),
    "Neither": lambda: patch.object(layers, "may_queue", lambda *arguments: False),
}


def _without_replay(iterate, state, problem, values):
    return iterate(state, problem, **values)


def cells(name: str, side: int, repeats: int) -> list[str]:
    image = torch.rand(4, side, side, generator=torch.Generator().manual_seed(0))
    kspace = fft2c(image)
    mask = make_mask("cartesian", (side, side))
    model = load_model(name)
    iterations = 100 if name == "classical" else None
    times = {variant: [] for variant in VARIANTS}
    for _ in range(1 + repeats):  # the first round compiles the kernels
        for variant, context in VARIANTS.items():
            with context():
                wall = time.perf_counter()
                cpu = time.process_time()
                reconstruct(kspace, mask, model=model, iterations=iterations)
                times[variant].append((time.perf_counter() - wall, time.process_time() - cpu))
    medians = [map(statistics.median, zip(*runs[1:], strict=True)) for runs in times.values()]
    return [f"{1e3 * wall:.0f} / {1e3 * cpu:.0f}" for wall, cpu in medians]


def main() -> None:
    options = make_parser(__doc__, data=False).parse_args()
    print(hardware(), end="\n\n")
    cases = [("classical", 32)] if options.quick else [("classical", 128), ("classical", 256), ("pretrained", 256)]
    rows = []
    for name, side in cases:
        for threads in options.threads:
            torch.set_num_threads(threads)
            rows.append([name, f"{side}²", str(threads), *cells(name, side, 1 if options.quick else 5)])
    print_table(["Model", "Image", "Threads", *VARIANTS], rows)


if __name__ == "__main__":
    main()
