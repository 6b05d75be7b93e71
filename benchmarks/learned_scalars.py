"""Train `learned_scalars` in each variant on brain_t2/train, and score it on brain_t2/val beside `paper_sgs`.

It then puts each scalar of the first variant back to its starting value, to show which ones matter.
"""

import contextlib
import io
import tempfile
from itertools import product

from benchmarks.common import (
    BRAIN_T2_MASKS,
    MASK_FILES,
    load_brain_t2,
    load_mask,
    make_parser,
    print_table,
    quality,
    timed,
)
from unrolled_admm import Network, load_model, reconstruct
from unrolled_admm.cli import train


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    volumes, masks = load_brain_t2(options.data, "val"), [load_mask(options.data, name) for name in BRAIN_T2_MASKS]

    def psnr(network: Network, iterations: int | None = None) -> list[float]:
        how = {"model": network, "iterations": iterations}
        return [quality([reconstruct(v.kspace, mask, **how).image for v in volumes], volumes)["psnr"] for mask in masks]

    def gains(scores: list[float], base: list[float]) -> list[str]:
        return [f"{score:.2f} ({score - other:+.2f})" for score, other in zip(scores, base, strict=True)]

    baseline, steps = psnr(load_model("paper_sgs", normalise=True), 100), 2 if options.quick else options.steps
    rows, trained = [["`paper_sgs`, 100 iterations", "", *(f"{score:.2f}" for score in baseline)]], []
    files = ",".join(f"'{options.data / 'masks' / MASK_FILES[name]}'" for name in BRAIN_T2_MASKS)
    words = [f"data.root={options.data / 'brain_t2'}", f"data.mask_files=[{files}]", "data.crops=[[64,256]]"]
    words += ["data.val_slices=1", "loss.l1=0", "loss.log_mse=1", "optimizer.scalar_lr=0.06"]
    words += [f"trainer.max_steps={steps}", f"trainer.validate_every={steps}"]
    for algorithm, bounded in product(("sgs", "generalized"), ("true", "false")):
        with tempfile.TemporaryDirectory() as output, contextlib.redirect_stdout(io.StringIO()):
            variant = [*words, f"model.algorithm={algorithm}", f"model.bounded={bounded}", f"output={output}"]
            seconds, _ = timed(lambda variant=variant: train.main(variant))
            trained.append(load_model(f"{output}/last.ckpt"))
        rows.append([f"{algorithm}, `bounded={bounded}`", f"{seconds:.0f} s", *gains(psnr(trained[-1]), baseline)])
    print_table(["PSNR, dB", "Training", *BRAIN_T2_MASKS], rows)

    network, rows = trained[0], []
    full, learned = psnr(network), network.scalars()
    for name, start in Network(network.config).scalars().items():
        network.load_scalars({**learned, name: start})
        rows.append([f"`{name}`", *gains(psnr(network), full)])
    print_table(["Put back to its start", *BRAIN_T2_MASKS], rows)


if __name__ == "__main__":
    main()
