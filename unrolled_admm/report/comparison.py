"""Several solvers on one problem, scored as the paper scores them: on the signed or complex image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unrolled_admm.models.solve import History
from unrolled_admm.report.metrics import paper_psnr
from unrolled_admm.report.terminal import COLUMNS, format_cells, print_table


@dataclass(frozen=True)
class Run:
    """One solver's last image and its curves."""

    model: str
    image: np.ndarray
    history: History

    @property
    def rlne(self) -> np.ndarray:
        """The RLNE after each iteration."""
        assert self.history.rlne is not None
        return self.history.rlne


@dataclass(frozen=True)
class Comparison:
    """The runs on one `truth`, which peaks at 1, under one `mask`."""

    image: str
    origin: str
    case: str
    truth: np.ndarray
    mask: np.ndarray
    runs: list[Run] = field(default_factory=list)

    def paper_psnr(self, run: Run) -> list[float]:
        """The paper's PSNR after each iteration."""
        rms = float(np.linalg.norm(self.truth)) / self.truth.size**0.5
        return [paper_psnr(rlne * rms) for rlne in run.rlne]

    def records(self, tolerances: Sequence[float]) -> Iterator[dict[str, Any]]:
        """An entry of metrics.json for each run: how it ended, and when it first met each RLNE tolerance."""
        for run in self.runs:
            psnr, history = self.paper_psnr(run), run.history
            steps = [
                {
                    "iterations": at + 1,
                    "rlne": run.rlne[at],
                    "paper_psnr": psnr[at],
                    "rel_err": history.rel_err[at],
                    "seconds": history.seconds[at],
                }
                for at in range(len(psnr))
            ]
            reached = {
                f"{limit:g}": next((step for step in steps if step["rlne"] <= limit), None) for limit in tolerances
            }
            labels = {"image": self.image, "origin": self.origin, "case": self.case, "model": run.model}
            yield {**labels, "sampling_rate": float(self.mask.mean()), **steps[-1], "reached": reached}


def print_comparisons(name: str, records: Sequence[dict[str, Any]], tolerances: Sequence[float]) -> None:
    """A row for each run: the paper's Table 1 if there are tolerances, else its Table 2."""
    keys = ("iterations", "rlne", "paper_psnr", "rel_err", "seconds")
    headings = [f"RLNE ≤ {limit:g}" for limit in tolerances] + [COLUMNS[key][0] for key in keys]
    rows = []
    for record in records:
        labels = [record["image"], record["case"], record["model"], f"{record['sampling_rate']:.2%}"]
        reached = [
            f"{step['iterations']} ({step['paper_psnr']:.1f} dB, {step['seconds']:.1f} s)" if step else "-"
            for step in record["reached"].values()
        ]
        rows.append([*labels, *reached, *format_cells(record, keys)])
    print_table(f"Experiment: {name}", ["Image", "Case", "Model", "Sampled", *headings], rows, labels=3)
