"""metrics.json while a run goes on. At any moment, each scan in it is described as its files are."""

import json
import math
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from unrolled_admm.cli.ranks import launched_job
from unrolled_admm.errors import InputError
from unrolled_admm.io.atomic import write_error
from unrolled_admm.options import flatten
from unrolled_admm.report.metrics import METRICS, mean_metrics
from unrolled_admm.report.results import Encoded, read_results, write_results

Record = dict[str, Any]

# These options change no result. Files are compared by their contents, so they may move between runs.
_FREE = (
    "output",
    "resume",
    "threads",
    "device",
    "input",
    "checkpoint",
    "model.name",
    "mask_file",
    "maps_file",
    "trajectory_file",
)
_LOCK_SECONDS = 20.0


class Ledger:
    """The results of the scans `names`. This process answers for those in `own`, and other ranks for the rest.

    Args:
        config: The options, as they are to be stored.
        run: The checksums `weights` and `series_weights`, and `launch`, which tells this run's ranks from an earlier
            run's.
        resume: Keep the scans that the file lists. A job that its launcher has requeued keeps its own in any case.
    """

    def __init__(
        self, path: Path, names: list[str], own: Collection[str], config: Record, run: Record, *, resume: bool
    ) -> None:
        self.path, self.names, self.config, self.run = path, names, config, run
        self.resume = resume or self._is_requeued()
        self.scans: dict[str, Record] = {}
        self.failed: dict[str, str] = {}
        self._own, self._shared = set(own), len(own) < len(names)
        self._encoded: dict[str, tuple[Record, Encoded]] = {}
        self._file_is_ours = False
        if self.resume and path.exists():
            stored = read_results(path)
            if difference := self._difference(stored):
                raise InputError(f"{path}: {difference}; resume with the options that started the run, or drop resume")
            self.scans = {name: record for name, record in _records(stored, names).items() if self._is_whole(record)}

    @property
    def pending(self) -> list[str]:
        """The scans that have neither finished nor failed."""
        return [name for name in self.names if name not in self.scans and name not in self.failed]

    @property
    def mean(self) -> dict[str, float]:
        """Over the scans that have a reference."""
        scored = [metrics_of(record) for record in self.finished.values() if "psnr" in record]
        return mean_metrics(scored) if scored else {}

    @property
    def finished(self) -> dict[str, Record]:
        """`scans` in the order of the input."""
        return {name: self.scans[name] for name in self.names if name in self.scans}

    def claim(self, name: str) -> bool:
        """Take over another rank's scan with what that rank has finished of it. False if it has failed there."""
        self.take_in_other_ranks()
        self._own.add(name)
        if name in self.scans and not self._is_whole(self.scans[name]):
            del self.scans[name]
        return name not in self.failed

    def withdraw(self, name: str) -> None:
        """Call before a scan's files are replaced. It removes what an earlier run said about them."""
        if self.scans.pop(name, None) is not None:
            self.write()
        self.replace_earlier_run()

    def replace_earlier_run(self) -> None:
        """From now on, the file is this run's."""
        if not self._file_is_ours and self.path.exists():
            self.write()

    def add(self, name: str, record: Record) -> None:
        """Call once a scan's files are whole."""
        self.scans[name] = record
        self.write()

    def fail(self, name: str, message: str) -> None:
        """A run that gives nothing at all leaves the folder as it was."""
        self.failed[name] = message
        if self.scans.pop(name, None) is not None or self.scans or self._shared or self._file_is_ours:
            self.write()

    def write(self) -> None:
        """Bring the file up to date."""
        with _locked(self.path.with_name(".metrics.lock")) if self._shared else nullcontext():
            self.take_in_other_ranks()
            for name, record in self.scans.items():
                if name not in self._encoded or self._encoded[name][0] != record:
                    self._encoded[name] = record, Encoded.of(record)
            scans = {name: self._encoded[name][1] for name in self.finished}
            failed = {name: self.failed[name] for name in self.names if name in self.failed}
            results = {"mean": self.mean, "scans": scans, "failed": failed, "pending": self.pending}
            write_results(self.path, {**results, "config": self.config, "run": self.run})
        self._file_is_ours = True

    def _is_requeued(self) -> bool:
        if launched_job() is None:
            return False
        try:
            return self._is_same_launch(read_results(self.path))
        except InputError:
            return False

    def _is_same_launch(self, stored: Record) -> bool:
        run = stored.get("run")
        return isinstance(run, dict) and run.get("launch") == self.run["launch"] and self._has_same_weights(run)

    def _has_same_weights(self, run: Record) -> bool:
        """Earlier releases did not record the weights for a series."""
        ours = self.run["series_weights"]
        return run.get("weights") == self.run["weights"] and run.get("series_weights", ours) == ours

    def take_in_other_ranks(self) -> None:
        """Read what the file says of the scans that are not this process's."""
        if not self._shared:
            return
        try:
            stored = read_results(self.path)
        except InputError:
            stored = {}
        same_launch = self._is_same_launch(stored)
        if self._difference(stored) or not (same_launch or self.resume):
            stored = {}
        others = {name for name in self.names if name not in self._own}
        for name in others:
            self.scans.pop(name, None)
            self.failed.pop(name, None)
        self.scans |= _records(stored, others)
        if stored and same_launch:
            self.failed |= {name: message for name, message in stored["failed"].items() if name in others}

    def _difference(self, stored: Record) -> str | None:
        """Why the stored results are not this run's. A key that was added since they were stored is no reason."""
        if not all(isinstance(stored.get(key), dict) for key in ("config", "scans", "failed")):
            return "holds no results of scans"
        ours = dict(flatten(json.loads(Encoded.of(self.config))))  # as the file has them: a tuple is a list
        # A user's model may take any keywords, so there a new key does count.
        options = dict.fromkeys(key for key in ours if key.startswith("model.options."))
        for key, value in (options | dict(flatten(stored["config"]))).items():
            if key not in _FREE and ours.get(key) != value:
                return f"holds results with {key}={value}, not {ours.get(key)}"
        if isinstance(stored.get("run"), dict) and not self._has_same_weights(stored["run"]):
            return "holds results of other weights"
        return None

    def _is_whole(self, record: Record) -> bool:
        return all((self.path.parent / name).is_file() for name in record["outputs"])


def _records(stored: Record, names: Collection[str]) -> dict[str, Record]:
    """A record without a checksum, as the first release wrote them, cannot be matched to its input."""
    wanted, scans = set(names), stored.get("scans", {})
    return {
        name: record
        for name, record in scans.items()
        if name in wanted and isinstance(record, dict) and {"checksum", "outputs", "slices"} <= record.keys()
    }


def metrics_of(record: Mapping[str, Any]) -> dict[str, float]:
    """The file has null both for the PSNR of an exact result, and for what is undefined."""
    if "psnr" not in record:
        return {}
    missing = math.inf if record["nmse"] == 0 else math.nan
    return {name: missing if record[name] is None else record[name] for name in METRICS}


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """The lock is a folder: making one is atomic on network file systems too, many of which have no file locks."""
    holder, since = None, 0.0
    while True:
        try:
            lock.mkdir(parents=True)
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if (made := lock.stat().st_mtime_ns) != holder:
                    holder, since = made, time.monotonic()
                elif time.monotonic() > since + _LOCK_SECONDS:
                    lock.rmdir()  # its holder was killed
            time.sleep(0.02)
        except OSError as error:
            raise write_error(lock.parent, error) from error
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            lock.rmdir()
