"""A table's blocks of cells as checked numbers and times."""

from collections.abc import Iterable, Iterator, Sequence
from operator import eq
from typing import NamedTuple

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import MAX_VALUE, Floats, listing
from dibit_sensor.recordings.advice import MAX_ARGUMENT, argument, either
from dibit_sensor.recordings.columns.channels import selection
from dibit_sensor.recordings.columns.survey import EXAMPLES, Column
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling.names import clean
from dibit_sensor.recordings.spelling.numbers import (
    BRACKETED,
    OTHER,
    TWO_WAYS,
    Notation,
    any_number,
    tidy,
    to_number,
)
from dibit_sensor.recordings.table import Block, Table, labels, quoted, shown
from dibit_sensor.recordings.time.seconds import Timing


class Batch(NamedTuple):
    """Good rows. `rows` is `(rows, columns)`, `times` is `(rows,)`, and `block` has their cells."""

    block: Block
    rows: Floats
    times: Floats | None

    def labels(self, column: Column) -> list[str]:
        cells = labels(self.block.columns[column.index])
        cleaned = {cell: clean(cell) for cell in set(cells)}
        return list(cells if all(map(eq, cleaned, cleaned.values())) else map(cleaned.__getitem__, cells))

    def keys(self, columns: Sequence[Column]) -> list[tuple[str, ...]]:
        """What each row has in these columns."""
        cells = (self.labels(column) for column in columns)
        return list(zip(*cells, strict=True)) if columns else [()] * len(self.rows)


class Values:
    def __init__(self, source: Source, table: Table, notation: Notation, timing: Timing) -> None:
        self._source = source
        self._table = table
        self._notation = notation
        self._timing = timing

    def markers(self, index: int | None, name: str) -> list[float]:
        """The numbers that stand for a missing value in a column, also as the file would round them."""
        markers = self._notation.markers(index, name)
        with np.errstate(over="ignore"):
            rounded = [np.array(markers).astype(dtype) for dtype in self._table.narrow]
        return markers + [float(value) for each in rounded for value in each if np.isfinite(value) and value]

    def batches(self, blocks: Iterable[Block], columns: Sequence[Column], preview: bool) -> Iterator[Batch]:
        """The rows before a bad one come before its error. A live source goes on without it."""
        markers = [self.markers(column.index, column.name) for column in columns]
        self._timing.rewind()
        for block in blocks:
            by_column = np.empty((len(columns), len(block.lines)))
            unread = np.zeros(by_column.shape, dtype=bool)
            for place, (column, values) in enumerate(zip(columns, by_column, strict=True)):
                cells = block.columns[column.index]
                values[:], bad = self._notation.parse(cells)
                if bad:
                    unread[place, self._notation.unmarked(cells, bad, column.index, column.name)] = True
                for marker in markers[place]:
                    values[values == marker] = np.nan
            self._table.points = self._notation.decimal != ","
            times = self._timing.read(block) if self._timing.columns else None
            refused = unread | (by_column > MAX_VALUE) | (by_column < -MAX_VALUE)
            faulty = refused.any(axis=0)
            if times is not None:
                faulty |= np.isnan(times)
            batch = Batch(block, by_column.T, times)
            if not faulty.any():
                yield batch
                continue
            row = int(faulty.argmax())
            if refused[:, row].any():
                error = self._error(
                    batch, columns, row, int(refused[:, row].argmax()), unread[:, row].tolist()
                )
            else:
                error = self._timing.error(block, row)
            if row and not self._source.live:
                yield _some(batch, list(range(row)))
            self._source.refuse(error, preview, int(faulty.sum()))
            if kept := np.flatnonzero(~faulty).tolist():
                yield _some(batch, kept)

    def _error(
        self, batch: Batch, columns: Sequence[Column], row: int, place: int, unread: list[bool]
    ) -> RecordingError:
        column = columns[place]
        line = batch.block.lines[row]
        value = float(batch.rows[row, place])
        cell = shown(batch.block.columns[column.index], row)
        text = self._notation.plain(cell)

        def error(why: str) -> RecordingError:
            return self._source.error(
                f"{quoted(cell)} in column {column.name} {why}", line, self._table.place
            )

        if not unread[place]:
            size = "infinite" if np.isinf(value) else f"beyond ±{MAX_VALUE:g}"
            return error(f"is {size}. {self._ways_out(columns, column, repr(value))}")
        if not column.numbers and column.texts:
            return error("is not a number, and nor are the others there. Leave the column out of --columns.")
        decimal = self._notation.decimal or "."
        if TWO_WAYS.fullmatch(text):
            mark = "," if "," in text else "."
            large, small = text.replace(mark, ""), text.replace(",", ".")
            readings = {f"--thousands {mark}": f"for {large}", f"--decimal {mark}": f"for {small}"}
            return either(error("could be either of two numbers."), readings)
        if to_number(text, decimal, OTHER[decimal]) is not None and any_number(text) is not None:
            readings = {f"--thousands {OTHER[decimal]}": "to read it as one number"}
            if others := [other for other in columns if other is not column]:
                readings[f"--columns {selection(others)}"] = "to leave the column out"
            return either(error("has digits in groups, as a large number or a list has."), readings)
        if any_number(text) is not None:
            return error(
                f'does not have the decimal mark "{decimal}". Correct it, or pass --decimal {OTHER[decimal]} '
                "if that is the file's mark."
            )
        why = f"is not a number. {self._ways_out(columns, column, text)}"
        if all(unread) and len(columns) > 1:
            why += f" If the line has the names of the columns, pass --header {line}."
        return error(why)

    def _ways_out(self, columns: Sequence[Column], column: Column, token: str) -> str:
        """Advice that covers every bad cell that the survey saw, so that one more try is enough."""
        tokens = {token.lower(): token}
        spoiled = [column]
        for each in columns:
            markers = self.markers(each.index, each.name)
            found = [tidy(each.examples[index]) for index in self._notation.parse(each.examples)[1]]
            found += [repr(value) for value in sorted(each.huge) if value not in markers]
            tokens |= {text.lower(): text for text in found if text.lower() not in tokens}
            if found and each is not column:
                spoiled.append(each)
        first, *others = tokens.values()
        where = listing([each.name for each in spoiled])
        flags = missing_flags([first, *others])
        if brackets := brackets_advice([first, *others]):
            said = brackets
        elif flags:
            said = f"If it marks a missing value, pass {flags}."
            if others:
                said = f"Other such cells in {where} are {listing(others, EXAMPLES)}. "
                said += f"If all mark missing values, pass {flags}."
        else:
            said = f"Such cells in {where} are too many or too long for --missing. Correct them."
        rest = [each for each in columns if each not in spoiled]
        if rest and not self._source.live and (others or not flags):
            said += f" To leave out {where}, pass --columns {selection(rest)}."
        return said


def missing_flags(tokens: Sequence[str]) -> str:
    """The flags that make these cells missing, or nothing if the survey may have seen only some."""
    if len(tokens) >= EXAMPLES or max(map(len, tokens)) > MAX_ARGUMENT:
        return ""
    return " ".join(f"--missing {argument(token)}" for token in tokens)


def brackets_advice(tokens: Sequence[str]) -> str:
    """How to read the numbers in brackets among these cells, or nothing if there are none."""
    bracketed = [token for token in tokens if BRACKETED.fullmatch(token)]
    if not bracketed:
        return ""
    others = [token for token in tokens if token not in bracketed]
    rest = f" {missing_flags(others)}".rstrip() if others else ""
    return f"For the sign of {bracketed[0]}, pass --brackets negative{rest}, or --brackets positive{rest}."


def _some(batch: Batch, kept: list[int]) -> Batch:
    lines, columns = batch.block
    cells = [each[kept] if isinstance(each, np.ndarray) else [each[row] for row in kept] for each in columns]
    times = None if batch.times is None else batch.times[kept]
    return Batch(Block([lines[row] for row in kept], cells), batch.rows[kept], times)
