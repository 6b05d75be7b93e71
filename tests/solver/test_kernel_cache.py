"""Whatever happens to the cache of compiled loops, they give the right values."""

import numba
import pytest
from processes import file_size_limit

from unrolled_admm.kernels.compiler import compiled


def _triple(value):
    return 3 * value


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def loads_from_disk(value=2):
    loop = compiled(_triple)
    assert loop(value) == 3 * value
    return bool(loop.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 4] + bytes(len(data) // 8) + data[len(data) // 4 + len(data) // 8 :],
    ],
    ids=["empty", "cut short", "a hole"],
)
def test_a_damaged_file_is_rebuilt(tmp_path, suffix, damage):
    assert not loads_from_disk()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_code_for_other_types_is_not_taken(tmp_path):
    assert not loads_from_disk(2) and not loads_from_disk(0.5)
    whole, fractional = sorted(tmp_path.rglob("*.nbc"))
    whole.replace(fractional)  # as when two processes chose the same name
    assert [loads_from_disk(0.5), loads_from_disk(0.5)] == [False, True]


@pytest.mark.parametrize("limit", [0, 2000])
def test_a_full_disk_is_bypassed(limit):
    with file_size_limit(limit):
        hits = [loads_from_disk(), loads_from_disk()]
    assert [*hits, loads_from_disk(), loads_from_disk()] == [False, False, False, True]
