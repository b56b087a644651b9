"""Draws a result's table in the terminal."""

from rich.console import Group, RenderableType
from rich.text import Text

from dibit.cli._shared import matrix, terminal
from dibit_aggregator.answers.display.table import Grid, Lines, Table
from dibit_protocol.values import printable


def drawn(table: Table, width: int, *, titled: bool = True) -> Group:
    parts: list[RenderableType] = [Text(printable(table.title), "bold")] if titled else []
    parts += [Text(printable(line), "dim") for line in table.above]
    if table.caption:
        parts.append(Text(f"\n{printable(table.caption)}", "bold"))
    match table.body:
        case Lines(headings, lines, left):
            parts.append(terminal.table(headings, lines, left=left))
        case Grid() as grid:
            parts.append(matrix.draw(grid.values, grid.shades, grid.channels, width, fixed=grid.form))
    parts += [Text(printable(line), "dim") for line in table.below]
    return Group(*parts)


def show(table: Table, *, titled: bool = False) -> None:
    """Without its title, a script finds the headings in the first line."""
    terminal.out.print(drawn(table, terminal.out.width, titled=titled))
