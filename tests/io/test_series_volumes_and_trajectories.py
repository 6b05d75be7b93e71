"""Files of frames, partitions and trajectories, read and written."""

import pickle

import h5py
import ismrmrd_samples as mrd
import nibabel
import numpy as np
import pytest
import twix_samples as twix
from io_samples import fft, header, needs_bart, run, write_cfl, write_dicom, write_mat73, write_npy
from scenes import ball, coils, direct_sum, error, fft3, koosh, series, spokes
from scipy.io import loadmat, savemat

from unrolled_admm import reconstruct
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, open_scan, write_image

POINTS = spokes(21, (32, 32))
SPOKES = direct_sum(ball(32, 32) * coils(3, 32, 32), POINTS).astype(np.complex64)
VOLUME = fft3(ball(10, 32, 16) * coils(2, 10, 32, 16)).astype(np.complex64)  # (C, D, H, W)
FRAMES = fft(series(5, 24, 20)[:, None] * coils(3, 24, 20)).astype(np.complex64)


def opened(path, trajectory=None, **options):
    return pickle.loads(pickle.dumps(open_scan(path, ReadOptions(**options), trajectory)))


def assert_spokes(scan):
    assert scan.matrix == (32, 32)
    np.testing.assert_allclose(scan.trajectory, POINTS[None], atol=1e-4)
    np.testing.assert_array_equal(scan.read_kspace(), SPOKES[None])


@pytest.mark.parametrize(
    ("unit", "name"), [(1, "field of view"), (1 / 32, "cycles per pixel"), (np.pi / 16, "radians")]
)
@pytest.mark.parametrize("form", ["pairs", "complex", "first"])
def test_the_units_are_told_by_their_range(tmp_path, unit, name, form):
    points = unit * {"pairs": POINTS, "complex": POINTS @ [1, 1j], "first": np.moveaxis(POINTS, -1, 0)}[form]
    np.savez(tmp_path / "both.npz", kspace=SPOKES, trajectory=points, shape=[32, 32])
    assert_spokes(scan := opened(tmp_path / "both.npz"))
    assert f"{name}" in scan.describe() and "read.trajectory_units" in scan.describe()
    files = write_npy(tmp_path / "k.npy", SPOKES), write_npy(tmp_path / "t.npy", points)
    assert_spokes(opened(*files, shape=[32, 32]))


def test_matlabs_order_and_a_stated_unit(tmp_path):
    savemat(tmp_path / "a.mat", {"kdata": SPOKES.T, "k": (POINTS @ [1, 1j]).T / 32})
    assert_spokes(opened(tmp_path / "a.mat", shape=[32, 32]))
    assert opened(tmp_path / "a.mat").matrix == (64, 64)
    path = write_mat73(tmp_path / "b.mat", data=SPOKES.T, route=POINTS.T / 3)
    with pytest.raises(InputError, match="far outside"):
        opened(path, trajectory_variable="route", trajectory_units="radians", shape=[32, 32])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (POINTS[1:], "does not fit k-space"),
        (POINTS * np.where(np.arange(64) == 3, np.nan, 1)[:, None], "NaN"),
        (POINTS * 3, "far outside"),
        (POINTS / 16, "leaves its units open; give read.trajectory_units"),
        (POINTS[..., 0], "must be complex, or have"),
    ],
    ids=range(5),
)
def test_a_bad_trajectory_is_one_line(tmp_path, points, message):
    with pytest.raises(InputError, match=message) as caught:
        opened(write_npy(tmp_path / "k.npy", SPOKES), write_npy(tmp_path / "t.npy", points), shape=[32, 32])
    assert "\n" not in str(caught.value)


@needs_bart
def test_barts_spokes_give_barts_phantom(tmp_path):
    for command in ["traj -r -x 96 -y 75 whole", "scale 0.5 whole t", "phantom -k -t t k", "phantom -k -x 48 grid"]:
        run("bart", *command.split(), cwd=tmp_path)
    scan = opened(tmp_path / "k", tmp_path / "t")
    found = abs(reconstruct(scan.read_kspace()[0], trajectory=scan.trajectory[0], shape=scan.matrix).image)
    expected = abs(reconstruct(opened(tmp_path / "grid").read_kspace()[0, 0]).image)
    assert error(found, expected) < 0.25 < error(found[::-1], expected)


def test_barts_3d_trajectory_has_the_depth_last(tmp_path):
    points = koosh(30, 12)
    kspace = direct_sum(ball(12, 12, 12) * coils(2, 12, 12, 12), points).astype(np.complex64)
    scan = opened(write_cfl(tmp_path / "k", kspace.T[None]), write_cfl(tmp_path / "t", points[..., [1, 2, 0]].T))
    assert (scan.depth, scan.matrix, scan.count) == (12, (12, 12, 12), 1)
    np.testing.assert_allclose(scan.trajectory[0], points, atol=1e-5)
    np.testing.assert_array_equal(scan.read_kspace()[0], kspace)


@pytest.mark.parametrize("weights", [0, 1])
def test_ismrmrd_has_the_trajectory_in_its_readouts(tmp_path, weights):
    points = np.pad(POINTS / 32, ((0, 0), (0, 0), (0, weights)), constant_values=0.3)
    records = [mrd.record(SPOKES[:, at], at, points=points[at]) for at in range(21)]
    assert_spokes(opened(mrd.write(tmp_path, records, header((32, 32), (32, 32), trajectory="radial"))))


def test_twix_takes_a_trajectory_file(tmp_path):
    path = twix.write(
        tmp_path, [{"samples": SPOKES[:, at], "line": at} for at in range(21)], settings={"sKSpace.ucTrajectory": 2}
    )
    assert_spokes(opened(path, write_npy(tmp_path / "t.npy", POINTS)))


def test_spokes_are_binned_into_frames(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=SPOKES, trajectory=POINTS)
    scan = opened(tmp_path / "a.npz", readouts_per_frame=5)
    assert (scan.frames, scan.count) == (4, 1) and "the last 1 readout left out" in scan.describe()
    np.testing.assert_array_equal(scan.read_kspace(2, 3)[0], SPOKES[:, 10:15])
    np.testing.assert_allclose(scan.trajectory[2], POINTS[10:15], atol=1e-5)


def volume_files(folder):
    lines = [(d, w) for w in range(16) for d in range(10)]
    records = [mrd.record(VOLUME[:, d, :, w], w, kspace_encode_step_2=d) for d, w in lines]
    readouts = [{"samples": VOLUME[:, d, :, w], "line": w, "partition": d, "centre_partition": 5} for d, w in lines]
    protocol = {"sKSpace.ucDimension": 4, "sKSpace.lPartitions": 10, "sKSpace.lImagesPerSlab": 10}
    corner = np.fft.ifftshift(VOLUME, (1, 2, 3))
    return [
        (mrd.write(folder, records, header((32, 16), (32, 16), partitions=10)), {}),
        (twix.write(folder, readouts, settings=protocol), {}),
        (write_cfl(folder / "a", VOLUME.transpose(2, 3, 1, 0)), {}),
        (write_npy(folder / "a.npy", VOLUME), {"axes": "cdhw"}),
        (write_npy(folder / "corner.npy", corner), {"axes": "cdhw"}),
        (write_mat73(folder / "a.mat", k=VOLUME.transpose(2, 3, 1, 0)), {"axes": "hwdc"}),
    ]


def test_every_format_gives_the_same_volume(tmp_path):
    for path, options in volume_files(tmp_path):
        scan = opened(path, **options)
        assert (scan.depth, scan.count) == (10, 1), path.name
        np.testing.assert_allclose(scan.read_kspace(), VOLUME.swapaxes(0, 1), atol=1e-6, err_msg=path.name)


def test_frames_are_joined_on_request_and_the_key_is_named(tmp_path):
    records = [record for t, frame in enumerate(FRAMES) for record in mrd.lines(data=frame, phase=t)]
    cfl = write_cfl(tmp_path / "a", FRAMES.transpose(2, 3, 1, 0).reshape(24, 20, 1, 3, *[1] * 6, 5))
    for path in (mrd.write(tmp_path, records), cfl):
        apart, joined = opened(path), opened(path, time=True)
        assert (apart.count, joined.count, joined.frames) == (5, 1, 5)
        assert "read.time=true joins them" in Acquisition(apart, AcquisitionConfig()).describe()[0]
        np.testing.assert_array_equal(joined.read_kspace(), FRAMES)
    scan = opened(write_npy(tmp_path / "a.npy", np.stack([FRAMES, 2 * FRAMES], 1)), axes="tschw")
    np.testing.assert_array_equal(scan.read_problems(1, 2), 2 * FRAMES)
    with pytest.raises(InputError, match=r"read\.time finds no frames"):
        opened(write_npy(tmp_path / "a.npy", FRAMES), axes="schw", time=True)


def test_nifti_and_dicom_series(tmp_path):
    images = (100 * abs(series(3, 4, 12, 10)) + np.arange(4)[:, None, None]).astype(np.uint16)
    nibabel.Nifti1Image(images.transpose(2, 3, 1, 0), np.eye(4)).to_filename(tmp_path / "a.nii")
    for t, s in np.ndindex(3, 4):
        tags = {"InstanceNumber": 1 + 4 * t + s, "TriggerTime": 40 * t, "RescaleSlope": 1, "RescaleIntercept": 0}
        write_dicom(tmp_path / "dicom" / f"{s}{t}.dcm", images[t, s], depth=3.0 * s, **tags)
    for name in ("a.nii", "dicom"):
        scan = opened(tmp_path / name, time=True)
        assert (scan.count, scan.frames) == (4, 3)
        np.testing.assert_allclose(scan.read_target(3, 6), images[:, 1])


def test_writers_keep_the_axes(tmp_path):
    image = np.random.default_rng(0).random((2, 3, 5, 4)).astype(np.float32)
    paths = {
        kind: write_image(tmp_path, "a", image, kind, axes="tdhw")[0] for kind in ("h5", "mat", "npy", "nifti", "cfl")
    }
    with h5py.File(paths["h5"]) as file:
        assert file.attrs["axes"] == "tdhw"
        np.testing.assert_array_equal(file["reconstruction"], image)
    np.testing.assert_array_equal(np.load(paths["npy"]), image)
    assert (tmp_path / "a.hdr").read_text().split()[2:13] == ["5", "4", "3", "1", "1", "1", "1", "1", "1", "1", "2"]
    bart = np.fromfile(paths["cfl"], np.complex64).reshape(5, 4, 3, 2, order="F")
    for stored in (loadmat(paths["mat"])["reconstruction"], nibabel.load(paths["nifti"]).get_fdata(), bart):
        np.testing.assert_array_equal(stored, image.transpose(2, 3, 1, 0))


def test_a_volume_takes_a_file_of_maps(tmp_path):
    scan, maps = opened(write_npy(tmp_path / "k.npy", VOLUME), axes="cdhw"), coils(2, 10, 32, 16).astype(np.complex64)
    last = maps.transpose(2, 3, 1, 0)
    files = [write_npy(tmp_path / "a.npy", maps), write_npy(tmp_path / "b.npy", maps[None])]
    files += [write_mat73(tmp_path / "c.mat", maps=last), write_cfl(tmp_path / "d", np.stack([last, 0 * last], -1))]
    for path in files:
        found = Acquisition(scan, AcquisitionConfig(maps_file=str(path))).read(0, 1).scan.maps
        np.testing.assert_array_equal(found, maps.swapaxes(0, 1), err_msg=path.name)
