"""The config that a run leaves in its folder, from which `--config` repeats it."""

import os
from itertools import count
from pathlib import Path

from unrolled_admm.cli.options.config_files import to_yaml
from unrolled_admm.cli.options.job import Job
from unrolled_admm.io.atomic import atomic_path


def store_config(job: Job) -> None:
    """As config.yaml. No file is replaced: a run that resumes with other options writes config_2.yaml, and so on."""
    notes = [f"# Give the plug-in {source!a} with --plugin.\n" for source in job.plugins]
    text = "".join(notes) + to_yaml([job.config | {"resume": False}], "utf-8")
    contents = text.encode("utf-8", "surrogateescape")
    for number in count(1):
        path = Path(job.config["output"], "config.yaml" if number == 1 else f"config_{number}.yaml")
        if not os.path.lexists(path):
            with atomic_path(path) as temporary:
                temporary.write_bytes(contents)
        if path.is_file() and path.read_bytes() == contents:
            return
