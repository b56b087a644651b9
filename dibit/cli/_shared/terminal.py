"""Writing to the terminal. Names come from anywhere, so nothing printed is read as markup or controls."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dibit_aggregator.answers.display.table import cell
from dibit_protocol.time_text import show_age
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


def warn(text: str) -> None:
    _line(err, f"Warning: {text}", "yellow")


def complain(text: str) -> None:
    _line(err, f"Error: {text}", "red")


def write(content: bytes, file: Path | None) -> None:
    """To a file, or else to standard output."""
    if file:
        file.write_bytes(content)
    else:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()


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
    return "never" if moment is None else show_age(time.time() - moment)


def last_contact(sensor: Mapping[str, Any]) -> str:
    """Of a sensor or a device, as its list gives it."""
    heard = ago(sensor["last_contact"])
    return f"{heard}, retired" if sensor.get("retired") else heard


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """A bar on a terminal, and nothing elsewhere."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=err, transient=True, disable=not err.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=None)
        if err.is_terminal:
            _bars.append(bar)
        try:
            yield lambda step, share: bar.update(
                task, description=step, completed=share, total=None if share is None else 1
            )
        finally:
            _bars.clear()
