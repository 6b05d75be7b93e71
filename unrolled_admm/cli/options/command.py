"""The start-up that both commands share: from the command line to one resolved config per job.

Hydra composes the configs and parses overrides and sweeps. Its application runner is left out: it would write logs
and folders of its own, and read a comma or an `=` in a file name as syntax.
"""

import sys
from collections.abc import Sequence
from datetime import datetime
from itertools import count, product
from pathlib import Path

from unrolled_admm.cli.options.job import NAME_KEYS, Command, Job
from unrolled_admm.errors import InputError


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
    from unrolled_admm.cli.options import arguments, composition, config_files

    line = arguments.parse(argv)
    stored = dict(enumerate(config_files.read_config_file(line.config_file) if line.config_file else [{}]))
    documents = [number for number in stored if line.document in (None, number)]
    sweep = arguments.expand(line.overrides, command.path_keys, NAME_KEYS, multirun=line.multirun)
    plan = list(product(documents, sweep))
    # Every job is composed before any runs, so that a slip in the last one does not show hours later.
    jobs = [composition.compose_job(command, overrides, stored[number]) for number, overrides in plan]
    if line.show_config:
        print(config_files.to_yaml([job.config for job in jobs]), end="")
        return 0

    status, root = 0, _new_folder(command.name)
    for index, (job, (number, overrides)) in enumerate(zip(jobs, plan, strict=True)):
        folder = Path(job.config["output"] or root)
        if line.multirun or len(jobs) > 1:
            folder /= str(index)
            varied = [word for word in overrides if not all(word in other for other in sweep)]
            print(f"Job {index} of 0–{len(jobs) - 1}:", *varied, flush=True)
        job.config["output"] = str(folder)
        flags = [f"--config={line.config_file}", f"--document={number}"] if line.config_file else []
        status = _run_job(command, job, [*flags, *overrides, f"output={folder}"]) or status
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
