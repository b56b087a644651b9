"""How numbers and missing values are spelled."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dibit_protocol.values import Floats
from dibit_sensor.recordings.table import Cells

MISSING = frozenset(
    {"", "?", ".", "-", "--", "---", "----", "–", "—", "\\n", "nil", "none", "null", "missing", "undefined"}
    | {"unavailable", "unknown"}
    | {"na", "n/a", "n.a.", "<na>", "#na", "#n/a", "#n/a n/a", "#nv", "nat", "nan", "-nan", "+nan"}
    | {"nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)
_AS_NAN = {spelling: "nan" for word in MISSING for spelling in (word, word.upper(), word.capitalize())}
_EXPONENT = r"(?:[ed][-+]?\d+)?"
# By decimal mark. Spaces and apostrophes can only be grouping, so they need no flag.
PLAIN = {
    ".": re.compile(rf"[-+]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|inf|infinity)", re.I | re.A),
    ",": re.compile(rf"[-+]?(?:\d+(?:,\d+)?{_EXPONENT}|inf|infinity)", re.I | re.A),
}
_SIMPLE = re.compile(r"-?\d+\.?\d*", re.A)
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’_])\d{3}(?:\1\d{3})*(?:\.\d+)?", re.A),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’_])\d{3}(?:\1\d{3})*(?:,\d+)?", re.A),
}
# 1,234 and 1.234 are each either a little over one or over a thousand.
TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_WAY = {
    mark: re.compile(rf"^(?! *[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$).*[{mark}]", re.M) for mark in ".,"
}
# Data loggers pad between a sign and its digits, and ledgers put the minus last.
_SIGN_APART = re.compile(r"([-+]) +(\.?\d[\d.,]*(?:[eE][-+]?\d+)?)|(\d(?:[\d.,' ]*\d)?)-", re.A)
# A number with a mark or a unit, such as (3.1), <0.5 or 12 V.
DECORATED = re.compile(r"\W{0,3}(?:\d+(?:,\d+)*(?:\.\d+)?|\d+(?:\.\d{3})*,\d+)(?:[eE][-+]?\d+)?\D{0,6}")
# Accountants write negative numbers so, and others estimates. Neither is a missing value.
BRACKETED = re.compile(r"\(\s*(\.?\d[\d.,]*)\s*\)")
# So many decimal commas with no point among them settle the mark, and the rest can be parsed quickly.
DECISIVE = 1000
OTHER = {".": ",", ",": "."}


def tidy(cell: str) -> str:
    """A cell without padding, and with signs, spaces and full-width digits made plain.

    >>> tidy(" − 3.1"), tidy("3.1-")
    ('-3.1', '-3.1')
    """
    if not cell.isascii():
        # Not all of NFKC: it would turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or "！" <= char <= "～" else char
            for char in cell
        ).replace("−", "-")
    cell = cell.strip()
    if match := _SIGN_APART.fullmatch(cell):
        return f"-{match[3]}" if match[3] else match[1] + match[2]
    return cell


def to_number(text: str, decimal: str, thousands: str | None) -> float | None:
    """The value of a tidy cell, if it is a number with these marks."""
    if PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", ".").lower().replace("d", "e"))
    match = GROUPED[decimal].fullmatch(text)
    if match and (match[1] in " '’" or match[1] == thousands):
        return float(text.replace(match[1], "").replace(",", "."))
    return None


def any_number(text: str) -> float | None:
    """The value of a tidy cell under the first convention that makes it a number."""
    if not text or text[0] not in "0123456789+-.iI" or ":" in text:
        return None
    if _SIMPLE.fullmatch(text):
        return float(text)
    if text.count(",") > 3 and "." not in text:
        # A list such as 101,102,103,104,105 is likelier than so large a number.
        return None
    for decimal, thousands in ((".", None), (",", None), (".", ","), (",", ".")):
        if (value := to_number(text, decimal, thousands)) is not None:
            return value
    return None


class Notation:
    """A file's decimal mark, thousands mark and markers of missing values.

    While `decimal` is None, cells are read under whichever mark fits, and vote.
    """

    def __init__(
        self, decimal: str | None, thousands: str | None, missing: Sequence[str], brackets: str | None = None
    ) -> None:
        self._brackets = brackets
        self.decimal = decimal
        self.thousands = thousands
        self.words = MISSING | {tidy(marker).lower() for marker in missing}
        self._markers = [tidy(marker) for marker in missing]
        # Markers that were given as COLUMN=VALUE, and those of them that turned out to be a cell's text.
        self.scoped = {marker: marker.rpartition("=") for marker in self._markers if "=" in marker[1:]}
        self.literal: set[str] = set()
        self._votes: Counter[str] = Counter()
        self._grouping: set[str] = set()
        self._settled = False
        # Whether a format's own parser, which assumes a point, gave numbers before the mark was known.
        self.took_points = False

    def own_markers(self, index: int | None, name: str) -> list[str]:
        """The markers that were given for one column, by its name or number."""
        return [value.strip() for column, _, value in self.scoped.values() if is_called(column, index, name)]

    def unmarked(self, cells: Cells, bad: list[int], index: int, name: str) -> list[int]:
        """Those of a column's rows with no number that don't have a marker of its own either."""
        words = {marker.lower() for marker in self.own_markers(index, name)}
        return [row for row in bad if tidy(str(cells[row])).lower() not in words] if words else bad

    def markers(self, index: int | None, name: str) -> list[float]:
        """The numbers that stand for a missing value in a column."""
        values = []
        for marker in self._markers + self.own_markers(index, name):
            value = to_number(marker, self.decimal or ".", self.thousands)
            doubtful = "," in marker and TWO_WAYS.fullmatch(marker)
            values.append(any_number(marker) if value is None and not doubtful else value)
        return [value for value in values if value is not None]

    def allows_points(self) -> bool:
        """Whether the decimal mark may still be a point, after the votes so far."""
        if self._votes[","] >= DECISIVE and not self._votes["."]:
            self.decimal = self.decimal or ","
        return self.decimal != ","

    def settle(self) -> None:
        """Fix the marks by the votes so far. With no votes, the first cell that can tell will."""
        self._settled = True
        if self.decimal is None and self._votes.total():
            self.decimal = "," if self._votes[","] > self._votes["."] else "."
        if self.decimal and self.thousands is None and OTHER[self.decimal] in self._grouping:
            self.thousands = OTHER[self.decimal]

    def parse(self, cells: Cells) -> tuple[Floats, list[int]]:
        """The values of a column, NaN where missing or not a number, and the rows that are not numbers."""
        if isinstance(cells, np.ndarray):
            self.took_points |= self.decimal is None
            if self.decimal is None and (fractions := np.count_nonzero(cells > np.floor(cells))):
                self._vote(".", int(fractions))
            return cells, []
        if (values := self._parse_regular(cells)) is not None:
            return values, []
        known = {cell: self._parse_cell(cell) for cell in dict.fromkeys(cells)}
        parsed = [known[cell] for cell in cells]
        return np.array(parsed, dtype=np.float64), [row for row, value in enumerate(parsed) if value is None]

    def _parse_regular(self, cells: Sequence[str]) -> Floats | None:
        """A whole column at once, if it has only plain numbers with one mark and common missing values."""
        text = "\n".join(map(_AS_NAN.get, cells, cells))
        mark = next((each for each in ",." if each in text), None)
        if "_" in text or not text.isascii():
            return None
        if mark and (self.decimal == OTHER[mark] or OTHER[mark] in text):
            return None
        if mark == "," and self._settled and self.decimal is None:
            return None
        with suppress(ValueError):
            values = np.array(list(map(float, text.replace(",", ".").split("\n"))))
            if mark and self.decimal is None and _ONE_WAY[mark].search(text):
                self._vote(mark, text.count(mark))
            return values if len(values) == len(cells) else None
        return None

    def _vote(self, mark: str, count: int) -> None:
        self._votes[mark] += count
        if self._settled:
            self.settle()

    def plain(self, cell: str) -> str:
        """A tidy cell, with a sign in place of its brackets if --brackets says which."""
        text = tidy(cell)
        match = BRACKETED.fullmatch(text) if self._brackets and text.lower() not in self.words else None
        if not match:
            return text
        return f"-{match[1]}" if self._brackets == "negative" else match[1]

    def _parse_cell(self, cell: str) -> float | None:
        text = self.plain(cell)
        value = any_number(text)
        if value is None:
            grouped = to_number(text, self.decimal or ".", self.thousands) if self.thousands else None
            if grouped is not None:
                return grouped
            if text.lower() not in self.words:
                return None
            self.literal.add(text.lower())
            return math.nan
        last = max(".,", key=text.rfind)
        if OTHER[last] in text:
            self._grouping.add(OTHER[last])
        if self.decimal is None and text.count(last) == 1 and not TWO_WAYS.fullmatch(text):
            self._vote(last, 1)
        if self._settled:
            value = to_number(text, self.decimal or ".", self.thousands)
        return math.nan if value is None and text.lower() in self.words else value


def is_called(given: str, index: int | None, name: str) -> bool:
    """Whether the COLUMN of COLUMN=VALUE is this column's name, in any case, or its number."""
    given = given.strip().casefold()
    return given == tidy(name).casefold() or (index is not None and given == str(index + 1))
