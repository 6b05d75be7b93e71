"""The start-up that both commands share: from the command line to one resolved config per job.

Hydra composes the configs and parses overrides and sweeps. Its application runner is left out: it would write logs
and folders of its own, and read a comma or an `=` in a file name as syntax.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from unrolled_admm.errors import InputError
from unrolled_admm.models.presets import PRESETS

#: Keys whose values are taken as typed. A command adds its own paths.
PATH_KEYS = ("output", "mask_file", "maps_file")
NAME_KEYS = ("mask_variable", "maps_variable", "read.variable")


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        config: Resolved, and made of plain dicts and lists. `output` is always set, to this job's own folder.
        given: The dotted keys and the groups that the user set, on the command line or in a file.
    """

    config: dict[str, Any]
    given: frozenset[str]

    def model_overrides(self) -> dict[str, Any]:
        """The `model.*` values that the user or a recipe set, for `load_model(name, **overrides)`."""
        values = dict(self.config["model"])
        preset = PRESETS.get(values.pop("name"))
        defaults = preset.to_dict() if preset else dict.fromkeys(values)
        typed = {key.split(".")[1] for key in self.given if key.startswith("model.")}
        return {name: value for name, value in values.items() if name in typed or value != defaults.get(name, ...)}


@dataclass(frozen=True)
class Command:
    """What the start-up needs to know of a command.

    Attributes:
        name: Its primary config is conf/<name>.yaml.
        run: Does one job. It returns the exit status (None for 0) or raises InputError.
        help: The page that `--help` prints.
        paths: Its dotted keys that hold paths, besides PATH_KEYS.
        implied: From what the user set, further `key=value` arguments, which the user's own take precedence over.
    """

    name: str
    run: Callable[[Job], int | None]
    help: str
    paths: tuple[str, ...] = ()
    implied: Callable[[Mapping[str, Any]], Sequence[str]] = lambda given: ()


def run_command(command: Command, argv: Sequence[str] | None = None) -> int:
    """Run the job, or with --multirun the jobs, that `argv` asks for, and return the exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's encoding cannot show must not cost a finished reconstruction.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if {"-h", "--help"} & set(argv):
        print(command.help.strip())
        return 0
    try:
        return _run_jobs(command, argv)
    except InputError as error:
        print_error(error)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130


def print_error(error: object) -> None:
    """One line on standard error."""
    print("error:", " ".join(str(error).splitlines()), file=sys.stderr)


def _run_jobs(command: Command, argv: list[str]) -> int:
    # Imported here so that --help does not wait for Hydra.
    from unrolled_admm.cli.options import arguments, composition

    paths = (*PATH_KEYS, *command.paths)
    line = arguments.parse(argv)
    stored = arguments.read_config_file(line.config_file, composition.groups()) if line.config_file else {}
    sweep = arguments.expand(line.overrides, paths, NAME_KEYS, multirun=line.multirun)
    # Every job is composed before any runs, so that a slip in the last one does not show hours later.
    jobs = [composition.compose_job(command, overrides, stored, paths, NAME_KEYS) for overrides in sweep]
    if line.show_config:
        print("---\n".join(composition.to_yaml(job.config) for job in jobs), end="")
        return 0

    status, root = 0, _new_folder(command.name)
    for index, (job, overrides) in enumerate(zip(jobs, sweep, strict=True)):
        folder = Path(job.config["output"] or root)
        if line.multirun:
            folder /= str(index)
            varied = [word for word in overrides if not all(word in other for other in sweep)]
            print(f"Job {index} of 0–{len(jobs) - 1}:", *varied, flush=True)
        job.config["output"] = str(folder)
        words = [*(["--config", str(line.config_file)] if line.config_file else []), *overrides, f"output={folder}"]
        status = _run_job(command, job, words) or status
    return status


def _run_job(command: Command, job: Job, words: list[str]) -> int:
    # Lightning starts further ranks by repeating sys.argv, and they must join this very job.
    original, sys.argv = sys.argv, [sys.argv[0], *words]
    try:
        return command.run(job) or 0
    except InputError as error:
        print_error(error)
        return 1
    finally:
        sys.argv = original


def _new_folder(name: str) -> Path:
    stem = f"outputs/{name}/{datetime.now():%Y-%m-%d_%H-%M-%S}"
    folders = (Path(f"{stem}_{number}" if number else stem) for number in count())
    return next(folder for folder in folders if not folder.exists())
