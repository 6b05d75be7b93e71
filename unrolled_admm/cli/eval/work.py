"""The scans of a job, and which of them this process does."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from unrolled_admm.cli import signals
from unrolled_admm.cli.eval.ledger import Ledger
from unrolled_admm.cli.eval.settings import Settings
from unrolled_admm.cli.eval.sources import list_sources, open_source, output_names
from unrolled_admm.cli.ranks import Ranks, find_ranks
from unrolled_admm.data.acquisition import Acquisition
from unrolled_admm.errors import InputError
from unrolled_admm.io.formats import cfl
from unrolled_admm.reconstruction.source import Source, from_file
from unrolled_admm.report.terminal import progress_bar, say

#: It is told the share of a scan that is newly done.
Advance = Callable[[float], None]


@dataclass(frozen=True)
class Work:
    """The `paths` of all scans by the names of their results. No result may replace one of the `inputs`."""

    settings: Settings
    paths: dict[str, Path]
    skipped: Sequence[tuple[Path, str]]
    inputs: list[Path]
    ranks: Ranks
    _said: set[str] = field(default_factory=set)

    @classmethod
    def find(cls, settings: Settings, models: Sequence[str | Path]) -> "Work":
        """For the `input` of the settings."""
        if settings.input is None:
            raise InputError("input=null: name a file or a folder")
        scans, skipped = list_sources(settings.input)
        # Tasks that are given a single file usually have one each.
        ranks = find_ranks() if Path(settings.input).is_dir() else Ranks()
        if (points := settings.acquisition.trajectory_file) and len(scans) > 1:  # it may lie among the scans
            same = {file.resolve() for file in (Path(points), *cfl.pair_of(Path(points)))}
            scans = [path for path in scans if path.resolve() not in same]
        others = (*models, settings.acquisition.mask_file, settings.acquisition.maps_file)
        inputs = [*scans, *(Path(path) for path in others if path)]
        return cls(settings, dict(zip(output_names(scans), scans, strict=True)), skipped, inputs, ranks)

    @property
    def own(self) -> list[str]:
        """The names of this rank's scans."""
        return list(self.paths)[self.ranks.rank :: self.ranks.size]

    def open(self, name: str) -> Acquisition:
        """The scan as it is measured under the settings."""
        settings, config = self.settings, self.settings.acquisition
        scan = open_source(self.paths[name], settings.read, config.trajectory_file)
        return Acquisition(scan, config, correct_delays=settings.correct_delays)

    def begin(self, acquisition: Acquisition) -> Source:
        """Say what was read, and give the scan's problems with their references."""
        for line in acquisition.describe():
            if line not in self._said:
                say(line)
                self._said.add(line)
        return from_file(acquisition, torch.device(self.settings.device), real=self.settings.real, with_target=True)

    def go_through(self, ledgers: Sequence[Ledger], attempt: Callable[[str, Advance], None]) -> None:
        """Call `attempt` for each scan that falls to this rank. It enters the results in the `ledgers`."""
        own = self.own
        for path, reason in self.skipped if self.ranks.rank == 0 else ():
            say(f"{path.name}: skipped ({reason})")
        try:
            with progress_bar(len(own), hidden=self.ranks.rank > 0) as advance:
                for name in own:
                    signals.check()
                    attempt(name, advance)
                # The other ranks may not exist. If they do, they work from the front.
                for name in () if self.ranks.certain else reversed(self.paths):
                    signals.check()
                    claimed = [ledger.claim(name) for ledger in ledgers if name not in own]
                    if any(claimed):
                        attempt(name, lambda share: None)
        except signals.Stop:
            finished = sum(all(name in ledger.scans for ledger in ledgers) for name in self.paths)
            kept = f"{finished} of {len(self.paths)} scans are finished; resume=true goes on in {self.settings.output}"
            raise signals.stopped_by(signals.received(), kept) from None

    def is_last(self, pending: int) -> bool:
        """Whether this rank is the one to sum up, with so many scans still to do. If not, it says why."""
        rank = f"Rank {self.ranks.rank} of {self.ranks.size}"
        if not self.own:
            say(f"{rank} has nothing to do: there are only {len(self.paths)} scan(s)")
        elif pending:
            say(f"{rank} is done; {pending} scan(s) are left to the others")
        return bool(self.own) and not pending

    def say_end(self, records: Iterable[Mapping[str, Any]], failed: int) -> None:
        """The lines below the table."""
        if all(record["acceleration"] < 1.001 and record["reference"] for record in records):
            say("note: the data are fully sampled; mask=KIND or mask_file=FILE undersamples them")
        tally = f" ({failed} of {len(self.paths)} scans failed)" if failed else ""
        say(f"Results are in {self.settings.output}{tally}")
