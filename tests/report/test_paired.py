"""The statistics of a comparison, against values that can be worked out by hand."""

import math

import numpy as np
import pytest

from unrolled_admm.report.model_table import print_models
from unrolled_admm.report.paired import ModelResults, holm, signed_rank_test, summarise

BASE = np.array([20.0, 45, 31, 27, 38, 24, 33])  # scans differ far more than models
GAINS = np.arange(1, 8) / 10


def model(label, psnr, failed=(), threads=1, sets=2):
    shared = {"parameters": 3, "seconds": 1.0, "maps_seconds": 0.0, "device": "cpu", "threads": threads}
    shared["slices"] = {"map_sets": [1, sets]}
    scans = {f"s{at}": shared | ({} if value is None else {"psnr": value}) for at, value in enumerate(psnr)}
    return ModelResults(label, label, {k: v for k, v in scans.items() if k not in failed}, dict.fromkeys(failed, "no"))


def test_the_test_is_paired_two_sided_and_needs_six_pairs_that_differ():
    assert signed_rank_test(BASE + GAINS, BASE) == signed_rank_test(BASE, BASE + GAINS) == pytest.approx(2 / 2**7)
    assert signed_rank_test(BASE + GAINS * [-1, 1, 1, 1, 1, 1, 1], BASE) == pytest.approx(4 / 2**7)
    assert signed_rank_test(BASE + GAINS * (GAINS > 0.15), BASE) == pytest.approx(2 / 2**6)
    assert math.isnan(signed_rank_test(BASE + GAINS * (GAINS > 0.25), BASE))
    exact = np.array([np.inf, np.inf, *(BASE + GAINS)[2:]])
    assert signed_rank_test(exact, np.array([np.inf, *BASE[1:]])) == pytest.approx(2 / 2**6)


def test_holms_correction_counts_only_the_tests_that_were_made():
    np.testing.assert_allclose(holm([0.04, math.nan, 0.01, 0.03, 0.9]), [0.09, math.nan, 0.04, 0.09, 0.9])
    assert holm([0.6, 0.7]) == [1, 1]


def test_every_mean_is_over_the_same_scans(capsys):
    everything = [f"s{at}" for at in range(8)]
    models = [
        model("a", [*BASE, None]),
        model("b", [*(BASE + GAINS), None], failed=["s1"]),
        model("c", [*(BASE - GAINS), None], threads=2, sets=1),
        model("d", [], failed=everything),
    ]
    summary = summarise(models)
    kept = np.delete(BASE, 1)
    assert (summary["counts"]["psnr"], summary["counts"]["seconds"]) == (6, 7)
    assert summary["models"]["a"]["psnr"] == pytest.approx({"mean": kept.mean(), "std": kept.std(ddof=1)})
    assert [summary["models"]["c"]["psnr"][key] for key in ("p", "p_holm")] == pytest.approx([1 / 32, 1 / 16])
    print_models(summary, models, with_error_map=False)
    said = capsys.readouterr().out
    expected = ["28.83 ± 6.49", "0.0625", "d failed on every scan", "failed there: s1.", "1 of 7 scan(s) have no ref"]
    assert [line.split()[0] for line in said.splitlines() if "one set of coil maps" in line] == ["c"]
    assert [text for text in (*expected, "against a, on 6 pairs", "Holm", "not comparable") if text not in said] == []


def test_no_other_model_takes_the_place_of_a_first_that_has_failed():
    summary = summarise([model("a", []), model("b", BASE), model("c", BASE + GAINS)])
    assert summary["models"]["c"]["psnr"].keys() == {"mean", "std"}
