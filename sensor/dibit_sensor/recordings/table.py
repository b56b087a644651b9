"""What every format is turned into: named columns of cells, a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from dibit_protocol.values import Floats, printable

# A table wider than this is far more likely to lie on its side than to have so many channels.
MAX_COLUMNS = 10_000
# The column of values, where the format itself says that a table is long.
LONG_VALUE = "_value"

# Numbers where the format's own parser could read them, and text otherwise.
Cells: TypeAlias = Floats | Sequence[str]


class Block(NamedTuple):
    """One or more rows, by column. `lines` has each row's place in the file, for messages."""

    lines: Sequence[int]
    columns: Sequence[Cells]


class Chunk(NamedTuple):
    """`rows` is `(rows, channels)`, with NaN for missing. `times` is `(rows,)` seconds since 1970."""

    rows: Floats
    times: Floats | None


class Heading(NamedTuple):
    """A name and a unit for each column, either of which may be empty."""

    names: list[str]
    units: list[str]

    @classmethod
    def of(cls, names: list[str], units: dict[int, str]) -> "Heading":
        return cls(list(names), [units.get(index, "") for index in range(len(names))])


class Table(ABC):
    """The base of the formats. Column numbers start at 0, and a column with no name has an empty one."""

    format: str
    # What a message calls the place of a row.
    place = "line"
    # Whether every column is a channel whatever it holds, so that there is nothing to survey.
    plain = False
    # Whether "1.234" may be parsed without a second look; not so where points group thousands.
    points = True
    # Whether numbers in text must stay as they are written, as 08.30 must if it is a time.
    verbatim = False
    # Whether the format itself says that each row holds one named value.
    long = False
    # Rows per second, where the format gives that and no times.
    rate: float | None = None

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.units: dict[int, str] = {}
        # What the file declares: columns of numbers, and why others are no channels.
        self.numeric: set[int] = set()
        self.excluded: dict[int, str] = {}
        # Float types narrower than float64, in which a marker such as -99.9 is another number.
        self.narrow: set[str] = set()
        # The words of the lines above the rows, in case they are names that could not be lined up.
        self.unplaced: frozenset[str] = frozenset()
        # That of the rows read last, if new names have come among the rows.
        self.latest_heading: Heading | None = None

    @abstractmethod
    def blocks(self, preview: bool) -> Iterator[Block]:
        """The rows from the first. Those before a damaged one come before the error.

        A preview can be repeated, and never waits for a pipe.
        """


def quoted(text: str, most: int = 60) -> str:
    """A cell or a line, for a message."""
    text = text.strip() or text
    return '"' + printable(text if len(text) <= most else text[:most] + "…") + '"'


def labels(cells: Cells) -> Sequence[str]:
    """A column as text, whether or not it has been parsed."""
    if isinstance(cells, np.ndarray):
        return ["" if value != value else f"{value:.15g}" for value in cells.tolist()]
    return cells


def shown(cells: Cells, row: int) -> str:
    """A cell as text, whether or not it has been parsed."""
    cell = cells[row]
    return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
