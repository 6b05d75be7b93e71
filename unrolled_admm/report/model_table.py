"""A comparison of models as a table in the terminal, and as comparison.csv."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from unrolled_admm.io import atomic_path
from unrolled_admm.report.metrics import METRICS
from unrolled_admm.report.paired import FEWEST_PAIRS, TESTED, ModelResults
from unrolled_admm.report.terminal import COLUMNS, print_table, say, shown

_FROM_RECORD = (
    *METRICS,
    *("zero_filled_psnr", "acceleration", "iterations", "parameters", "seconds", "maps_seconds", "device", "threads"),
)
_MOST_NAMED = 5  # scans in one line


def write_rows(path: Path, models: Sequence[ModelResults], names: Sequence[str], paired: Sequence[str]) -> None:
    """A row for each model and scan, also where there is no result."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["model", "scan", *_FROM_RECORD, "paired", "warnings", "error"])
        for model in models:
            for name in names:
                record = model.scans.get(name, {})
                is_paired = bool(record) and name in paired
                remarks = ["; ".join(record.get("warnings", [])), model.failed.get(name)]
                cells = [model.label, name, *map(record.get, _FROM_RECORD), int(is_paired), *remarks]
                writer.writerow(map(_cell, cells))


def _cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula. An apostrophe keeps it text."""
    if isinstance(value, str):
        text = shown(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return None if isinstance(value, float) and math.isnan(value) else value


def print_models(summary: Mapping[str, Any], models: Sequence[ModelResults], *, with_error_map: bool) -> None:
    """The table of a `summarise`, and below it how its numbers were made."""
    rows = list(summary["models"].values())
    columns = {"Model": list(summary["models"]), "Parameters": [_sizes(row["parameters"]) for row in rows]}
    headings = list(columns)
    for key in TESTED if summary["counts"]["psnr"] else ():
        heading, form = COLUMNS[key]
        columns[key] = [_spread(row.get(key), form) for row in rows]
        headings.append(heading)
        chances = [row.get(key, {}).get("p_holm", math.nan) for row in rows]
        if not all(map(math.isnan, chances)):
            columns[f"p of {key}"] = ["-" if math.isnan(chance) else f"{chance:.3g}" for chance in chances]
            headings.append("p")
    columns["seconds"] = [_spread(row.get("seconds"), "{:.3f}") for row in rows]
    count = len(summary["paired"])
    title = f"Comparison on {count} scan(s)" + (": mean ± standard deviation" if count > 1 else "")
    print_table(title, [*headings, "Time, s"], list(zip(*columns.values(), strict=True)))
    say()
    for line in (
        *_left_out(summary, models),
        *_test(summary, models, was_made="p" in headings),
        *_fewer_maps(summary["paired"], models),
        *_time(summary["paired"], models, with_error_map=with_error_map),
    ):
        say(line)


def _sizes(sizes: Sequence[int]) -> str:
    return " or ".join(f"{size:,}" for size in sizes) or "-"


def _spread(numbers: Mapping[str, float] | None, form: str) -> str:
    parts = [numbers["mean"], numbers["std"]] if numbers else []
    return " ± ".join(form.format(part) for part in parts if not math.isnan(part)) or "-"


def _left_out(summary: Mapping[str, Any], models: Sequence[ModelResults]) -> Iterator[str]:
    for model in models:
        if not model.scans:
            yield f"{model.label} failed on every scan."
    paired, scored = len(summary["paired"]), summary["counts"]["psnr"]
    failed = sorted({name for model in models if model.scans for name in model.failed})
    if failed:
        more = f" and {len(failed) - _MOST_NAMED} more" if len(failed) > _MOST_NAMED else ""
        yield f"Left out for all models, because at least one failed there: {', '.join(failed[:_MOST_NAMED])}{more}."
    if scored < paired:
        rest = f"The quality is that of the other {scored}." if scored else "There are no quality metrics."
        yield f"{paired - scored} of {paired} scan(s) have no reference. {rest}"


def _test(summary: Mapping[str, Any], models: Sequence[ModelResults], *, was_made: bool) -> Iterator[str]:
    pairs = summary["counts"]["psnr"]
    if was_made:
        corrected = ", with Holm's correction for the number of models" if len(models) > 2 else ""
        yield f"p: two-sided Wilcoxon signed-rank test against {models[0].label}, on {pairs} pairs of scans{corrected}."
    elif pairs and models[0].scans:
        yield f"No p-value: the test needs {FEWEST_PAIRS} scans on which the models differ. Slices do not count apart."


def _fewer_maps(paired: Sequence[str], models: Sequence[ModelResults]) -> Iterator[str]:
    """A user's model takes only the first set of coil maps, unless it declares more."""
    working = [model for model in models if model.scans]
    sets = [[max(model.scans[name]["slices"]["map_sets"]) for name in paired] for model in working]
    most = list(map(max, zip(*sets, strict=True)))
    for model, own in zip(working, sets, strict=True):
        if own != most:
            yield f"{model.label} took one set of coil maps where others took two; map_sets=1 gives one to all."


def _time(paired: Sequence[str], models: Sequence[ModelResults], *, with_error_map: bool) -> Iterator[str]:
    records = [model.scans[name] for model in models if model.scans for name in paired]
    if not records:
        return
    machines = sorted({f"{record['device']} with {record['threads']} thread(s)" for record in records})
    extras = ["the error map"] if with_error_map else []
    extras += ["adapting"] if any("adapted" in record for record in records) else []
    included = f" It includes {' and '.join(extras)}." if extras else ""
    yield f"Time: for one scan, after a warm-up, on {' or '.join(machines)}; without reading and scoring.{included}"
    if maps := fmean(record["maps_seconds"] for record in records):
        yield f"It leaves out the coil maps, which all models share. They took {maps:.3f} s for one scan."
    if len(machines) > 1:
        yield "warning: the device or the threads changed when the run was resumed, so the times are not comparable"
