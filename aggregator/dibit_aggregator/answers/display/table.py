"""What a result shows of itself, whatever draws it. The terminal and the notebook both draw a `Table`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dibit_protocol.time_text import show_time
from dibit_protocol.values import Floats, printable

_NEGATIVE, _NEUTRAL, _POSITIVE = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])


class Shaded(NamedTuple):
    """A cell that is coloured where there is colour."""

    value: object
    shade: float
    """From −1 to 1, or NaN for no colour."""


class Lines(NamedTuple):
    headings: Sequence[str]
    lines: Sequence[Sequence[object]]
    """Of values as `cell` takes them."""
    left: int = 1
    """This many columns at the left are text, and the others numbers."""


class Grid(NamedTuple):
    """A matrix, of which each medium shows what it has room for. Shaped (channels, channels) but `means`."""

    channels: list[str]
    values: Floats
    shades: Floats
    means: Floats
    errors: Floats | None = None
    form: str | None = None
    """A fixed format for the numbers, such as ".2f"."""


class Table(NamedTuple):
    """Its parts, from top to bottom."""

    title: str
    above: Sequence[str] = ()
    caption: str = ""
    body: Lines | Grid | None = None
    below: Sequence[str] = ()


class Room(NamedTuple):
    """How much a medium shows. None stands for all."""

    lines: int | None = None
    columns: int | None = None
    way_out: str = ""
    """How to see the rest of a series."""

    def ends(self, count: int) -> list[int]:
        """The places of the lines to show: all, or the first few and the last."""
        if self.lines is None or count <= self.lines:
            return list(range(count))
        half = self.lines // 2
        return [*range(half), *range(count - half, count)]


def about_omitted(shown: int, count: int, what: str, way_out: str = "") -> list[str]:
    if shown == count:
        return []
    return [f"{shown:,} of {count:,} {what}. {way_out}".strip()]


def about_period(period: tuple[float, float] | None) -> list[str]:
    return [f"From {show_time(period[0])} to {show_time(period[1])}"] if period else []


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def cell(value: object) -> str:
    if isinstance(value, Shaded):
        return cell(value.value)
    if value is None or value != value:
        return "–"
    if isinstance(value, float | complex):
        return f"{value:.4g}"
    if isinstance(value, int):
        return f"{value:,}"
    return printable(str(value))


def formatted(value: float | None, form: str) -> str | None:
    """For a cell whose number needs other digits than `cell` gives."""
    return None if value is None or math.isnan(value) else format(value, form)


def with_error(value: complex, error: float) -> str:
    return f"{cell(value)} ± {error:.2g}"


def colours(shade: float) -> tuple[str, str]:
    """Of text and ground. Blue through white to red, which most colour-blind readers tell apart."""
    end = _POSITIVE if shade > 0 else _NEGATIVE
    red, green, blue = (_NEUTRAL + (end - _NEUTRAL) * min(abs(shade), 1)).astype(int)
    return "#ffffff" if abs(shade) > 0.6 else "#000000", f"#{red:02x}{green:02x}{blue:02x}"
