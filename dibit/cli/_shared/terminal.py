"""Writing to the terminal. Names come from anywhere, so nothing printed is read as markup or controls."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dibit_aggregator.answers.display.table import cell
from dibit_protocol.values import printable

# A pipe has no width to fit.
_width = None if sys.stdout.isatty() or "COLUMNS" in os.environ else 160
out = Console(markup=False, highlight=False, emoji=False, width=_width)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)
_bars: list[Progress] = []


def _line(console: Console, text: str, style: str | None) -> None:
    """A terminal gets it wrapped between words, and above a progress bar. A pipe gets one line."""
    if console.is_terminal and _bars:
        console = err
    console.print(printable(text), style=style, soft_wrap=not console.is_terminal)


def say(text: str = "", style: str | None = None) -> None:
    _line(out, text, style)


def caution(text: str) -> None:
    _line(err, f"Warning: {text}", "yellow")


def complain(text: str) -> None:
    _line(err, f"Error: {text}", "red")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> Table:
    """The first `left` columns are text, and the others numbers."""
    found = Table(box=None, pad_edge=False, header_style="bold")
    for index, heading in enumerate(headings):
        found.add_column(
            Text(printable(heading)), justify="left" if index < left else "right", overflow="fold"
        )
    for row in rows:
        found.add_row(*(Text(cell(value)) for value in row))
    return found


def ago(moment: float | None) -> str:
    if moment is None:
        return "never"
    seconds = max(time.time() - moment, 0)
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """A bar on a terminal, and nothing elsewhere."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=err, transient=True, disable=not err.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=None)
        _bars.extend([bar] * err.is_terminal)
        try:
            yield lambda step, share: bar.update(
                task, description=step, completed=share, total=None if share is None else 1
            )
        finally:
            _bars.clear()
