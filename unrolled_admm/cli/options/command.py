"""The start-up that both commands share: from the command line to one resolved config per job.

Hydra composes the configs and parses overrides and sweeps. Its application runner is left out: it would write logs
and folders of its own, and read a comma or an `=` in a file name as syntax.
"""

import os
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import count, product
from pathlib import Path

from unrolled_admm.cli import signals
from unrolled_admm.cli.options.job import NAME_KEYS, Command, Job
from unrolled_admm.cli.ranks import find_ranks, launch_name
from unrolled_admm.errors import InputError
from unrolled_admm.report.terminal import say, say_error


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
    with signals.noted():
        try:
            return _run_or_stop(command, argv)
        except signals.Stop as stop:
            with suppress(OSError):
                say(stop, error=True)
            _abandon_full_streams()
            return stop.status


def _run_or_stop(command: Command, argv: list[str]) -> int:
    try:
        with signals.postponed(False):
            return _run_jobs(command, argv)
    except InputError as error:
        raise signals.Stop(f"error: {error}", 1) from error
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise signals.Stop(f"error: {place}{error.strerror or error}", 1) from error
    except Exception:
        signals.check()  # an interrupted import or library may raise an error of its own
        raise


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
        print(config_files.to_yaml([job.config for job in jobs], sys.stdout.encoding or "utf-8"), end="", flush=True)
        return 0

    status, root = 0, Path() if all(job.config["output"] for job in jobs) else _default_folder(command, jobs)
    for index, (job, (number, overrides)) in enumerate(zip(jobs, plan, strict=True)):
        signals.check()
        folder = Path(job.config["output"] or root)
        if line.multirun or len(jobs) > 1:
            folder /= str(index)
            if find_ranks().rank == 0:
                varied = [word for word in overrides if not all(word in other for other in sweep)]
                say(" ".join([f"Job {index} of 0–{len(jobs) - 1}:", *varied]))
        job.config["output"] = str(folder)
        flags = [f"--config={line.config_file}", f"--document={number}"] if line.config_file else []
        status = _run_job(command, replace(job, words=(*flags, *overrides, f"output={folder}"))) or status
    return status


def _run_job(command: Command, job: Job) -> int:
    from unrolled_admm.io.atomic import DiskFullError

    try:
        return command.run(job) or 0
    except DiskFullError:
        raise
    except InputError as error:
        say_error(error)
        return 1


def _default_folder(command: Command, jobs: list[Job]) -> Path:
    """Named by the time, unless several ranks or a requeued job must find the same folder."""
    if launch := launch_name():
        options = zlib.crc32(ascii([job.config for job in jobs]).encode())
        return Path(f"outputs/{command.name}/{launch.replace(os.sep, '_')}_{options:08x}")
    if any(job.config.get("resume") for job in jobs):
        raise InputError("resume=true needs output=DIR, the folder of the run")
    if command.ranks_write and find_ranks().size > 1:
        raise InputError("several ranks need output=DIR, the folder that they share")
    stem = f"outputs/{command.name}/{datetime.now():%Y-%m-%d_%H-%M-%S}"
    folders = (Path(f"{stem}_{number}" if number else stem) for number in count())
    return next(folder for folder in folders if not folder.exists())


def _abandon_full_streams() -> None:
    """On its way out, Python would try their text again, and complain."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
