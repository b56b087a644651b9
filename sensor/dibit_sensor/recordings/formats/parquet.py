"""Parquet, through pyarrow, a batch at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dibit_sensor.recordings.formats.foreign import needs_extra
from dibit_sensor.recordings.source import BLOCK, Source
from dibit_sensor.recordings.table import Block, Cells, Table

MAGIC = b"PAR1\x15"


class Parquet(Table):
    format = "Parquet"
    place = "row"

    def __init__(self, source: Source) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise source.error(needs_extra("a Parquet file")) from None
        self._arrow = pyarrow
        self._source = source
        try:
            self._file = pyarrow.parquet.ParquetFile(source.file(), buffer_size=BLOCK, pre_buffer=False)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise self._damaged(error) from None
        fields = [each for field in self._file.schema_arrow for each in self._fields(field.name, field.type)]
        # pandas stores an index that has no name under one of its own.
        super().__init__(["" if name.startswith("__index_level_") else name for name, _ in fields])
        for index, (_, kind) in enumerate(fields):
            if pyarrow.types.is_nested(kind):
                self.excluded[index] = "a list, a tensor or a map"
            elif not self.names[index]:
                self.excluded[index] = "a data frame's index"
            if pyarrow.types.is_duration(kind):
                self.units[index] = "s"
            elif pyarrow.types.is_floating(kind) and kind.bit_width < 64:
                self.narrow.add(f"f{kind.bit_width // 8}")

    def _fields(self, name: str, kind: Any) -> Iterator[tuple[str, Any]]:
        """A column's name and type, or those of its fields, named `acc.x`, if it is a struct."""
        kind = getattr(kind, "storage_type", kind)
        if self._arrow.types.is_struct(kind):
            for field in kind:
                yield from self._fields(f"{name}.{field.name}", field.type)
        else:
            yield name, kind

    def _columns(self, arrays: Any) -> Iterator[Cells]:
        """The cells of each of `_fields`."""
        for array in arrays:
            plain = getattr(array, "storage", array)
            if self._arrow.types.is_struct(plain.type):
                yield from self._columns(plain.flatten())
            else:
                yield self._cells(plain)

    def blocks(self, preview: bool) -> Iterator[Block]:
        done = 0
        size = max(256, BLOCK // 8 // max(1, len(self.names)))
        try:
            for batch in self._file.iter_batches(size, use_threads=False):
                done += len(batch)
                # Some writers of repeated columns leave the count of rows at 0.
                self._source.advance(done / max(1, done, self._file.metadata.num_rows))
                if len(batch):
                    yield Block(range(done - len(batch) + 1, done + 1), list(self._columns(batch.columns)))
        except (self._arrow.ArrowException, OSError, ValueError) as error:
            raise self._damaged(error) from None

    def _cells(self, column: Any) -> Cells:
        arrow = self._arrow
        types = self._arrow.types
        if types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        kind = column.type
        if types.is_nested(kind):
            return np.full(len(column), np.nan)
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            return np.asarray(column.cast(arrow.float64(), safe=False), dtype=np.float64)
        if types.is_duration(kind):
            return np.asarray(np.asarray(column) / np.timedelta64(1, "s"), dtype=np.float64)
        if types.is_timestamp(kind) and kind.tz:
            column = column.cast(arrow.timestamp(kind.unit)).cast(arrow.string())
            return ["" if text is None else text + "Z" for text in column.to_pylist()]
        if types.is_temporal(kind):
            column = column.cast(arrow.string())
        return [_text(value) for value in column.to_pylist()]

    def _damaged(self, error: Exception) -> Exception:
        return self._source.error(f"the Parquet file can't be read ({error}). Copy or save it again.")


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
