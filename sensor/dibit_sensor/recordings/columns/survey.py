"""What each column holds, from one pass over a table's preview in constant memory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import MAX_VALUE, Floats
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import dates
from dibit_sensor.recordings.spelling.names import channel_names
from dibit_sensor.recordings.spelling.numbers import DECORATED, Notation
from dibit_sensor.recordings.table import Block, Cells, Table, shown

# Enough text cells to tell dates from labels, and markers from free text.
EXAMPLES = 21
# So many dates with no number among them show that a column has only dates.
MANY = 100
# Noise rises this many times in a row about once in 40 million.
CONVINCING = 10
# A column with more different cells than this names no devices or quantities.
MAX_LABELS = 2000


@dataclass(eq=False)
class Column:
    index: int
    name: str = ""
    # The name as the file has it, which may be empty.
    written: str = ""
    unit: str = ""
    numbers: int = 0
    texts: int = 0
    examples: list[str] = field(default_factory=list)
    # Infinities, and other numbers too large to send.
    huge: set[float] = field(default_factory=set)
    first_cell: str = ""
    last_cell: str = ""
    starts_missing: bool = True
    integral: bool = True
    first: float = math.nan
    last: float = math.nan
    low: float = math.inf
    high: float = -math.inf
    # Steps from one number to the next: up, down, and up by exactly 1.
    rises: int = 0
    falls: int = 0
    ones: int = 0
    # The usual step among the first, and how many steps are within a quarter of it.
    step: float = math.nan
    even: int = 0
    # Whether all numbers could be times of day written as 1305 or 130500.
    sexagesimal: bool = True
    # The different cells of a column of text or whole numbers, up to one more than MAX_LABELS.
    labels: set[str | float] = field(default_factory=set)
    # How many rows there are down to the last that has something in this column.
    reach: int = 0
    # The three fields of dates that end in the year, as the largest and the smallest seen of each.
    date_high: tuple[int, ...] = ()
    date_low: tuple[int, ...] = ()
    # The order shown by the first date that has a field over 12.
    date_order: str | None = None

    @property
    def steps(self) -> int:
        return max(0, self.numbers - 1)

    @property
    def empty(self) -> bool:
        return not self.numbers and not self.texts

    @property
    def numeric(self) -> bool:
        """Whether any text in the column is a fault among numbers, and not the other way round."""
        if self.numbers >= self.texts:
            return self.numbers > 0
        # A sensor that mostly says ERR still has readings, where a column of labels has many words.
        return len(self.examples) <= 2 and (self.rises + self.falls >= 3 or not self.integral)

    @property
    def decorated(self) -> bool:
        """Whether its text is mostly numbers with a mark or a unit, such as (3.1) or 12 V."""
        found = sum(bool(DECORATED.fullmatch(text)) for text in self.examples)
        return not self.numeric and len(self.examples) > 2 and 2 * found > len(self.examples)

    @property
    def dated(self) -> bool:
        """Whether it holds dates or times of day as text."""
        return self.texts > self.numbers and 2 * sum(map(dates.is_time, self.examples)) > len(self.examples)

    @property
    def steady(self) -> bool:
        """Whether it moves one way in steps of about one size, but for a few gaps or restarts."""
        return self.steps >= CONVINCING and self.even >= 0.85 * self.steps and self._turns <= 0.02

    @property
    def clocklike(self) -> bool:
        """Whether it could be an irregular clock, a slow one that stalls, or one that starts over often."""
        moves = self.rises + self.falls
        if self.steps < CONVINCING or moves < 2:
            return False
        if self._turns <= 0.02:
            return moves >= max(CONVINCING, self.steps / 2) or self.even == moves
        return (
            self.even >= 0.74 * moves and moves >= CONVINCING and self.high - self.low >= 3 * abs(self.step)
        )

    @property
    def _turns(self) -> float:
        """The share of its moves that go against the others."""
        return min(self.rises, self.falls) / max(1, self.rises + self.falls)

    def add(self, cells: Cells, notation: Notation, above: int) -> None:
        """Take the next cells, which have `above` rows before them."""
        if not above and len(cells) > 2 * MANY:
            # The first cells may show that the rest are dates.
            self.add(cells[: 2 * MANY], notation, 0)
            above = 2 * MANY
            cells = cells[above:]
        self.last_cell = shown(cells, -1)
        if self.texts > MANY and not self.numbers and not isinstance(cells, np.ndarray) and self.dated:
            # Trying each date as a number would take longer than all the rest.
            self._add_dates(cells)
            self.reach = above + len(cells)
            self._add_labels(cells)
            return
        values, bad = notation.parse(cells)
        bad = notation.unmarked(cells, bad, self.index, self.name)
        if not above:
            self.first_cell = shown(cells, 0)
            self.starts_missing = bool(np.isnan(values[0])) and bad[:1] != [0]
        present = ~np.isnan(values)
        if bad or present.any():
            last = len(values) - 1 - int(present[::-1].argmax()) if present.any() else 0
            self.reach = above + 1 + max([last, *bad[-1:]])
        self._add_numbers(values if present.all() else values[present])
        if bad:
            texts = [str(cells[row]).strip() for row in bad]
            self.texts += len(texts)
            if len(self.examples) < EXAMPLES:
                self.examples = list(dict.fromkeys(self.examples + texts))[:EXAMPLES]
            self._add_dates(texts)
            self._add_labels(texts)

    def _add_labels(self, cells: Iterable[str | float]) -> None:
        if len(self.labels) <= MAX_LABELS:
            self.labels.update(cells)

    def _add_numbers(self, values: Floats) -> None:
        self.numbers += len(values)
        low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
        if low < -MAX_VALUE or high > MAX_VALUE:
            self.huge.update(
                np.unique(values[np.abs(values) > MAX_VALUE])[: EXAMPLES - len(self.huge)].tolist()
            )
            values = values[np.abs(values) < 1e300]
            low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
        if not len(values):
            return
        steps = np.empty(len(values))
        steps[0] = values[0] - self.last
        np.subtract(values[1:], values[:-1], out=steps[1:])
        self.rises += int(np.count_nonzero(steps > 0))
        self.falls += int(np.count_nonzero(steps < 0))
        self.ones += int(np.count_nonzero(steps == 1))
        if math.isnan(self.step):
            moves = np.sort(steps[np.abs(steps) > 0])
            if len(moves):
                self.step = float(moves[len(moves) // 2])
        least, most = sorted((0.75 * self.step, 1.25 * self.step))
        self.even += int(np.count_nonzero((steps >= least) & (steps <= most)))
        self.integral = self.integral and bool((values == np.floor(values)).all())
        if self.integral and len(self.labels) <= MAX_LABELS:
            self._add_labels(np.unique(values).tolist())
        if self.sexagesimal:
            self.sexagesimal = self.integral and bool(((values % 100 < 60) & (values % 10_000 < 6000)).all())
        self.low, self.high = min(self.low, low), max(self.high, high)
        self.first = float(values[0]) if math.isnan(self.first) else self.first
        self.last = float(values[-1])

    def _add_dates(self, texts: Sequence[str]) -> None:
        ends = [match.end() for match in map(dates.YEAR_LAST.match, self.examples) if match]
        if not ends:
            return
        # Cut short, most dates repeat. The margin is for fields that are longer than the examples'.
        end = max(ends) + (8 if self.examples[0][:1].isalpha() else 4)
        for found in dates.YEAR_LAST.findall("\n".join(dict.fromkeys(text.lstrip()[:end] for text in texts))):
            fields = tuple(map(int, found))
            self.date_high = tuple(map(max, self.date_high or fields, fields))
            self.date_low = tuple(map(min, self.date_low or fields, fields))
            if self.date_order is None and (fields[0] > 12) != (fields[1] > 12):
                self.date_order = "dmy" if fields[0] > 12 else "mdy"


@dataclass
class Survey:
    columns: list[Column]
    rows: int
    # Whether it saw every row that will be read.
    whole: bool
    # What stopped it. Reading will meet the same, after the rows that come before.
    fault: RecordingError | None


def survey(source: Source, table: Table, blocks: Iterable[Block], notation: Notation) -> Survey:
    columns: list[Column] = []
    rows = 0
    fault = None
    try:
        for block in blocks:
            if len(columns) < len(block.columns):
                columns += list(map(Column, count(), channel_names(table.names)))[len(columns) :]
            for column, cells in zip(columns, block.columns, strict=True):
                column.add(cells, notation, rows)
            rows += len(block.lines)
            table.points = notation.allows_points()
    except RecordingError as error:
        if not rows:
            raise
        fault = error
    columns += [Column(index) for index in range(len(columns), len(table.names))]
    for column, name, written in zip(columns, channel_names(table.names), table.names, strict=True):
        column.name, column.written = name, written.strip()
        column.unit = table.units.get(column.index, "")
    return Survey(columns, rows, source.whole and fault is None, fault)
