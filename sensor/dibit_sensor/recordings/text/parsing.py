"""Lines of one layout to columns of cells. NumPy parses a regular block, and the csv module any other."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Block, Cells, Table, quoted
from dibit_sensor.recordings.text.lines import Lines, note_cut
from dibit_sensor.recordings.text.splitting import Dialect, Layout

SWAP = bytes.maketrans(b".,", b",.")


class Parser:
    def __init__(self, source: Source, layout: Layout) -> None:
        self._source = source
        self._layout = layout
        self._kinds = layout.kinds[: len(layout.kinds) - layout.surplus]
        self._dtype = np.dtype([("", "f8" if kind == "n" else "O") for kind in self._kinds])

    def blocks(self, lines: Lines, table: Table, preview: bool) -> Iterator[Block]:
        block = None if table.verbatim else self._parse_regular(lines, table.points)
        if block:
            yield block
        else:
            yield from self._parse(lines, preview)

    def _parse_regular(self, lines: Lines, points: bool) -> Block | None:
        dialect = self._layout.dialect
        texts = lines.texts
        if dialect.escape and any(dialect.escape in text for text in texts):
            return None
        if not points:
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
                columns.append(_unquoted(cells if points else _swap_marks(cells), dialect))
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
        layout = self._layout
        width = len(layout.names)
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
            number, text = lines.numbers[index], lines.texts[index]
            start = index + 1
            if lines.cut and len(cells) < width and start == len(rows):
                note_cut(self._source, number, text)
            else:
                self._source.refuse(self._source.error(self._misfit(text, len(cells)), number), preview)
        if start < len(rows):
            yield Block(lines.numbers[start:], list(zip(*rows[start:], strict=True)))

    def _misfit(self, text: str, count: int) -> str:
        return (
            f"{quoted(text)} has {count} {'cell' if count == 1 else 'cells'}, but the table has "
            f"{len(self._layout.names)} columns. Correct the line or put # before it, or check --delimiter "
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
