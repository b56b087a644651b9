"""How results show themselves in Jupyter. Names come from anywhere, so all text is escaped here."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from dibit_protocol.errors import DibitError
from dibit_protocol.values import printable

_NEGATIVE, _NEUTRAL, _POSITIVE = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])


class Shown:
    """A result that has a card in cards.py and a picture in plots.py. Both load only when asked for."""

    def _repr_html_(self) -> str:
        from dibit_aggregator.answers.display import cards

        return cards.card_of(self)

    def plot(self, *channels: str) -> Any:
        """Draw it with matplotlib, for the named `channels` or for all, and return the axes."""
        try:
            from dibit_aggregator.answers.display import plots
        except ImportError:
            raise DibitError(
                'plot needs matplotlib, which the extra "plot" brings: pip install ".[plot]"'
            ) from None
        return plots.draw(self, channels)


class Cell(NamedTuple):
    text: str
    shade: float = math.nan
    """From −1 to 1, or NaN for no colour."""


def colours(shade: float) -> tuple[str, str]:
    """Of text and ground. Blue through white to red, which most colour-blind readers tell apart."""
    end = _POSITIVE if shade > 0 else _NEGATIVE
    red, green, blue = (_NEUTRAL + (end - _NEUTRAL) * min(abs(shade), 1)).astype(int)
    return "#ffffff" if abs(shade) > 0.6 else "#000000", f"#{red:02x}{green:02x}{blue:02x}"


def number(value: complex, error: float = 0) -> str:
    if value != value:
        return "–"
    return f"{value:.4g} ± {error:.2g}" if error > 0 else f"{value:.4g}"


def _safe(text: str) -> str:
    # Jupyter would read what lies between dollar signs as mathematics, but not across elements.
    return escape(printable(text)).replace("$", "<span>$</span>")


def _cell(cell: Cell | str, tag: str) -> str:
    text, shade = Cell(cell) if isinstance(cell, str) else cell
    style = "" if math.isnan(shade) else ' style="color:{};background:{}"'.format(*colours(shade))
    return f"<{tag}{style}>{_safe(text)}</{tag}>"


def card(
    title: str,
    headings: Sequence[str],
    lines: Iterable[Sequence[Cell | str]],
    notes: Iterable[str],
    warnings: Iterable[str],
) -> str:
    """A title, a table whose lines begin with their own heading, notes and warnings."""
    body = "".join(
        f"<tr>{_cell(first, 'th')}{''.join(_cell(each, 'td') for each in rest)}</tr>"
        for first, *rest in lines
    )
    head = "".join(_cell(heading, "th") for heading in headings)
    parts = [f"<p><strong>{_safe(title)}</strong></p>"]
    parts += [f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"] * bool(body)
    parts += [f"<p><small>{_safe(note)}</small></p>" for note in notes if note]
    parts += [
        f'<p style="border-left:3px solid #e69f00;padding-left:.6em">{_safe(each)}</p>' for each in warnings
    ]
    return f"<div>{''.join(parts)}</div>"
