"""The rows of delimited text. NumPy parses a regular block, and the csv module any other."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from dibit_sensor.recordings.layout import Layout
from dibit_sensor.recordings.lines import Lines, join_quoted, read_lines
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.splitting import BLANK, COMMENT, NAMES, NONE, Dialect, classify, unwrap
from dibit_sensor.recordings.table import Block, Cells, Table, quoted

ORDINARY = re.compile(r"""[ "']*[-+]?\.?\d""")
TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|summe:?|gesamt:?|totale:?", re.I)
STATISTIC = re.compile(r"(?:mean|average|avg|median|min|minimum|max|maximum|std|stdev|count)\.?:?", re.I)
# More lines of text than this are not a footer.
MAX_FOOTER = 100


class Delimited(Table):
    def __init__(
        self, source: Source, layout: Layout, encoding: str | None, format: str | None = None
    ) -> None:
        super().__init__(layout.names)
        delimiter = layout.dialect.delimiter
        separated = f"text separated by {NAMES.get(delimiter, quoted(delimiter))}"
        self.format = format or ("text with one column" if delimiter == NONE else separated)
        self.units = layout.units
        self._source = source
        self._layout = layout
        self._encoding = encoding
        self._dtype = np.dtype([("", "f8" if kind == "n" else "O") for kind in layout.kinds])
        for note in layout.notes:
            source.note(note)

    def blocks(self, preview: bool) -> Iterator[Block]:
        for lines in self._rows(preview):
            if block := self._parse_regular(lines):
                yield block
            else:
                yield from self._parse(lines)

    def _rows(self, preview: bool) -> Iterator[Lines]:
        """The lines that are rows. One that may be a footer is held until a row shows that it is not."""
        held: list[tuple[int, str]] = []
        for batch in join_quoted(read_lines(self._source, self._encoding, preview)):
            if self._layout.wrapped:
                batch = batch._replace(texts=list(map(unwrap, batch.texts)))
            if not held and batch.numbers[0] >= self._layout.start and all(map(ORDINARY.match, batch.texts)):
                yield batch
                continue
            kept: list[tuple[int, str]] = []
            for number, text in zip(batch.numbers, batch.texts, strict=True):
                ordinary = ORDINARY.match(text)
                if number < self._layout.start or (not ordinary and self._is_skipped(number, text)):
                    continue
                held.append((number, text))
                if ordinary or len(held) > MAX_FOOTER or not self._may_be_footer(text):
                    kept += held
                    held.clear()
            if kept:
                yield Lines([number for number, _ in kept], [text for _, text in kept], batch.cut)
        if held and (self._source.whole or not preview):
            more = f" and {len(held) - 1} more" if len(held) > 1 else ""
            self._source.note(f"Skipped line {held[0][0]} ({quoted(held[0][1], 40)}){more} below the rows.")

    def _is_skipped(self, number: int, text: str) -> bool:
        if BLANK.match(text) or not text.replace(self._layout.dialect.delimiter, "").strip():
            return True
        if COMMENT.match(text):
            self._source.note(f"Skipped comments among the rows, the first on line {number}.", "comments")
            return True
        if text.strip() in self._layout.preamble:
            self._source.note(f"Skipped lines that repeat the header, the first on line {number}.", "repeats")
            return True
        return False

    def _may_be_footer(self, text: str) -> bool:
        layout = self._layout
        cells = layout.dialect.split(text)
        index, label = next(((index, cell) for index, cell in enumerate(cells) if cell), (0, ""))
        labels = layout.kinds[index : index + 1] == "t"
        if TOTAL.fullmatch(label) or (STATISTIC.fullmatch(label) and not labels):
            return True
        alone = len(layout.names) > 1 and not any(cells[1:])
        odd = alone or not layout.least <= len(cells) <= len(layout.names)
        return odd and classify(layout.dialect, 0, text).kinds.startswith("t")

    def _parse_regular(self, lines: Lines) -> Block | None:
        dialect = self._layout.dialect
        if not self.points or (dialect.escape and any(dialect.escape in text for text in lines.texts)):
            return None
        with suppress(ValueError):
            records = np.loadtxt(
                lines.texts,
                dtype=self._dtype,
                delimiter=None if dialect.delimiter == " " else dialect.delimiter,
                quotechar=dialect.quote,
                comments=None,
                ndmin=1,
            )
            if len(records) == len(lines.texts):
                columns: list[Cells] = [records[name] for name in self._dtype.names or ()]
                for index, kind in enumerate(self._layout.kinds):
                    if kind != "n":
                        columns[index] = _unquoted(list(columns[index]), dialect)
                return Block(lines.numbers, columns)
        return None

    def _parse(self, lines: Lines) -> Iterator[Block]:
        layout, width = self._layout, len(self.names)
        try:
            rows = list(layout.dialect.rows(lines.texts))
        except csv.Error:
            rows = []
        if len(rows) != len(lines.texts):
            rows = [layout.dialect.split(text) for text in lines.texts]
        fault = None
        for index, cells in enumerate(rows):
            if len(cells) == width:
                continue
            if len(cells) >= layout.least and not "".join(cells[width:]).strip():
                rows[index] = (cells + [""] * width)[:width]
                continue
            number, text = lines.numbers[index], lines.texts[index]
            if lines.cut and len(cells) < width and index == len(rows) - 1:
                self._source.note(f"Skipped line {number} ({quoted(text, 40)}): the file ends within it.")
            else:
                fault = self._source.error(self._misfit(text, len(cells)), number)
            del rows[index:]
            break
        if rows:
            yield Block(lines.numbers[: len(rows)], list(zip(*rows, strict=True)))
        if fault:
            raise fault

    def _misfit(self, text: str, count: int) -> str:
        return (
            f"{quoted(text)} has {count} {'cell' if count == 1 else 'cells'}, but the table has "
            f"{len(self.names)} columns. Correct the line or put # before it, or check --delimiter "
            "and --decimal."
        )


def _unquoted(cells: Sequence[str], dialect: Dialect) -> Sequence[str]:
    """NumPy leaves the quotes on a cell that has a space before it."""
    if dialect.quote not in "".join(cells):
        return cells
    return [cell.strip().strip(dialect.quote) for cell in cells]


def open_toa5(source: Source, head: Sequence[tuple[int, str]], encoding: str | None) -> Table | None:
    """A Campbell Scientific table: lines for the station, names, units and processing, then the rows."""
    top = dict(head)
    if not source.full and not any(number > 4 for number in top):
        return None
    dialect = Dialect(next((mark for mark in ";\t" if top[1].lstrip('"TOA5').startswith(mark)), ","))
    names = dialect.split(top.get(2, ""))
    if not names:
        raise source.error("the TOA5 header has no names. Collect the table again.", 2)
    first = classify(dialect, 0, next((text for number, text in head if number > 4), ""))
    kinds = first.kinds.replace("m", "n").ljust(len(names), "n")[: len(names)]
    layout = Layout(dialect, names, 5, kinds, len(names), dict(enumerate(dialect.split(top.get(3, "")))))
    layout.preamble = frozenset(text.strip() for number, text in head if number < 5)
    return Delimited(source, layout, encoding, "TOA5")
