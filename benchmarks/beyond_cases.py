"""The non-Cartesian scans, the time series and the volume, with references that no solver of ours has made."""

from pathlib import Path
from typing import Any, NamedTuple

import finufft
import nibabel
import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks import scores
from benchmarks.multicoil_cases import in_coils, second_head
from unrolled_admm import fft2c, ifft2c, make_mask
from unrolled_admm.data.fields import smooth_field
from unrolled_admm.data.simulation import with_noise
from unrolled_admm.io import open_scan
from unrolled_admm.io.fourier import to_kspace
from unrolled_admm.mri.coils.synthetic import loop_fields
from unrolled_admm.mri.sampling.masks import MaskConfig, make_masks
from unrolled_admm.mri.sampling.trajectories import TrajectoryConfig, make_trajectory
from unrolled_admm.operators.arithmetic import root_sum_of_squares

TRAJECTORIES = (
    *(f"abdomen_radial/{spokes}" for spokes in (34, 55, 89)),
    *(f"phantom_spiral/{step}" for step in (2, 3)),
    *(f"brain_8coil/{spokes}" for spokes in (34, 55)),
)
SERIES = tuple(f"{scan}/{rate}" for scan in ("abdomen_dce", "cine_a", "cine_b", "cine_c") for rate in (6, 10))
VOLUME = "head_t1/8"
#: The cases on which BART is tuned.
NAMES = (*TRAJECTORIES, *SERIES, VOLUME)
#: The cines are magnitude images, which is easier for a model that can tell. This one is given a phase.
WITH_PHASE = "cine_a+phase/6"
IN_COILS = ("abdomen_dce+coils/6", "abdomen_dce+coils/10", "cine_b+coils/10")
ECHOES = ("abdomen_dixon/3", "abdomen_dixon/4")
SECOND_VOLUME = "second_t1/8"


class Case(NamedTuple):
    """K-space with the other `arguments` of `reconstruct`, and the magnitudes to compare with, if there are any."""

    name: str
    kspace: np.ndarray
    arguments: dict[str, Any]
    target: np.ndarray | None
    inside: np.ndarray | None = None

    def fitted(self, image: np.ndarray) -> np.ndarray:
        """The magnitudes, times the factor that fits the target best. BART's NUFFT has a scale of its own."""
        assert self.target is not None
        image = np.abs(image).reshape(self.target.shape)
        own, wanted = (each[self.inside].astype(float) for each in (image, self.target))
        return image * float(own @ wanted / (own @ own)) if "trajectory" in self.arguments else image

    def psnr(self, image: np.ndarray) -> float:
        """Inside the object."""
        return scores.psnr(self.fitted(image), self.target, self.inside)

    def false_detail(self, image: np.ndarray) -> float:
        return scores.false_detail(self.fitted(image), self.target, self.inside)


def load_case(data: Path, name: str) -> Case:
    """One of the names above, or chest_spiral/1. The number counts spokes, or is the acceleration."""
    scan, number = name.split("/")
    loaders = (
        dict.fromkeys((*SERIES, WITH_PHASE, *IN_COILS), _series)
        | dict.fromkeys(ECHOES, _echoes)
        | {VOLUME: _volume, SECOND_VOLUME: _volume}
    )
    load = loaders.get(name, _resampled if "brain" in scan else _acquired)
    kspace, arguments, target = load(data, scan, int(number))
    if target is None:
        return Case(name, kspace, arguments, None)
    planes = (
        target.mean(0, keepdims=True) if "t" in arguments.get("axes", "") else target.reshape(-1, *target.shape[-2:])
    )
    inside = np.stack([scores.object_pixels(plane, np.percentile(planes, 99)) for plane in planes])
    return Case(
        name, kspace, arguments, target, np.broadcast_to(inside, target.shape) if target.ndim > 2 else inside[0]
    )


def ramp(points: np.ndarray) -> np.ndarray:
    """Density weights (readouts, samples) for readouts that are turned copies: the ring that each sample fills."""
    radii = np.linalg.norm(points, axis=-1)
    steps = np.abs(np.gradient(radii, axis=1))
    is_spoke = radii[0, 0] > radii[0].max() / 2
    if is_spoke:
        steps = np.full_like(radii, np.median(steps))
    areas = 2 * np.pi * np.maximum(radii, steps / 4) * steps / (len(points) * (1 + is_spoke))
    # Readouts that are more than a cell apart do not overlap.
    return np.minimum(areas, np.linalg.norm(np.gradient(points, axis=1), axis=-1))


def _acquired(data: Path, scan: str, number: int) -> tuple[np.ndarray, dict[str, Any], np.ndarray | None]:
    with np.load(data / "noncartesian" / f"{scan}.npz") as file:
        kspace, points, shape = file["kspace"], file["trajectory"], tuple(file["shape"].tolist())
    if scan == "abdomen_radial":  # its spokes have a delay. The reference and all methods get the corrected points
        points = points + np.float32(0.25) * np.gradient(points, axis=1)
    kept = slice(number) if "radial" in scan else slice(None, None, number)
    target = None if scan == "chest_spiral" else np.linalg.norm(_least_squares(kspace, points, shape), axis=0)
    return kspace[:, kept], {"trajectory": points[kept], "shape": shape}, target


def _resampled(data: Path, scan: str, spokes: int) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    coils = ifft2c(open_scan(data / "raw" / f"{scan}.cfl").read_kspace()[0])
    shape = coils.shape[1:]
    points = make_trajectory(TrajectoryConfig("golden_angle", readouts=spokes), shape)[0]
    kspace = finufft.nufft2d2(*_angles(points, shape), coils.astype(complex), nthreads=1) / np.sqrt(np.prod(shape))
    kspace = kspace.reshape(-1, *points.shape[:2]).astype(np.complex64)
    return kspace, {"trajectory": points, "shape": shape}, np.linalg.norm(coils, axis=0)


def _series(data: Path, scan: str, rate: int) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    (path,) = (data / "dynamic").glob(f"{scan.partition('+')[0]}.np?")
    images = np.load(path) if path.suffix == ".npy" else np.load(path)["image"].astype(np.float32)
    if scan.endswith("+phase"):
        rng = np.random.default_rng(0)
        phase = smooth_field(rng, images.shape[1:], 60) + 0.3 * smooth_field(rng, images.shape[1:], 8)
        images = images * np.exp(1j * phase.numpy())
    mask = make_masks(MaskConfig("cartesian", rate), images.shape[1:], 0, len(images))
    if not scan.endswith("+coils"):
        return fft2c(images) * mask, {"mask": mask, "axes": "thw"}, np.abs(images)
    places = (0.8 * torch.linspace(-1, 1, length) for length in images.shape[1:])
    fields = loop_fields(8, *places, torch.Generator().manual_seed(0))
    frames = torch.tensor(images[:, None] / np.abs(images).max(), dtype=torch.cfloat)
    coils = with_noise(np.random.default_rng(0), frames * fields / root_sum_of_squares(fields), 0.002).numpy()
    return fft2c(coils) * mask[:, None], {"mask": mask, "axes": "tchw"}, np.linalg.norm(coils, axis=1)


def aligned_echoes(data: Path) -> np.ndarray:
    """abdomen_dixon is bipolar, and its file has the second echo mirrored along the readout."""
    kspace = np.load(data / "multicoil/abdomen_dixon.npy")
    kspace[1] = np.roll(kspace[1, :, ::-1], 1, axis=1)
    return kspace


def _echoes(data: Path, scan: str, rate: int) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    kspace = aligned_echoes(data)
    mask = make_masks(MaskConfig("cartesian", rate), kspace.shape[2:], 0, len(kspace))
    return kspace * mask[:, None], {"mask": mask, "axes": "tchw"}, np.linalg.norm(ifft2c(kspace), axis=1)


def _volume(data: Path, scan: str, rate: int) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    head = head_of(data) if scan == "head_t1" else second_head(data)
    coils = in_coils(head)
    mask = make_mask("poisson", (head.shape[0], head.shape[2]), acceleration=rate, centre_fraction=0.125)[:, None]
    kspace = np.stack([to_kspace(coil, (0, 1, 2)).astype(np.complex64) * mask for coil in coils])
    return kspace, {"mask": mask, "axes": "cdhw"}, np.linalg.norm(coils, axis=0)


def head_of(data: Path) -> np.ndarray:
    """The T1 head (D, H, W), with a peak of 1. One empty plane is cut, since `pics` shifts an odd axis by a pixel."""
    head = np.asarray(nibabel.load(data / "volume/head_t1.nii.gz").dataobj, np.float32).transpose(0, 2, 1)
    return head[:, :136] / head.max()


def _angles(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray((points.reshape(-1, 2).astype(float) * 2 * np.pi / shape).T)


def _least_squares(kspace: np.ndarray, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each coil's image from all readouts, by five steps of weighted conjugate gradients."""
    angles, size = _angles(points, shape), (len(kspace), *shape)
    weights, how = ramp(points).flatten() / np.prod(shape), {"nthreads": 1, "eps": 1e-5}

    def adjoint(samples: np.ndarray) -> np.ndarray:
        return finufft.nufft2d1(*angles, samples * weights, shape, **how).flatten()

    known = adjoint(kspace.reshape(len(kspace), -1).astype(complex))
    normal = LinearOperator(
        [known.size] * 2, lambda x: adjoint(finufft.nufft2d2(*angles, x.reshape(size), **how)), dtype=complex
    )
    return cg(normal, known, maxiter=5, rtol=0)[0].reshape(size) * np.sqrt(np.prod(shape))
