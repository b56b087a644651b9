"""How results show themselves in Jupyter. Names come from anywhere, so all text is escaped here."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from dibit_aggregator.answers.display.table import (
    Grid,
    Lines,
    Room,
    Shaded,
    Table,
    about_omitted,
    cell,
    colours,
    with_error,
)
from dibit_protocol.values import printable

# More would not be read, and would swell the notebook's file.
_ROOM = Room(lines=12, columns=6, way_out="to_frame() has them all.")
_MOST_CHANNELS = 12


class Shown:
    """A result that describes its own table and picture."""

    warnings: list[str]

    def _table(self, room: Room) -> Table:
        raise NotImplementedError

    def _draw(self, channels: Sequence[str]) -> Any:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return _as_html(self._table(_ROOM), self.warnings)

    def plot(self, *channels: str) -> Any:
        """Draw it with matplotlib, for the named `channels` or for all, and return the axes."""
        return self._draw(channels)


def _as_html(table: Table, warnings: Iterable[str]) -> str:
    body = table.body
    below = list(table.below)
    if isinstance(body, Grid):
        shown = min(len(body.channels), _MOST_CHANNELS)
        below += about_omitted(shown, len(body.channels), "channels")
        body = _grid_lines(body, shown)
    parts = [f"<p><strong>{_safe(table.title)}</strong></p>", *map(_small, table.above)]
    if table.caption:
        parts.append(f"<p>{_safe(table.caption)}</p>")
    if body and body.lines:
        parts.append(_html_table(body))
    parts += map(_small, below)
    parts += [
        f'<p style="border-left:3px solid #e69f00;padding-left:.6em">{_safe(each)}</p>' for each in warnings
    ]
    return f"<div>{''.join(parts)}</div>"


def _grid_lines(grid: Grid, shown: int) -> Lines:
    def entry(i: int, j: int) -> Shaded:
        value = grid.values[i, j]
        if grid.errors is not None and grid.errors[i, j] > 0:
            value = with_error(value, grid.errors[i, j])
        return Shaded(value, grid.shades[i, j])

    names = grid.channels[:shown]
    lines = [[name, grid.means[i], *(entry(i, j) for j in range(shown))] for i, name in enumerate(names)]
    return Lines(["", "mean", *names], lines)


def _html_table(body: Lines) -> str:
    """Each line begins with a heading of its own."""
    head = "".join(_html_cell(heading, "th") for heading in body.headings)
    rows = "".join(
        f"<tr>{_html_cell(first, 'th')}{''.join(_html_cell(each, 'td') for each in rest)}</tr>"
        for first, *rest in body.lines
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"


def _html_cell(value: object, tag: str) -> str:
    style = ""
    if isinstance(value, Shaded) and not math.isnan(value.shade):
        style = ' style="color:{};background:{}"'.format(*colours(value.shade))
    return f"<{tag}{style}>{_safe(cell(value))}</{tag}>"


def _small(text: str) -> str:
    return f"<p><small>{_safe(text)}</small></p>"


def _safe(text: str) -> str:
    # Jupyter would read what lies between dollar signs as mathematics, but not across elements.
    return escape(printable(text)).replace("$", "<span>$</span>")
