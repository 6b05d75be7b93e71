"""What the commands show: lines, tables and the progress bar."""

import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

#: The heading and the format of each number that a table can show.
COLUMNS = {
    "acceleration": ("Accel.", "{:.2f}×"),
    "iterations": ("Iter.", "{:.0f}"),
    "zero_filled_psnr": ("Zero-filled PSNR", "{:.2f}"),
    "psnr": ("PSNR", "{:.2f}"),
    "ssim": ("SSIM", "{:.4f}"),
    "nmse": ("NMSE", "{:.2e}"),
    "rlne": ("RLNE", "{:.2%}"),
    "paper_psnr": ("Paper PSNR", "{:.1f}"),
    "rel_err": ("RelErr", "{:.1e}"),
    "kkt": ("KKT", "{:.1e}"),
    "seconds": ("Time", "{:.1f} s"),
}

# Control characters, line separators, the marks that reverse the text after them, and bytes that are not UTF-8.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def shown(text: object) -> str:
    """The text, with an escape such as \\x1b for each character that a terminal would obey."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say(line: object = "", *, error: bool = False) -> None:
    """Print one line, which may hold names from files, on standard output or on standard error."""
    stream = sys.stderr if error else sys.stdout
    try:
        # One write, so that the lines of several ranks do not mix.
        print(shown(line) + "\n", end="", file=stream, flush=True)
    except OSError as failure:
        raise OSError(failure.errno, failure.strerror, "standard error" if error else "standard output") from failure


def say_error(error: object) -> None:
    """One line on standard error."""
    say(f"error: {error}", error=True)


def print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int = 1) -> None:
    """Plain text, so that no name is read as markup or cut short. The first `labels` columns are left-aligned."""
    rows = [[shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    say()
    say(title)
    for row in (headings, ["-" * width for width in widths], *rows):
        cells = enumerate(zip(row, widths, strict=True))
        say("  ".join(cell.ljust(width) if at < labels else cell.rjust(width) for at, (cell, width) in cells).rstrip())


def format_cells(record: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    """The numbers under `keys`, with a dash for one that is missing or undefined."""
    values = [(key, record.get(key)) for key in keys]
    return ["-" if value is None or math.isnan(value) else COLUMNS[key][1].format(value) for key, value in values]


def print_scans(model: str, scans: Mapping[str, Mapping[str, Any]], mean: Mapping[str, float]) -> None:
    """A row for each scan, and their mean. The paper's own measures are shown for its solvers only."""
    keys = [key for key in COLUMNS if any(key in record for record in scans.values())]
    if not any("kkt" in record["slices"]["stop_reason"] for record in scans.values()):
        keys.remove("kkt")
    if not any(record["iterations"] for record in scans.values()):
        keys.remove("iterations")
    if not model.startswith("paper_"):
        keys = [key for key in keys if key not in ("paper_psnr", "rel_err")]
    rows = [[name, *format_cells(record, keys)] for name, record in scans.items()]
    if mean and len(scans) > 1:
        rows.append(
            ["mean", *(cell if key in mean else "" for key, cell in zip(keys, format_cells(mean, keys), strict=True))]
        )
    print_table(f"Model: {model}", ["Scan", *(COLUMNS[key][0] for key in keys)], rows)


@contextmanager
def progress_bar(total: float, *, hidden: bool = False) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar, which is drawn only on a terminal."""
    if hidden or not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task("Reconstructing", total=total)
        yield lambda amount: progress.advance(task, amount)
