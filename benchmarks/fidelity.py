"""Whether the image is right in ways that PSNR hides: the phase between echoes, gradient delays, and padded grids.

The rows on gradient delays need BART.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks import scores
from benchmarks.beyond_cases import aligned_echoes
from benchmarks.common import make_parser, print_table
from benchmarks.peers import bart
from unrolled_admm import NonUniformFourier, fft2c, ifft2c, make_mask, make_trajectory, reconstruct
from unrolled_admm.io import ReadOptions, open_scan

Row = tuple[str, str]
MODELS = ("classical", "pretrained")


def echoes(data: Path, folder: Path, *, as_stored: bool) -> Iterator[Row]:
    """abdomen_dixon as BART files, against the phase between the coils' images of its two echoes."""
    kspace = np.load(data / "multicoil/abdomen_dixon.npy") if as_stored else aligned_echoes(data)
    coils, shape = ifft2c(kspace), kspace.shape[2:]
    truth = (coils[1] * coils[0].conj()).sum(0)
    sizes = np.linalg.norm(coils, axis=1)
    tissue = (sizes > 0.1 * np.percentile(sizes, 99)).all(0)
    points = make_trajectory("golden_angle", shape, readouts=300)
    spokes = NonUniformFourier(points, shape)(torch.from_numpy(coils).flatten(0, 1)).numpy()
    # BART counts coils in its dimension 3, and echoes in its dimension 5.
    grid = bart.write_cfl(folder / "grid", kspace.transpose(2, 3, 1, 0)[:, :, None, :, None])
    readouts = bart.write_cfl(folder / "spokes", spokes.reshape(2, -1, *points.shape[:2]).T[None, :, :, :, None])
    trajectory = bart.write_cfl(folder / "trajectory", points.T)
    scans = {
        "on the grid": open_scan(grid),
        "on 300 spokes": open_scan(readouts, ReadOptions(shape=shape), trajectory),
    }
    for name, scan in scans.items():
        first, second = reconstruct(scan).image
        error = np.abs(np.angle(second * first.conj() * truth.conj(), deg=True))
        yield (
            f"`abdomen_dixon`{' as stored' if as_stored else ''} {name}: tissue within 30°",
            f"{100 * (error[tissue] < 30).mean():.1f} %",
        )


def delays(data: Path, folder: Path) -> Iterator[Row]:
    """bricks_radial, against its image on the trajectory that `bart traj` gives for the delays of `bart estdelay`."""
    with np.load(data / "noncartesian/bricks_radial.npz") as file:
        kspace, points, shape = file["kspace"], file["trajectory"], tuple(file["shape"].tolist())
    _, spokes, samples = kspace.shape
    bart.write_cfl(folder / "data", kspace.T[None])
    radial = ("traj", "-x", str(samples), "-y", str(spokes), "-r", "-D")
    bart.call(*radial, folder / "nominal")
    estimate = bart.call("estdelay", folder / "nominal", folder / "data").split()[-1]
    bart.call(*radial, "-O", "-q", estimate, folder / "moved")
    moved = np.fromfile(folder / "moved.cfl", np.complex64).real.reshape(spokes, samples, 3)[..., :2] / 2
    target = abs(reconstruct(kspace, trajectory=moved, shape=shape, correct_delays=False).image)
    for name, choice in (("uncorrected", False), ("with no options", "auto")):
        image = reconstruct(kspace, trajectory=points, shape=shape, correct_delays=choice).image
        yield f"`bricks_radial` {name}, against BART's delays", f"{psnr(image, target):.1f} dB"


def fine_grid(data: Path) -> Iterator[Row]:
    """lungs_3d at 128³, against the image of the 64³ grid that its rays fill."""
    with np.load(data / "noncartesian/lungs_3d.npz") as file:
        kspace, points = file["kspace"], file["trajectory"]
    target = abs(reconstruct(kspace, trajectory=points, shape=(64,) * 3).image)
    for trim in (False, True):
        image = reconstruct(kspace, trajectory=points, shape=(128,) * 3, trim_padding=trim).image
        error = np.linalg.norm(abs(image[::2, ::2, ::2]) * 8**0.5 - target) / np.linalg.norm(target)
        yield f"`lungs_3d` at 128³ with `trim_padding={trim}`: difference from 64³", f"{100 * error:.1f} %"


def padding(data: Path, models: tuple[str, ...]) -> Iterator[Row]:
    """K-space under a 4× line mask that is padded to twice its size, against interpolating the result afterwards."""
    scans = {"brain_8coil": "raw/brain_8coil.cfl", "knee_integers": "raw/knee_integers.mat"}
    for name, path in scans.items():
        kspace = open_scan(data / path).read_kspace()
        mask = make_mask("cartesian", kspace.shape[2:], acceleration=4)
        target = np.linalg.norm(ifft2c(doubled(kspace)), axis=1)
        for model in models:
            later = ifft2c(doubled(fft2c(reconstruct(kspace, mask, model=model).image)))
            padded = (
                reconstruct(doubled(kspace * mask), model=model, trim_padding=trim).image for trim in (False, True)
            )
            gains = [psnr(each, target) - psnr(later, target) for each in padded]
            yield f"`{name}` padded, `{model}`: gain without and with trimming", "{:+.2f}, {:+.2f} dB".format(*gains)


def psnr(image: np.ndarray, target: np.ndarray) -> float:
    """Inside the object."""
    plane = target.squeeze()
    return scores.psnr(abs(image).squeeze(), plane, scores.object_pixels(plane, np.percentile(plane, 99)))


def doubled(kspace: np.ndarray) -> np.ndarray:
    """Padded with zeros to twice its size."""
    return np.pad(kspace, [(0, 0)] * (kspace.ndim - 2) + [(n - n // 2, n // 2) for n in kspace.shape[-2:]])


def main() -> None:
    options = make_parser(__doc__, threads=False).parse_args()
    with tempfile.TemporaryDirectory() as name:
        rows = [row for as_stored in (False, True) for row in echoes(options.data, Path(name), as_stored=as_stored)]
        if shutil.which("bart"):
            rows += delays(options.data, Path(name))
    if not options.quick:
        rows += fine_grid(options.data)
    rows += padding(options.data, MODELS[:1] if options.quick else MODELS)
    print_table(("Scan", "Result"), rows)


if __name__ == "__main__":
    main()
