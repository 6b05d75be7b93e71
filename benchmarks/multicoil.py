"""brain_8coil with cartesian_4x_180: maps plus `classical` against tuned `bart ecalib` plus `pics`, warm."""

import torch

from benchmarks.common import hardware, load_brain_8coil, load_mask, make_parser, print_table, quality, timed
from benchmarks.peers import bart
from unrolled_admm import reconstruct


def main() -> None:
    options = make_parser(__doc__).parse_args()
    print(hardware(), end="\n\n")
    volume = load_brain_8coil(options.data)
    mask = load_mask(options.data, "cartesian_4x_180", volume.kspace.shape[-2:])
    kspace, rows = volume.kspace * mask, []
    for threads in options.threads:
        torch.set_num_threads(threads)
        results = {}
        for goal in ("best", "quickest"):
            run = bart.run(kspace, bart.load_setting("brain_8coil", goal), threads=threads)
            results[f"BART, {goal}"] = run.seconds - run.start_up, run.image
        results["`classical`"] = timed(lambda: reconstruct(kspace, mask).image, 5)
        if threads == options.threads[-1] and not options.quick:
            results["`classical`, 1000 iterations"] = timed(lambda: reconstruct(kspace, mask, iterations=1000).image)
        for name, (seconds, image) in results.items():
            scores, ratio = quality([image], [volume]), results["BART, quickest"][0] / seconds
            rows.append(
                [threads, name, f"{scores['psnr']:.2f}", f"{scores['ssim']:.3f}", f"{seconds:.2f}", f"{ratio:.1f}"]
            )
    print_table(["Threads", "Method", "PSNR, dB", "SSIM", "Seconds", "Speed-up"], rows)


if __name__ == "__main__":
    main()
