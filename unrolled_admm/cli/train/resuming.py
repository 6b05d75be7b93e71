"""Where a run starts, and what is said and done when it is stopped."""

import os
import signal
import subprocess
import zlib
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from unrolled_admm.cli import signals
from unrolled_admm.cli.ranks import slurm_job
from unrolled_admm.errors import InputError
from unrolled_admm.models.checkpoint import load_checkpoint, read_checkpoint
from unrolled_admm.models.network import Network
from unrolled_admm.report.terminal import say
from unrolled_admm.training.checkpoints import Interrupted, stored_state

_BEST = ("best.ckpt", "best.yaml")


def owner_of(options: Mapping[str, Any]) -> str | None:
    """Under SLURM, a name for this command in this job. Only a requeue repeats both."""
    job = slurm_job()
    return job and f"{job} {zlib.crc32(ascii({**options, 'resume': None}).encode()):08x}"


def checkpoint_to_resume(options: Mapping[str, Any], network: Network, monitor: str) -> Path | None:
    """last.ckpt, or None for a new run. An earlier run in the folder is never overwritten."""
    output, owner = Path(options["output"]), owner_of(options)
    last, best = output / "last.ckpt", [output / name for name in _BEST if (output / name).exists()]
    stored = read_checkpoint(last) if last.exists() and (options["resume"] or owner) else None
    requeued = owner and stored and stored_state(stored).get("owner") == owner
    if (last.exists() or best) and not (options["resume"] or requeued):
        raise InputError(f"output={output}: holds an earlier run; give resume=true or another folder")
    if stored is None:
        if best:
            _set_aside(best)
        return None
    if load_checkpoint(last).config != network.config:
        raise InputError(f"{last}: holds another model; resume with the options that started the run")
    if "optimizer_states" not in stored:
        raise InputError(f"{last}: holds weights but no training state; use init= instead of resume=true")
    if stored_state(stored).get("monitor", "val/psnr") != monitor:
        raise InputError(f"{last}: has another objective; resume with the options that started the run")
    say(f"Resuming from step {stored['global_step']} of {last}")
    return last


def stop_after(interruption: Interrupted, output: Path, *, first: bool) -> signals.Stop:
    """The line that ends the command. Under SLURM, the first rank answers SIGUSR1 by requeueing the job."""
    kept = "no step was finished"
    if interruption.step:
        kept = f"step {interruption.step} is saved in {output / 'last.ckpt'}; resume=true goes on from there"
    if first and interruption.number == getattr(signal, "SIGUSR1", None) and (job := slurm_job()):
        kept += f"; {_requeue(job)}"
    return signals.stopped_by(interruption.number, kept)


def _set_aside(best: list[Path]) -> None:
    folders = (best[0].with_name(f"earlier_{number}") for number in count(1))
    folder = next(folder for folder in folders if not os.path.lexists(folder))
    folder.mkdir()
    for path in best:
        path.rename(folder / path.name)
    say(f"note: there is no last.ckpt, so the run starts anew; its earlier best model is now in {folder}")


def _requeue(job: str) -> str:
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, capture_output=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return f"`scontrol requeue {job}` failed"
    return f"job {job} is requeued"
