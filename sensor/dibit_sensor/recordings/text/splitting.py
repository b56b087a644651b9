"""Lines to cells, what is known of their layout, and which delimiter parts them best."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dibit_sensor.recordings.spelling.dates import is_time
from dibit_sensor.recordings.spelling.numbers import MISSING, any_number, tidy

# A spreadsheet's #N/A or #DIV/0! begins a row, not a comment.
COMMENT = re.compile(r"\s*(?:(?!#[A-Z/0]+[!?]|#N/?[AV]\b|#{3,}[,;\t])#+|%+|//+|```)")
BLANK = re.compile(r'[\s,;|"]*$')
# In order of trust: text often has commas and spaces in it, and seldom tabs.
DELIMITERS = ("\t", ";", "|", ",", " ")
NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# Stands for the delimiter of a file with one column.
NONE = "\x1f"
WRAPPED = re.compile(r"\s*[(\[]([-+\s]*\d[^()\[\]]*)[)\]],?\s*|(?=.*(?:,.*[,.]|\..*,))([^;]*);\s*")
STAMPED = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ")


def is_wrapped(texts: Sequence[str]) -> bool:
    changed = [unwrap(text) != text for text in texts]
    # Where semicolons part the cells, one at the end comes before an empty cell.
    parted = any(re.search(r";\s*\S", text) for text in texts) and texts[-1].rstrip().endswith(";")
    return 2 * sum(changed) >= len(texts) > 0 and not parted


def unwrap(text: str) -> str:
    """A row without what a print statement, or Arduino's serial monitor, put around it.

    >>> unwrap("(1, 2)"), unwrap("1.5,2;"), unwrap("10:00:00.123 -> 1,2")
    ('1, 2', '1.5,2', '10:00:00.123,1,2')
    """
    if match := WRAPPED.fullmatch(text):
        return match[1] or match[2]
    if match := STAMPED.match(text):
        return match[1] + next((mark for mark in DELIMITERS[:-1] if mark in text), " ") + text[match.end() :]
    return text


@dataclass(frozen=True)
class Dialect:
    """A delimiter of " " is any run of spaces and tabs."""

    delimiter: str
    quote: str = '"'
    escape: str | None = None

    def rows(self, texts: Iterable[str], strict: bool = True) -> Iterator[list[str]]:
        if self.delimiter == " ":
            texts = (text.replace("\t", " ").strip() for text in texts)
        return csv.reader(
            texts,
            delimiter=self.delimiter,
            quotechar=self.quote,
            escapechar=self.escape,
            skipinitialspace=True,
            strict=strict,
        )

    def split(self, text: str) -> list[str]:
        """The cells of one line, however it is quoted."""
        try:
            return [cell.strip() for cell in next(self.rows([text], strict=False), [])]
        except csv.Error:
            return [text]


@dataclass
class Layout:
    dialect: Dialect
    names: list[str]
    # The first line that may be a row.
    start: int
    # The letter of `Row.kinds` that each column mostly has.
    kinds: str
    # The fewest cells that a row may have. Columns beyond these may be left off its end.
    least: int
    units: dict[int, str] = field(default_factory=dict)
    # Lines above the rows. A logger that restarts writes them again.
    preamble: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)
    # Whether lines go through `unwrap` first.
    wrapped: bool = False
    # How many of the last names have no cell in most rows.
    surplus: int = 0
    # Whether the first column rises from row to row, as a time or a counter does under any name.
    rising: bool = False
    # As in `Table`.
    unplaced: frozenset[str] = frozenset()


class Row(NamedTuple):
    """A line of the sample. `kinds` has a letter for each cell: number, date, missing or text."""

    line: int
    text: str
    cells: list[str]
    kinds: str

    @property
    def width(self) -> int:
        return len(self.cells)

    @property
    def has_values(self) -> bool:
        return "n" in self.kinds or "d" in self.kinds

    @property
    def clean(self) -> bool:
        return self.has_values and "t" not in self.kinds


def classify(dialect: Dialect, line: int, text: str, missing: frozenset[str] = MISSING) -> Row:
    cells = dialect.split(text)
    return Row(line, text, cells, "".join(_kind(tidy(cell), missing) for cell in cells))


def _kind(cell: str, missing: frozenset[str]) -> str:
    if any_number(cell) is not None:
        return "n"
    if cell.lower() in missing:
        return "m"
    return "d" if is_time(cell) else "t"


def _weight(row: Row, delimiter: str) -> float:
    """How much a line looks like data. One that starts with a word may be "Sample rate, 100"."""
    if not row.has_values:
        return 0.0
    if delimiter == " " and "t" in row.kinds:
        # Spaces find a number in most prose, and in the dates and labels of other tables.
        return 0.02 if 2 * row.kinds.count("t") >= row.width else 0.1
    return 0.1 if row.kinds.lstrip("m").startswith("t") else 1.0


def usual_width(rows: Sequence[Row], delimiter: str) -> int:
    """The number of cells in a row of data, or 0 if there is none."""
    weights: dict[int, float] = {}
    for row in rows:
        if weight := _weight(row, delimiter):
            weights[row.width] = weights.get(row.width, 0) + weight
    if not weights:
        return 0
    # With few rows, the line of names decides between widths that are about as common.
    named = Counter(row.width for row in rows if row.width > 1 and set(row.kinds) == {"t"})
    return max(weights, key=lambda width: (weights[width] * (2 if named[width] else 1), width))


def find_delimiter(lines: Sequence[tuple[int, str]], decimal: str | None) -> str:
    """The most trusted delimiter that gives rows of one width with numbers in them."""
    support: dict[str, float] = {}
    tables: dict[str, list[Row]] = {}
    for delimiter in (*DELIMITERS, NONE):
        if delimiter == "," == decimal and not any('"' in text for _, text in lines):
            continue
        if delimiter not in (" ", NONE) and not any(delimiter in text for _, text in lines):
            continue
        rows = [classify(Dialect(delimiter), number, text) for number, text in lines]
        width = usual_width(rows, delimiter)
        rows = [row for row in rows if row.width == width]
        # In "1,<tab>2", the tab is only padding.
        padding = delimiter == "\t" and all(
            row.cells[0].endswith((",", ";")) for row in rows if row.has_values
        )
        if (width > 1 or (width and delimiter == NONE)) and not padding:
            support[delimiter] = sum(_weight(row, delimiter) for row in rows)
            tables[delimiter] = rows
    if not support:
        return next((mark for mark in DELIMITERS[:-1] if lines and mark in lines[-1][1]), NONE)
    best = next(mark for mark in support if support[mark] >= 0.45 * max(support.values()))
    if best in (" ", NONE) or " " not in tables or 2 * len(tables[" "]) < len(tables[best]):
        return best
    return " " if _spaces_do_better(tables[" "], tables[best], best) else best


def _spaces_do_better(spaced: Sequence[Row], rows: Sequence[Row], delimiter: str) -> bool:
    """Whether the delimiter is only a part of the numbers, as in "1,5 2,5", or of the space between them."""
    data = [row for row in rows if row.has_values]
    spaced = [row for row in spaced if row.has_values]
    if delimiter != ",":
        return not any(row.clean for row in data) and all(row.clean for row in spaced)
    # A line of names or a date that ends at a comma speaks for commas.
    named = not rows[0].has_values and not re.search(r"\d,\d", rows[0].text)
    if named or all(row.clean and "d" in row.kinds for row in data):
        return False
    loose = any(re.search(r"(?<!\d),|,(?!\d)", re.sub(r'"[^"]*"', "", row.text)) for row in data)
    inside = all(
        "," not in cell or kind != "t" or f'"{cell}"' in row.text for row, cell, kind in _cells(spaced)
    )
    return inside and not loose and sum(row.kinds.count("n") for row in spaced) > len(spaced)


def _cells(rows: Sequence[Row]) -> Iterator[tuple[Row, str, str]]:
    return ((row, cell, kind) for row in rows for cell, kind in zip(row.cells, row.kinds, strict=True))
