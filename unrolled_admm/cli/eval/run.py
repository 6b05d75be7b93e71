"""Evaluate one model on the scans of a job."""

import math
from pathlib import Path

from unrolled_admm.cli.eval.checksums import files_checksum
from unrolled_admm.cli.eval.evaluation import Evaluation, failing
from unrolled_admm.cli.eval.model import EvaluatedModel
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.eval.work import Advance, Work
from unrolled_admm.cli.options.job import Job, Outcome
from unrolled_admm.report.terminal import print_scans


def evaluate_scans(job: Job, settings: Settings) -> Outcome:
    """A scan that fails is named and costs only its own result; the exit status is then 1."""
    source = Path(settings.checkpoint) if settings.checkpoint else job.config["model"]["name"]
    work = Work.find(settings, [source])
    evaluation = Evaluation(EvaluatedModel(source, job.model_overrides, settings), work, job.config)
    ledger = evaluation.ledger

    def attempt(name: str, advance: Advance) -> None:
        with failing([evaluation], name):
            acquisition = work.open(name)
            checksum = files_checksum(acquisition.files)
            if evaluation.keeps(name, checksum):
                advance(1)
            else:
                evaluation.evaluate(acquisition, work.begin(acquisition), name, checksum, advance)

    work.go_through([ledger], attempt)
    evaluation.finish()
    if work.is_last(len(ledger.pending)) and ledger.finished:
        print_scans(evaluation.name, ledger.finished, ledger.mean)
        work.say_end(ledger.finished.values(), len(ledger.failed))
    psnr = ledger.mean.get("psnr", math.nan)
    return Outcome(int(evaluation.failures > 0), None if math.isnan(psnr) else psnr)
