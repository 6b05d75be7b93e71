import pytest

from unrolled_admm.cli.options.command import run_command
from unrolled_admm.cli.options.job import Command
from unrolled_admm.models.presets import PRESETS


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def compose(*words, status=0):
        seen = []
        command = Command("eval", seen.append, "help page", paths=("input",))
        assert run_command(command, words) == status
        return seen

    return compose


def test_a_preset_takes_overrides_in_any_order(jobs, tmp_path):
    (job,) = jobs("model.mu=2", "model=paper_sgs")
    assert job.config["model"] == {"name": "paper_sgs", **PRESETS["paper_sgs"].to_dict(), "mu": 2}
    assert job.model_overrides == {"mu": 2}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", ["a b/c,d=é.h5", "2024", "[x] (1).h5", "${HOME}", r"C:\d\${x}", "it's", "1e3", "true"])
def test_paths_are_taken_as_typed(jobs, path):
    (job,) = jobs(f"input={path}", f"output={path}")
    assert job.config["input"] == job.config["output"] == path


def test_quotes_meant_for_hydra_are_dropped(jobs):
    assert jobs("input='a, b.h5'")[0].config["input"] == "a, b.h5"


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("iteratons=3", "did you mean iterations?"),
        ("model=best", "must be one of paper_sgs"),
        ("mask=spiral", "must be one of cartesian"),
        ("mask.acceleration=8", "choose a mask first"),
        ("model.mu=1,2", "--multirun"),
        ("noise=é(", "cannot be read"),
        ("scan.h5", "key=value"),
        ("--fast", "--fast"),
        ("--config=missing.yaml", "missing.yaml"),
    ],
)
def test_a_slip_gets_one_line(jobs, capsys, word, message):
    assert jobs(word, status=1) == []
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_multirun_gives_each_job_a_folder(jobs, tmp_path):
    (tmp_path / "a,b.h5").touch()
    swept = jobs("-m", "input=a,b.h5", "mask=radial,poisson", "model.mu=range(1,3)", "output=x,y")
    assert [job.config["output"] for job in swept] == [f"x,y/{index}" for index in range(4)]
    assert len({(job.config["mask"]["kind"], job.config["model"]["mu"]) for job in swept}) == 4
    assert {job.config["input"] for job in swept} == {"a,b.h5"}
    assert [job.config["input"] for job in jobs("-m", "input=a,b")] == ["a", "b"]


def test_a_relaunched_process_joins_its_job(jobs):
    launches = []
    command = Command("eval", lambda job: launches.append((job.config, job.words)), "")
    run_command(command, ["-m", "model.mu=1,2"])
    config, words = launches[1]
    assert jobs(*words)[0].config == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(jobs, tmp_path, encoding):
    text = "input: D:\\données\\a.h5\nmodel: paper_sgs\nmask:\n  kind: radial\n  lines: 30\nnoise: 1e-2\nseed: 1\n"
    (tmp_path / "my.yaml").write_text(text, encoding=encoding, newline="\r\n")
    config = jobs("--config", "my.yaml", "seed=2")[0].config
    assert (config["input"], config["model"]["name"]) == ("D:\\données\\a.h5", "paper_sgs")
    assert (config["mask"]["lines"], config["noise"], config["seed"]) == (30, 0.01, 2)
    assert jobs("-cd", ".", "-cn", "my", "mask=poisson")[0].config["mask"]["kind"] == "poisson"


def test_the_printed_config_reads_back(jobs, tmp_path, capsys):
    words = ["model=learned_regularizer", "model.regularizer.filters=4", "mask=random", "output=out"]
    assert jobs(*words, "--cfg", "job") == []
    (tmp_path / "saved.yaml").write_text(capsys.readouterr().out)
    assert jobs("--config", "saved.yaml")[0].config == jobs(*words)[0].config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nois: 1", "did you mean noise"),
        ("mask: {kind: radial, lnes: 3}", "did you mean mask.lines"),
        ("a: [", "my.yaml: line 1"),
    ],
)
def test_a_bad_config_file(jobs, tmp_path, capsys, text, message):
    (tmp_path / "my.yaml").write_text(text)
    jobs("--config", "my.yaml", status=1)
    assert message in capsys.readouterr().err
