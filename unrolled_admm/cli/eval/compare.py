"""`compare=[...]`: several models on the same data. Each has a folder as in a run of its own, and can be resumed."""

import gc
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from unrolled_admm.cli import signals
from unrolled_admm.cli.eval.checksums import files_checksum
from unrolled_admm.cli.eval.entries import Entry, naming, read_entries
from unrolled_admm.cli.eval.evaluation import Evaluation, failing
from unrolled_admm.cli.eval.ledger import metrics_of
from unrolled_admm.cli.eval.scoring import Outputs, Scored, reconstruct_and_score
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.eval.shared_scan import SharedScan, shared_scan
from unrolled_admm.cli.eval.timing import warm_up
from unrolled_admm.cli.eval.work import Advance, Work
from unrolled_admm.cli.options.job import Job, Outcome
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.errors import InputError
from unrolled_admm.io import refuse_overwrite
from unrolled_admm.models.parameters import count_parameters
from unrolled_admm.reconstruction.scheduler import check_memory
from unrolled_admm.reconstruction.source import Source
from unrolled_admm.report.model_table import print_models, write_rows
from unrolled_admm.report.paired import ModelResults, summarise
from unrolled_admm.report.results import write_results
from unrolled_admm.report.slice_view import SliceView

_ROWS = "comparison.csv"
_SUMMARY = "comparison.json"


def compare_models(job: Job, settings: Settings) -> Outcome:
    """A failure costs only that model's result for that scan; the exit status is then 1."""
    entries = read_entries(job, settings)
    work = Work.find(settings, [entry.model.source for entry in entries])
    tables = [settings.output / _ROWS, settings.output / _SUMMARY]
    refuse_overwrite(tables, work.inputs)

    def withdraw(name: str) -> None:
        for path in (*tables, _figure_path(work, name)):
            path.unlink(missing_ok=True)
        for ledger in ledgers:  # else a model that has not begun yet would keep the run from being resumed
            ledger.replace_earlier_run()

    runs = [_ComparedModel(entry, work, withdraw) for entry in entries]
    ledgers = [run.ledger for run in runs]
    work.go_through(ledgers, lambda name, advance: _attempt(runs, work, name, advance))
    for run in runs:
        run.finish()
        run.ledger.take_in_other_ranks()
    pending = {name for ledger in ledgers for name in ledger.pending}
    if work.is_last(len(pending)) and any(ledger.scans for ledger in ledgers):
        _sum_up(runs, work, job)
    return Outcome(int(any(run.failures for run in runs)))


class _ComparedModel(Evaluation):
    """Its time is fair, and in place of its own figures it stores its part of the common one.

    Before it replaces a scan's result, `withdraw` removes what all models together have said about that scan.
    """

    _advice = "; to give a key to one model alone, write it as in compare=[classical,{model:pretrained,adapt:true}]"

    def __init__(self, entry: Entry, work: Work, withdraw: Callable[[str], None]) -> None:
        with naming(entry.label):
            super().__init__(entry.model, work, entry.config, prefix=f"{entry.label}: ")
        self.label = entry.label
        self._withdraw_common = withdraw
        self._warm: set[Hashable] = set()
        self._shared: SharedScan | None = None

    @property
    def results(self) -> ModelResults:
        scans = {name: record | metrics_of(record) for name, record in self.ledger.finished.items()}
        return ModelResults(self.label, self.settings.output.name, scans, self.ledger.failed)

    def panels_path(self, name: str) -> Path:
        return self.settings.output / "figure" / f"{name}.npz"

    def check_fits(self, source: Source) -> None:
        check_memory(source, self.model.for_frames(source.geometry.frames), self.settings.options)

    def solve(self, acquisition: Acquisition, shared: SharedScan, name: str, checksum: str, advance: Advance) -> None:
        self._shared = shared
        self.evaluate(acquisition, shared.source, name, checksum, advance)

    def _score(
        self, acquisition: Acquisition, source: Source, outputs: Outputs, advance: Callable[[int], None]
    ) -> Scored:
        assert self._shared is not None
        module = self.model.for_frames(acquisition.scan.frames)
        with _as_failure_of_the_model():
            for size, index in self._shared.examples.items():
                if size not in self._warm:
                    warm_up(source, index, module, self.settings)
                    self._warm.add(size)
            scored = reconstruct_and_score(
                acquisition, source, module, self.settings, outputs, advance, prefix=self.prefix, timed=True
            )
        scored.record |= {
            "maps_seconds": self._shared.maps_seconds,
            "parameters": count_parameters(module),
            "device": torch.device(self.settings.device).type,
            "threads": torch.get_num_threads(),
        }
        return scored

    def _withdraw(self, name: str) -> None:
        self._withdraw_common(name)
        super()._withdraw(name)

    def _figure_paths(self, name: str) -> list[Path]:
        return [self.panels_path(name)]

    def _draw(self, paths: list[Path], view: SliceView) -> list[Path]:
        from unrolled_admm.report.figures.side_by_side import store_panels

        return [store_panels(paths[0], view)]


@contextmanager
def _as_failure_of_the_model() -> Iterator[None]:
    """A user's model can raise anything, for example on a size that it cannot halve. The other models go on."""
    try:
        yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {' '.join(str(error).split())}") from error


def _attempt(runs: list[_ComparedModel], work: Work, name: str, advance: Advance) -> None:
    """All models on one scan. `waiting` holds those that a fault of the scan itself would cost their result."""
    waiting = [run for run in runs if name not in run.ledger.failed]
    with failing(waiting, name):
        acquisition = work.open(name)
        checksum = files_checksum(acquisition.files)
        refuse_overwrite([_figure_path(work, name)], [*work.inputs, *acquisition.files])
        waiting[:] = [run for run in waiting if not run.keeps(name, checksum)]
        advance(1 - len(waiting) / len(runs))
        if waiting:
            source = work.begin(acquisition)
            for run in waiting:
                with failing([run], name, run.prefix):
                    run.check_fits(source)
            waiting[:] = [run for run in waiting if name not in run.ledger.failed]
        if waiting:
            shared = shared_scan(acquisition, source, real=work.settings.real)
            for run in waiting:
                with failing([run], name, run.prefix):
                    run.solve(acquisition, shared, name, checksum, lambda share: advance(share / len(runs)))
    if work.settings.figures:
        _draw(runs, name, _figure_path(work, name))


def _figure_path(work: Work, name: str) -> Path:
    return work.settings.output / f"{name}.comparison.png"


def _draw(runs: list[_ComparedModel], name: str, path: Path) -> None:
    from unrolled_admm.report.figures.side_by_side import draw_side_by_side

    panels = {run.label: run.panels_path(name) if name in run.ledger.scans else None for run in runs}
    if any(panels.values()):
        draw_side_by_side(path, panels)
        gc.collect()  # figures are full of reference cycles, and would pile up over a folder


def _sum_up(runs: list[_ComparedModel], work: Work, job: Job) -> None:
    models, folder = [run.results for run in runs], work.settings.output
    summary = summarise(models)
    with signals.postponed():
        for run in runs:
            if not run.ledger.scans:  # its failures are not yet written
                run.ledger.write()
        write_rows(folder / _ROWS, models, list(work.paths), summary["paired"])
        write_results(folder / _SUMMARY, summary | {"config": job.config})
    print_models(summary, models, with_error_map=work.settings.error_map)
    records = [record for model in models for record in model.scans.values()]
    work.say_end(records, len({name for model in models for name in model.failed}))
