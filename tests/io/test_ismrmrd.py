import pickle
import shutil

import h5py
import numpy as np
import pytest
from io_samples import header, ifft, kspace, run, write_h5
from ismrmrd_samples import DATA, XML, lines, record, write

from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, open_scan

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
needs_generator = pytest.mark.skipif(shutil.which(GENERATOR) is None, reason="needs ismrmrd-tools")


def generate(folder, *options):
    run(GENERATOR, "-m", 32, "-c", 4, "-o", "generated.h5", *options, cwd=folder)
    with h5py.File(folder / "generated.h5") as file:
        return folder / "generated.h5", file["dataset/coil_images"][0].view("c8").swapaxes(1, 2)


@needs_generator
def test_generated_file_gives_its_own_coil_images(tmp_path):
    path, truth = generate(tmp_path, "-n", 0, "-k")
    scan = open_scan(path)
    assert (scan.shape, scan.crop, scan.noise, scan.has_calibration) == ((1, 4, 64, 32), (32, 32), None, False)
    np.testing.assert_allclose(ifft(scan.read_kspace()[0]), truth, atol=1e-5)


@needs_generator
def test_generated_noise_scan_has_the_level_of_the_data(tmp_path):
    path, truth = generate(tmp_path, "-C", "-r", 4)
    for repetitions, slices in [("separate", 4), ("merge", 1)]:
        scan = open_scan(path, ReadOptions(repetitions=repetitions))
        assert (scan.shape[0], scan.noise.shape) == (slices, (4, 64))
        assert scan.noise.std() == pytest.approx((ifft(scan.read_kspace()) - truth).std(), rel=0.15)


@needs_generator
def test_generated_accelerated_file(tmp_path):
    path, truth = generate(tmp_path, "-n", 0, "-a", 2, "-w", 8)
    full = open_scan(path, ReadOptions(repetitions="merge")).read_kspace()
    np.testing.assert_allclose(ifft(full[0]), truth, atol=1e-5)
    scan = pickle.loads(pickle.dumps(open_scan(path)))
    np.testing.assert_array_equal(
        scan.mask[:, 0], (np.arange(32) % 2 == [[0], [1]]) | np.isin(np.arange(32), range(12, 20))
    )
    np.testing.assert_array_equal(scan.read_kspace(), full * scan.mask[:, None])
    assert "2 repetitions as slices" in scan.describe()


@needs_generator
def test_generated_calibration_lines_give_the_problem_of_the_same_lines_without_flags(tmp_path):
    path, _ = generate(tmp_path, "-a", 4, "-w", 10)
    flagged = Acquisition(open_scan(path), AcquisitionConfig()).read(0, 1)
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        assert (records["head"]["flags"] == 1 << 19).any()
        records["head"]["flags"] = 0
        file["dataset/data"][:] = records
    plain = Acquisition(open_scan(path), AcquisitionConfig()).read(0, 1)
    for ours, theirs in zip(flagged.scan[:3], plain.scan[:3], strict=True):
        np.testing.assert_array_equal(ours, theirs)


def with_mode(mode):
    return header(
        (24, 20), (12, 20), extra=f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    )


@pytest.mark.parametrize("xml", [with_mode("embedded"), with_mode("interleaved"), XML], ids=range(3))
def test_embedded_calibration_is_data_and_is_lent_to_images_without_any(tmp_path, xml):
    even = np.arange(20) % 2 == 0
    records = lines(range(0, 20, 2)) + lines([7, 9, 11], flags=[20]) + lines(range(0, 20, 2), 2 * DATA[0], repetition=1)
    scan, first = open_scan(write(tmp_path, records, xml)), DATA[0] * (even | np.isin(range(20), [7, 9, 11]))
    np.testing.assert_array_equal(scan.read_kspace(), [first, 2 * DATA[0] * even])
    np.testing.assert_array_equal(scan.read_calibration(), [first, first])


def test_calibration_that_repeats_imaging_lines_is_a_scan_of_its_own_unless_the_header_says(tmp_path):
    scan = open_scan(write(tmp_path, lines(range(0, 20, 2)) + lines(range(7, 13), 5 * DATA[0], flags=[20])))
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1] * (np.arange(20) % 2 == 0))
    np.testing.assert_array_equal(scan.read_calibration(), 5 * DATA[:1] * np.isin(range(20), range(7, 13)))


@pytest.mark.parametrize("normal", [(0, 0, 1), (0.6, -0.8, 0)])
def test_slices_and_their_calibration_come_in_order_of_position(tmp_path, normal):
    data, records = kspace(5), []
    for counter, place in enumerate(np.random.default_rng(0).permutation(5)):
        where = {"slice": counter, "slice_dir": normal, "position": (8, 6, -3) + 6.5 * place * np.array(normal)}
        records += lines(data=data[place], **where) + lines(range(7, 13), 5 * data[place], flags=[20], **where)
    scan = open_scan(write(tmp_path, records, with_mode("separate")))
    np.testing.assert_array_equal(scan.read_kspace(), data)
    np.testing.assert_array_equal(scan.read_calibration()[..., 7:13], 5 * data[..., 7:13])
    assert scan.voxel_size[0] == pytest.approx(6.5, abs=0.01)


def test_stacks_of_different_orientation_are_not_interleaved(tmp_path):
    data, places = kspace(4), [((0, 0, 1), 4), ((1, 0, 0), 2), ((0, 0, 1), 0), ((1, 0, 0), 6)]
    records = [
        r
        for s, (n, d) in enumerate(places)
        for r in lines(data=data[s], slice=s, slice_dir=n, position=d * np.array(n))
    ]
    scan = open_scan(write(tmp_path, records))
    np.testing.assert_array_equal(scan.read_kspace(), data[[2, 0, 1, 3]])
    assert scan.voxel_size[0] == 5


def test_the_thickness_is_the_reconstructed_one(tmp_path):
    xml = XML.replace(b"<z>5</z>", b"<z>7.5</z>", 1)
    assert open_scan(write(tmp_path, lines(), xml)).voxel_size[0] == 5
    assert open_scan(write_h5(tmp_path / "b.h5", kspace=DATA, ismrmrd_header=xml)).voxel_size[0] == 5


@pytest.mark.parametrize(
    ("stated", "own", "matrix", "note"),
    [
        (32, 16, 64, "as the readouts say"),
        (32, 0, 64, "where the data peak"),
        (16, 41, 64, None),
        (24, 0, 48, "widened from 48 to 64"),
    ],
)
def test_partial_fourier_is_placed_by_its_true_centre(tmp_path, stated, own, matrix, note):
    data, kept = (
        kspace(1, 3, 24, 64),
        (np.arange(64) >= 16) & ((np.arange(64) % 3 == 0) | (abs(np.arange(64) - 32) < 5)),
    )
    kept[16] = True
    records = [record(data[0, ..., j], j - 16, user=[0, 0, 0, 0, 0, own, 0, 0]) for j in np.flatnonzero(kept)]
    scan = open_scan(write(tmp_path, records, header((24, matrix), (24, matrix), limits=(0, 47, stated))))
    np.testing.assert_array_equal(scan.read_kspace(), data * kept)
    assert scan.crop == (24, 64)
    assert note in scan.describe() if note else "centre" not in scan.describe()


@pytest.mark.parametrize("stated", [47 - 16, 16], ids=["in stored order", "from the other end"])
def test_a_reversed_asymmetric_echo_lands_on_the_forward_one(tmp_path, stated):
    data = kspace(1, 3, 64, 20)[0] * (np.arange(64) >= 16)[:, None]
    back = lines(data=data[:, :15:-1], center_sample=stated, flags=[22], contrast=1)
    scan = open_scan(write(tmp_path, lines(data=data[:, 16:], center_sample=16) + back, header((64, 20), (64, 20))))
    np.testing.assert_array_equal(scan.read_kspace(), [data, data])


def test_a_reversed_symmetric_echo_has_dc_at_its_stated_sample(tmp_path):
    stored = np.roll(DATA[0, :, ::-1], 1, axis=1)
    scan = open_scan(write(tmp_path, lines() + lines(data=stored, flags=[22], contrast=1)))
    np.testing.assert_array_equal(scan.read_kspace(), [DATA[0], DATA[0] * (np.arange(24) > 0)[:, None]])


def test_an_echo_far_from_its_stated_centre_is_moved(tmp_path):
    data = kspace(1, 3, 64, 20) * (np.arange(64) >= 24)[:, None]
    scan = open_scan(write(tmp_path, lines(data=data[0, :, 24:]), header((64, 20), (64, 20))))
    np.testing.assert_array_equal(scan.read_kspace(), data)


def test_a_complete_scan_that_is_interpolated_has_a_reference(tmp_path):
    scan = open_scan(write(tmp_path, lines(), header((24, 20), (48, 50), views=((200, 200), (200, 200)))))
    batch = Acquisition(scan, AcquisitionConfig()).read(0, 1)
    assert batch.scan.mask.all()
    padded = np.pad(DATA[0], [(0, 0), (12, 12), (15, 15)])
    np.testing.assert_allclose(batch.target[0], np.linalg.norm(ifft(padded), axis=0), atol=1e-5)


def test_slices_and_contrasts_in_any_order(tmp_path):
    records = [r for s in (0, 1) for c in (0, 1) for r in lines(data=DATA[s] * (c + 1), slice=s, contrast=c)]
    scan = open_scan(write(tmp_path, [records[i] for i in np.random.default_rng(0).permutation(len(records))]))
    np.testing.assert_array_equal(scan.read_kspace(), np.concatenate([DATA, 2 * DATA]))
    assert (scan.crop, scan.voxel_size) == ((12, 20), (5, 1, 1))


def test_other_readouts_among_the_imaging_lines_are_left_out(tmp_path):
    others = [record(np.ones((3, 24)), 10, [flag]) for flag in (23, 24, 26, 27, 28, 29, 30, 31)]
    others += [record(np.ones((2, 24)), 10), record(np.ones((3, 40)), 10), record(np.ones((1, 9)), 0, [19])]
    scan = open_scan(write(tmp_path, others[::-1] + lines(range(9), flags=[1, 7, 25]) + others + lines(range(9, 20))))
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1])
    assert "16 non-imaging readouts left out; 6 readouts with another sample count" in scan.describe()
    assert scan.noise is None


def test_each_line_is_averaged_by_its_own_count(tmp_path):
    scan = open_scan(write(tmp_path, lines() + lines(range(8, 12), 3 * DATA[0], average=1)))
    np.testing.assert_allclose(scan.read_kspace(), DATA[:1] * np.where(np.isin(range(20), range(8, 12)), 2, 1), 1e-6)


def test_partial_fourier_asymmetric_echo_and_discards(tmp_path):
    padded = np.pad(DATA[0, :, 5:], [(0, 0), (2, 1), (0, 0)], constant_values=99)
    fields = {"center_sample": 9, "discard_pre": 2, "discard_post": 1}
    records = [record(padded[..., column], column - 6, **fields) for column in range(6, 20)]
    scan = open_scan(write(tmp_path, records, header((24, 20), (12, 20), limits=(0, 13, 4))))
    acquired = np.outer(np.arange(24) >= 5, np.arange(20) >= 6)
    assert scan.padding == (6, 20)
    np.testing.assert_array_equal(scan.mask[0], acquired)
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1] * acquired)


def test_reversed_readouts_are_flipped(tmp_path):
    records = lines(range(0, 20, 2)) + lines(range(1, 20, 2), DATA[0, :, ::-1], flags=[22])
    np.testing.assert_array_equal(open_scan(write(tmp_path, records)).read_kspace(), DATA[:1])


def test_interpolation_zero_fills_and_the_crop_follows_the_field_of_view(tmp_path):
    scan = open_scan(write(tmp_path, lines(), header((24, 20), (6, 24), views=((400, 250), (200, 200)))))
    assert (scan.shape, scan.crop, scan.padding) == ((1, 3, 24, 30), (12, 24), (5, 25))
    np.testing.assert_array_equal(scan.read_kspace()[..., 5:25], DATA[:1])


@pytest.mark.parametrize("xml", [header((24, 20), (12, 20), limits=(0, 19, 0)), header((12, 20), (12, 20))])
def test_readouts_win_over_a_wrong_header_aloud(tmp_path, xml):
    scan = open_scan(write(tmp_path, lines(center_sample=0), xml))
    np.testing.assert_array_equal(scan.read_kspace(), DATA[:1])
    assert "in the header" in scan.describe()


@pytest.mark.parametrize("first_line", [7, 0])
def test_separate_calibration_stays_out_of_the_image(tmp_path, first_line):
    xml = header(
        (24, 20), (12, 20), extra="<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    )
    reference = [record(5 * DATA[0, :, 6:18, 7 + i], first_line + i, [20]) for i in range(6)]
    scan = open_scan(write(tmp_path, reference + lines(range(0, 20, 2)) + lines(range(0, 20, 2), repetition=1), xml))
    np.testing.assert_array_equal(scan.read_kspace(0, 1), DATA[:1] * (np.arange(20) % 2 == 0))
    expected = np.zeros_like(DATA)
    expected[..., 6:18, 7:13] = 5 * DATA[0, :, 6:18, 7:13]
    np.testing.assert_array_equal(scan.read_calibration(), expected)


def test_noise_is_scaled_to_the_imaging_bandwidth(tmp_path):
    scan = open_scan(write(tmp_path, [record(np.ones((3, 50)), flags=[19], sample_time_us=20), *lines()]))
    np.testing.assert_array_equal(scan.noise, np.full((3, 50), 2))


def test_several_groups_need_a_choice(tmp_path):
    path = write(tmp_path, lines(), groups=("one", "two"))
    with pytest.raises(InputError, match=r"'one', 'two'.*read.variable"):
        open_scan(path)
    assert "group 'two'" in open_scan(path, ReadOptions(variable="two")).describe()


EPI = "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>"
BANDS = "<parallelImaging><multiband><multiband_factor>3</multiband_factor></multiband></parallelImaging>"


@pytest.mark.parametrize(
    ("records", "xml", "message"),
    [
        (lines(), header((24, 20), (12, 20), extra=EPI), "EPI"),
        (lines(), header((24, 20), (12, 20), trajectory="epi"), "EPI"),
        (lines([10], flags=[24]) + lines(range(0, 20, 2)) + lines(range(1, 20, 2), flags=[22]), XML, "EPI"),
        (lines(), header((24, 20), (12, 20), extra=BANDS), "multiband"),
        (lines(), header((24, 20), (12, 20), trajectory="spiral"), "non-Cartesian.*spiral"),
        (lines(flags=[19]), XML, "imaging line"),
        (lines(), b"not XML", "header"),
        (lines(encoding_space_ref=1), XML, "encoding 1"),
        (lines(), header((60000, 60000), (12, 20)), "limit"),
        (lines(active_channels=4), XML, "readout 0 holds 72 values"),
        (lines(data=DATA[0] * np.nan), XML, "slice 0 .*NaN"),
    ],
    ids=range(11),
)
def test_refusals(tmp_path, records, xml, message):
    with pytest.raises(InputError, match=f"a.mrd: .*{message}"):
        open_scan(write(tmp_path, records, xml)).read_kspace()
