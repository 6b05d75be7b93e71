"""The cost of one `paper_sgs` iteration, σ rule included, in units of four `torch.fft.fft2` calls of the same size."""

import statistics

import torch

from benchmarks.common import hardware, make_parser, print_table, timed
from unrolled_admm import load_model, reconstruct
from unrolled_admm.mri.fft import fft2c
from unrolled_admm.mri.sampling.masks import MaskConfig, make_mask


def measure(size: int, threads: int, rounds: int) -> tuple[float, float]:
    """Seconds per slice for an iteration and for four FFTs, on as many slices as threads, in alternation."""
    torch.set_num_threads(threads)
    image = 0.3 * torch.randn(threads, size, size, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    kspace, mask = fft2c(image), make_mask(MaskConfig("radial", rate=0.2), (size, size))
    network, count = load_model("paper_sgs"), 100 if size <= 256 else 12

    def solve(iterations: int) -> float:
        return timed(lambda: reconstruct(kspace, mask, model=network, iterations=iterations))[0]

    solve(2)
    # The difference of two runs leaves out the set-up and the final residuals.
    pairs = [
        ((solve(count + 2) - solve(2)) / count, 4 * timed(lambda: torch.fft.fft2(image), count)[0])
        for _ in range(rounds)
    ]
    iteration, transforms = (statistics.median(column) / threads for column in zip(*pairs, strict=True))
    return iteration, transforms


def main() -> None:
    options = make_parser(__doc__, data=False).parse_args()
    print(hardware(), end="\n\n")
    rows = []
    for threads in options.threads:
        (small, transforms), (large, _) = (measure(size, threads, 1 if options.quick else 5) for size in (256, 1024))
        times = (f"{1e3 * seconds:.2f} ms" for seconds in (small, transforms))
        rows.append([threads, *times, f"{small / transforms:.2f}", f"{large / 16 / small:.2f}"])
    print_table(["Threads", "Iteration at 256²", "Four FFTs", "Ratio", "Per pixel, 1024² over 256²"], rows)


if __name__ == "__main__":
    main()
