"""The eval command's options, checked before any work is done."""

import os
from dataclasses import dataclass, fields
from pathlib import Path

import torch

from unrolled_admm.cli.options.job import Job
from unrolled_admm.cli.ranks import find_ranks
from unrolled_admm.data.config import AcquisitionConfig
from unrolled_admm.errors import InputError
from unrolled_admm.io import ReadOptions, output_paths
from unrolled_admm.mri.delays import CorrectDelays, check_correct_delays
from unrolled_admm.options import check_flag, check_number
from unrolled_admm.reconstruction.batch import Options


@dataclass(frozen=True)
class Settings:
    """The keys of conf/eval.yaml."""

    acquisition: AcquisitionConfig
    read: ReadOptions
    output: Path
    input: str | None
    checkpoint: str | None
    iterations: int | None
    real: bool
    converge: bool
    adapt: bool
    by_plane: bool
    correct_delays: CorrectDelays
    trim_padding: bool
    error_map: bool
    format: str
    complex: bool
    figures: bool
    resume: bool
    threads: int | None
    device: str

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self) if item.type is bool):
            check_flag(name, getattr(self, name))
        check_correct_delays(self.correct_delays)
        check_number("iterations", self.iterations, at_least=1, whole=True, optional=True)
        check_number("threads", self.threads, at_least=1, at_most=1024, whole=True, optional=True)
        output_paths(self.output, "NAME", self.format, slices=1, keep_complex=self.complex)
        existing = next(folder for folder in (self.output, *self.output.absolute().parents) if os.path.lexists(folder))
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise InputError(f"output={self.output}: {existing} is not a folder that can be written to")
        try:
            torch.zeros(1, device=str(self.device)).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"device={self.device}: is not available to PyTorch here") from error

    @classmethod
    def from_job(cls, job: Job) -> "Settings":
        """Check the job's options, and set PyTorch's thread count from them."""
        options = job.config
        own = {item.name for item in fields(cls)} - {"acquisition", "read", "output"}
        parts = AcquisitionConfig.from_options(options), ReadOptions(**options["read"]), Path(options["output"])
        values = {name: options.get(name) for name in own}
        if values["device"] == "cuda" and torch.cuda.device_count() > 1:
            values["device"] = f"cuda:{find_ranks().local % torch.cuda.device_count()}"
        settings = cls(*parts, **values)  # type: ignore[arg-type]
        if settings.threads is not None:
            torch.set_num_threads(settings.threads)
        return settings

    @property
    def options(self) -> Options:
        """Those that say how to solve."""
        return Options(
            self.iterations,
            self.real,
            self.converge,
            by_plane=self.by_plane,
            trim_padding=self.trim_padding,
            error_map=self.error_map,
        )
