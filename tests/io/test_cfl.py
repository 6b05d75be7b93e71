import numpy as np
import pytest
from io_samples import ifft, kspace, needs_bart, run, write_cfl

from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, open_scan, read_maps, read_mask, write_image


@pytest.fixture
def pair(tmp_path):
    return write_cfl(tmp_path / "scan.v1", kspace(1)[0].transpose(1, 2, 0)[None])


def test_any_name_of_the_pair_opens_it(pair):
    for path in (pair, pair.with_suffix(".hdr"), pair.with_suffix("")):
        scan = open_scan(path)
        assert (scan.name, scan.files) == ("scan.v1", (pair, pair.with_suffix(".hdr")))
        np.testing.assert_array_equal(scan.read_kspace(), kspace(1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_header_saved_on_windows(pair, encoding):
    text = "# Dimensions \r\n1 24\t20 3 1 \r\n\r\n# Command\r\nfft données\r\n"
    pair.with_suffix(".hdr").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(open_scan(pair).read_kspace(), kspace(1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 24 20 4", "truncated"),
        ("1 24 20 2", "too long"),
        ("1 24 -20 3", "positive integers"),
        ("", "positive integers"),
        ("24 20 3", "read.axes=hwc "),
        ("1440", "neither"),
        ("1 24 20 3\n# Data\nother.cfl", "not followed"),
        ("1440\n# MultiDimensions\n1", "several arrays"),
    ],
)
def test_bad_headers(pair, text, message):
    pair.with_suffix(".hdr").write_text(f"# Dimensions\n{text}\n")
    with pytest.raises(InputError, match=message):
        open_scan(pair)


@pytest.mark.parametrize("lost", [".hdr", ".cfl"])
def test_half_a_pair(pair, lost):
    pair.with_suffix(lost).unlink()
    with pytest.raises(InputError, match=f"scan.v1{lost} is missing"):
        open_scan(pair.with_suffix(""))


@needs_bart
def test_bart_kspace_slices_and_maps(tmp_path):
    for command in [
        "phantom -x 40 -s 4 -k square",
        "resize -c 1 31 square one",
        "scale 2 one two",
        "join 13 one two k",
        "fft -u -i 3 k coils",
        "ecalib -r 16 one maps",
        "slice 4 0 maps first",
    ]:
        run("bart", *command.split(), cwd=tmp_path)
    scan, coils = open_scan(tmp_path / "k"), open_scan(tmp_path / "coils")
    assert (scan.shape, scan.is_image, coils.is_image) == ((2, 4, 40, 31), False, True)
    data = scan.read_kspace()
    np.testing.assert_array_equal(data[1], 2 * data[0])
    np.testing.assert_allclose(coils.read_kspace(), data, atol=1e-5 * abs(data).max())
    maps = read_maps(tmp_path / "maps", scan.shape)
    assert "first of 2 map sets" in maps.description
    np.testing.assert_array_equal(maps.read(1, 2), read_maps(tmp_path / "first", scan.shape).read(0, 1))
    images = ifft(data)
    projected = maps.read() * (maps.read().conj() * images).sum(axis=1, keepdims=True)
    assert np.linalg.norm(projected - images) < 0.1 * np.linalg.norm(images)


@needs_bart
def test_bart_poisson_mask(tmp_path):
    run("bart", *["poisson", "-Y", "48", "-Z", "36", "-y", "1.5", "-z", "1.5", "-C", "8", "mask"], cwd=tmp_path)
    mask = read_mask(tmp_path / "mask", (48, 36)).mask
    assert mask[0, 20:28, 14:22].all()
    assert 0.1 < mask.mean() < 0.7


@needs_bart
def test_barts_volume_opens_and_its_spokes_ask_for_their_trajectory(tmp_path):
    for command in ["traj -r -x 64 -y 33 t", "phantom -k -s 2 -t t radial", "phantom -3 -x 8 -k volume"]:
        run("bart", *command.split(), cwd=tmp_path)
    for name in ["radial", "t"]:
        with pytest.raises(InputError, match=r"non-Cartesian.*trajectory_file"):
            open_scan(tmp_path / name)
    assert open_scan(tmp_path / "volume").depth == 8
    assert open_scan(tmp_path / "volume", ReadOptions(axes="hws", domain="image")).shape == (8, 1, 8, 8)


@needs_bart
def test_bart_reads_ours(tmp_path):
    image = (np.arange(2 * 5 * 3) * (1 + 2j)).reshape(2, 5, 3)
    write_image(tmp_path, "ours", image, "cfl", keep_complex=True)
    assert [int(run("bart", "show", "-d", axis, "ours", cwd=tmp_path)) for axis in (0, 1, 13)] == [5, 3, 2]
    run("bart", *["extract", "0", "3", "4", "1", "1", "2", "13", "1", "2", "ours", "pixel"], cwd=tmp_path)
    assert complex(run("bart", "show", "pixel", cwd=tmp_path).replace("i", "j")) == image[1, 3, 1]
