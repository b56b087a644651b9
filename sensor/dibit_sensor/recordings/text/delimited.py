"""The rows of delimited text. NumPy parses a regular block, and the csv module any other."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Block, Cells, Table, quoted
from dibit_sensor.recordings.text.footer import Footer
from dibit_sensor.recordings.text.lines import Lines, join_quoted, read_lines
from dibit_sensor.recordings.text.splitting import (
    BLANK,
    COMMENT,
    NAMES,
    NONE,
    Dialect,
    Layout,
    classify,
    unwrap,
)

ORDINARY = re.compile(r"""[ "']*[-+]?\.?\d""")
SWAP = bytes.maketrans(b".,", b",.")
# Neither blank nor a comment.
FILLED = re.compile(r"""[\s"',;|]*+[-+.]*+[^\W_]""")


class Delimited(Table):
    _comment = COMMENT

    def __init__(
        self, source: Source, layout: Layout, encoding: str | None, format: str | None = None
    ) -> None:
        super().__init__(layout.names)
        delimiter = layout.dialect.delimiter
        separated = f"text separated by {NAMES.get(delimiter, quoted(delimiter))}"
        self.format = format or ("text with one column" if delimiter == NONE else separated)
        self.units = layout.units
        self.unplaced = layout.unplaced
        self._source = source
        self._layout = layout
        self._encoding = encoding
        self._kinds = layout.kinds[: len(layout.kinds) - layout.surplus]
        self._dtype = np.dtype([("", "f8" if kind == "n" else "O") for kind in self._kinds])
        for note in layout.notes:
            source.note(note)

    def blocks(self, preview: bool) -> Iterator[Block]:
        for lines in self._rows(preview):
            if block := self._parse_regular(lines):
                yield block
            else:
                yield from self._parse(lines, preview)

    def _rows(self, preview: bool) -> Iterator[Lines]:
        """The lines that are rows. One that may be a footer is held until a row shows that it is not."""
        footer, start = Footer(self._layout, self._source), self._layout.start
        for batch in self._lines(preview):
            if batch.numbers[0] < start or not self._are_all_rows(batch.texts):
                kept = [
                    (number, text)
                    for number, text in zip(batch.numbers, batch.texts, strict=True)
                    if number >= start
                    and (ORDINARY.match(text) or not self._is_skipped(number, text, footer))
                ]
                batch = Lines([number for number, _ in kept], [text for _, text in kept], batch.cut)
            if (rows := footer.rows(batch)).texts:
                yield rows
        if self._source.whole or not preview:
            footer.end()

    def _are_all_rows(self, texts: list[str]) -> bool:
        """A quick check that no line is to be skipped."""
        # If the least and the greatest line begin with a digit, all do.
        if min(texts) >= "0" and max(texts) < ":":
            return True
        return all(map(FILLED.match, texts)) and self._layout.preamble.isdisjoint(map(str.strip, texts))

    def _lines(self, preview: bool) -> Iterator[Lines]:
        for batch in join_quoted(read_lines(self._source, self._encoding, preview)):
            yield batch._replace(texts=list(map(unwrap, batch.texts))) if self._layout.wrapped else batch

    def _is_skipped(self, number: int, text: str, footer: Footer) -> bool:
        if BLANK.match(text) or not text.replace(self._layout.dialect.delimiter, "").strip():
            footer.blank(number)
            return True
        if self._comment.match(text):
            self._source.note(f"Skipped comments among the rows, the first on line {number}.", "comments")
            return True
        if text.strip() in self._layout.preamble:
            self._source.note(f"Skipped lines that repeat the header, the first on line {number}.", "repeats")
            return True
        return False

    def _parse_regular(self, lines: Lines) -> Block | None:
        dialect, texts = self._layout.dialect, lines.texts
        if dialect.escape and any(dialect.escape in text for text in texts):
            return None
        if not self.points:
            if dialect.delimiter == ",":
                return None
            # NumPy knows only the point. A number that had one now has a comma, which leaves it to `_parse`.
            texts = _swap_marks(texts)
        records = self._load(texts)
        # Labels must stay as they are written, and a quoted cell may hold delimiters.
        if records is None and dialect.delimiter != " " and "t" not in self._kinds:
            text = "\n".join(texts)
            records = None if dialect.quote in text else self._load(_with_nan(text, dialect.delimiter))
        if records is None:
            return None
        columns: list[Cells] = []
        for name, kind in zip(self._dtype.names or (), self._kinds, strict=True):
            if kind == "n":
                columns.append(records[name].copy())
            else:
                cells = records[name].tolist()
                columns.append(_unquoted(cells if self.points else _swap_marks(cells), dialect))
        return Block(lines.numbers, columns + [np.full(len(records), np.nan)] * self._layout.surplus)

    def _load(self, texts: list[str]) -> NDArray[Any] | None:
        dialect = self._layout.dialect
        with suppress(ValueError):
            records = np.loadtxt(
                texts,
                dtype=self._dtype,
                delimiter=None if dialect.delimiter == " " else dialect.delimiter,
                quotechar=dialect.quote,
                comments=None,
                ndmin=1,
            )
            return records if len(records) == len(texts) else None
        return None

    def _parse(self, lines: Lines, preview: bool) -> Iterator[Block]:
        layout, width = self._layout, len(self.names)
        try:
            rows = list(layout.dialect.rows(lines.texts))
        except csv.Error:
            rows = []
        if len(rows) != len(lines.texts):
            rows = [layout.dialect.split(text) for text in lines.texts]
        start = 0
        for index, cells in enumerate(rows):
            if len(cells) == width:
                continue
            if len(cells) >= layout.least and not "".join(cells[width:]).strip():
                rows[index] = (cells + [""] * width)[:width]
                continue
            if start < index:
                yield Block(lines.numbers[start:index], list(zip(*rows[start:index], strict=True)))
            number, text, start = lines.numbers[index], lines.texts[index], index + 1
            if lines.cut and len(cells) < width and start == len(rows):
                self._source.note(f"Skipped line {number} ({quoted(text, 40)}): the file ends within it.")
            else:
                self._source.refuse(self._source.error(self._misfit(text, len(cells)), number), preview)
        if start < len(rows):
            yield Block(lines.numbers[start:], list(zip(*rows[start:], strict=True)))

    def _misfit(self, text: str, count: int) -> str:
        return (
            f"{quoted(text)} has {count} {'cell' if count == 1 else 'cells'}, but the table has "
            f"{len(self.names)} columns. Correct the line or put # before it, or check --delimiter "
            "and --decimal."
        )


def _swap_marks(texts: list[str]) -> list[str]:
    return (
        "\n".join(texts)
        .encode(errors="surrogatepass")
        .translate(SWAP)
        .decode(errors="surrogatepass")
        .split("\n")
    )


def _with_nan(text: str, mark: str) -> list[str]:
    """The lines with "nan" in their empty cells, which NumPy would refuse."""
    gap = f"{mark}nan{mark}"
    text = f"\n{text}\n".replace(2 * mark, gap).replace(2 * mark, gap)
    return text.replace(f"\n{mark}", f"\nnan{mark}").replace(f"{mark}\n", f"{mark}nan\n").split("\n")[1:-1]


def _unquoted(cells: Sequence[str], dialect: Dialect) -> Sequence[str]:
    """NumPy leaves the quotes on a cell that has a space before it."""
    if dialect.quote not in "".join(cells):
        return cells
    return [cell.strip().strip(dialect.quote) for cell in cells]


def open_toa5(source: Source, head: Sequence[tuple[int, str]], encoding: str | None) -> Table | None:
    """A Campbell Scientific table: lines for the station, names, units and processing, then the rows."""
    top = dict(enumerate((text for _, text in head), 1))
    if not source.full and len(top) <= 4:
        return None
    dialect = Dialect(next((mark for mark in ";\t" if top[1].lstrip('"TOA5').startswith(mark)), ","))
    names = dialect.split(top.get(2, ""))
    if not names:
        raise source.error("the TOA5 header has no names. Collect the table again.", 2)
    first = classify(dialect, 0, top.get(5, ""))
    kinds = first.kinds.replace("m", "n").ljust(len(names), "n")[: len(names)]
    layout = Layout(
        dialect, names, head[:4][-1][0] + 1, kinds, len(names), dict(enumerate(dialect.split(top.get(3, ""))))
    )
    layout.preamble = frozenset(text.strip() for _, text in head[:4])
    return Delimited(source, layout, encoding, "TOA5")
