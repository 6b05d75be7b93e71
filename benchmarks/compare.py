"""Compare our models with BART, SigPy and DeepInverse: quality, time, memory, and a plot of PSNR against time.

The peers use the settings of `peers.tune_bart` and `peers.tune`; ours are not tuned per case. Each method runs warm
in a process of its own. Times include the estimation of coil maps, but no imports, compilation, files or start of
BART's processes. Memory is the peak resident size above idle. Needs Linux, and an otherwise idle machine.
"""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

from benchmarks.common import hardware, make_parser, print_table
from benchmarks.compare_measure import PEERS, Performance, measure
from benchmarks.compare_plot import draw
from benchmarks.peers import bart
from benchmarks.peers.cases import CASES, load_case
from unrolled_admm import InputError, load_model

TITLES = {
    "cartesian_4x": "brain_t2/val, Cartesian 4×",
    "radial_20": "brain_t2/val, radial 20 %",
    "brain_8coil": "brain_8coil, Cartesian 4×",
}
# For each column: its value, its format, and +1 if more is better.
_COLUMNS = {
    "PSNR (dB)": (lambda performance: performance.final.psnr, ".2f", 1),
    "SSIM": (lambda performance: performance.final.ssim, ".4f", 1),
    "ms per slice": (lambda performance: 1000 * performance.final.seconds, ".0f", -1),
    "Memory (MB)": (lambda performance: performance.megabytes, ".0f", -1),
}


def cells(performance: Performance) -> list[str]:
    return [format(value(performance), style) for value, style, _ in _COLUMNS.values()]


def losses(methods: dict[str, Performance]) -> Iterator[tuple[str, str, str, str]]:
    """Each model of ours and column in which peers are better as printed: model, column, our value, theirs."""
    printed = {name: cells(performance) for name, performance in methods.items()}
    for model in (name for name in methods if name not in PEERS):
        for index, (column, (_, _, sign)) in enumerate(_COLUMNS.items()):
            ours = printed[model][index]
            theirs = {name: row[index] for name, row in printed.items() if name in PEERS}
            better = [f"{name} {cell}" for name, cell in theirs.items() if sign * float(cell) > sign * float(ours)]
            if better:
                yield model, column, ours, ", ".join(better)


def report(results: dict[str, dict[str, Performance]]) -> None:
    rows = [(TITLES[case], name, *cells(one)) for case, methods in results.items() for name, one in methods.items()]
    print_table(("Case", "Method", *_COLUMNS), rows)
    lost = [(TITLES[case], *loss) for case, methods in results.items() for loss in losses(methods)]
    print("Where we lose:\n" if lost else "No peer is better in any column.\n")
    if lost:
        print_table(("Case", "Model", "Measure", "Ours", "Better peers"), lost)


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--models", nargs="+", default=["classical", "pretrained"], help="presets or checkpoints")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--slices", type=int, nargs="+", choices=range(10), default=[2, 7], help="of each volume (default: 2 7)"
    )
    parser.add_argument("--threads", type=int, default=1, help="for every method (default: 1)")
    parser.add_argument("--plot", type=Path, help="the PNG file to draw")
    options = parser.parse_args()
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    try:
        for model in options.models:
            load_model(model)
    except InputError as error:
        parser.error(str(error))

    slices, names = (options.slices[:1], ("block6_a",)) if options.quick else (options.slices, None)
    cases = [load_case(options.data, name, "val", slices, names) for name in dict.fromkeys(options.cases)]
    print(f"{hardware()}; BART {bart.call('version')}, SigPy {version('sigpy')}, DeepInverse {version('deepinv')}")
    counts = ", ".join(f"{case.name} {len(case.kspace)}" for case in cases)
    print(f"Threads: {options.threads}. Slices: {counts} (of brain_t2/val: {slices} in each volume).\n", flush=True)

    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = str(options.threads)
    results: dict[str, dict[str, Performance]] = {case.name: {} for case in cases}
    for name in (*options.models, *PEERS):
        print(f"Measuring {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            measured = process.submit(measure, name, cases, options.threads, options.quick).result()
        for case, performance in measured.items():
            results[case][name] = performance
    report(results)
    if options.plot:
        draw(results, TITLES, options.threads, options.plot)


if __name__ == "__main__":
    main()
