"""NumPy's .npy, a piece at a time and never through pickle."""

import io
import tokenize
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit_sensor.recordings.source import BLOCK, Reader, Source
from dibit_sensor.recordings.table import MAX_COLUMNS, Block, Cells, Table

MAGIC = b"\x93NUMPY"
# Room for the names of MAX_COLUMNS fields.
MAX_HEADER = 1 << 20


class Npy(Table):
    format = "NumPy array"
    place = "row"

    def __init__(
        self, source: Source, start: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype[Any]
    ):
        if dtype.hasobject:
            raise source.error("it holds pickled objects, which are not loaded. Save array.astype(float).")
        if dtype.names and len(shape) == 2 and shape[1] == 1:
            shape = shape[:1]
        if not 1 <= len(shape) <= (1 if dtype.names else 2) or min(shape) < 0:
            raise source.error(f"the array has the shape {shape}. Save it with the shape (rows, channels).")
        self._source = source
        self._start = start
        self._rows, self._width = shape[0], shape[1] if len(shape) == 2 else 1
        self._fortran = fortran and self._width > 1
        self._dtype = dtype
        fields = [(name, dtype[name]) for name in dtype.names] if dtype.names else [("", dtype)]
        if not self._rows or not self._width or not dtype.itemsize:
            raise source.error(f"the array has the shape {shape}, with no rows of data.")
        if self._width * sum(int(np.prod(kind.shape)) for _, kind in fields) > MAX_COLUMNS:
            raise source.error(
                f"the array of shape {shape} has over {MAX_COLUMNS:,} columns. If its rows are the "
                "channels, save its transpose."
            )
        for name, kind in fields:
            if kind.base.kind not in ("biufMmSU" if name else "biuf"):
                raise source.error(
                    f"it holds {kind.base.name} values, which are not real numbers. Save an array of floats; "
                    "for complex values, the real and imaginary parts as separate columns."
                )
        names = [
            f"{name}.{number + 1}" if kind.shape else name
            for name, kind in fields
            for number in range(int(np.prod(kind.shape)))
        ]
        super().__init__(names * self._width)
        self.plain = not dtype.names
        self.narrow = {
            kind.base.str for _, kind in fields if kind.base.kind == "f" and kind.base.itemsize < 8
        }
        if self._width > self._rows:
            source.note(
                f"The array was read as {self._rows} rows of {self._width} channels. If it is the other way "
                "round, save its transpose."
            )

    def blocks(self, preview: bool) -> Iterator[Block]:
        done = 0
        for array in self._by_column(preview) if self._fortran else self._by_row(preview):
            fields = [array[name] for name in self._dtype.names] if self._dtype.names else [array]
            columns = [column for field in fields for column in _cells(field.reshape(len(array), -1))]
            yield Block(range(done + 1, done + 1 + len(array)), columns)
            done += len(array)
        if done < self._rows and (self._source.whole or not preview):
            raise self._source.error(
                f"the array is cut short after {done:,} of its {self._rows:,} rows. Copy the file again."
            )

    def _by_row(self, preview: bool) -> Iterator[NDArray[Any]]:
        reader = Reader(self._source, preview)
        reader.skip(self._start)
        for data in reader.records(self._width * self._dtype.itemsize, self._rows):
            yield np.frombuffer(data, self._dtype).reshape(-1, self._width)

    def _by_column(self, preview: bool) -> Iterator[NDArray[Any]]:
        size = self._dtype.itemsize
        step = max(64, BLOCK // (size * self._width))
        with self._source.seekable(preview) as (read, length):
            # A row is whole only if the last column reaches it.
            rows = min(self._rows, (length - self._start) // size - self._rows * (self._width - 1))
            for first in range(0, rows, step):
                count = min(step, rows - first)
                places = (self._start + (column * self._rows + first) * size for column in range(self._width))
                data = b"".join(read(place, count * size) for place in places)
                if not preview:
                    self._source.advance((first + count) / self._rows)
                yield np.frombuffer(data, self._dtype).reshape(self._width, count).T


def _cells(array: NDArray[Any]) -> list[Cells]:
    """The columns of a `(rows, columns)` array."""
    match array.dtype.kind:
        case "M":
            return list(np.datetime_as_string(array.T.astype("datetime64[us]")).tolist())
        case "m":
            return list(array.T.astype("timedelta64[ns]") / np.timedelta64(1, "s"))
        case "S":
            return list(np.char.decode(array.T, "latin-1").tolist())
        case "U":
            # NumPy raises SystemError for a code that is no character.
            codes = np.ascontiguousarray(array.T, dtype=array.dtype.newbyteorder("=")).view(np.uint32)
            return list(np.where(codes > 0x10FFFF, 0xFFFD, codes).view(f"U{array.itemsize // 4}").tolist())
    with np.errstate(over="ignore", invalid="ignore"):
        return list(array.T.astype(np.float64))


def open_npy(source: Source) -> Table | None:
    """The array, or None if the preview ends within its header."""
    head = source.head(MAX_HEADER)
    version = head[6] if len(head) > 6 else 0
    size = 2 if version == 1 else 4
    start = 8 + size + int.from_bytes(head[8 : 8 + size], "little")
    if len(head) < start <= MAX_HEADER and not source.full:
        return None
    try:
        if version not in (1, 2, 3) or len(head) < start:
            raise ValueError
        # NumPy has no public reader for version 3, which is version 2 with names in UTF-8.
        text = head[8 + size : start].decode("utf-8" if version == 3 else "latin-1")
        header = text.encode("ascii", "backslashreplace")
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(
                io.BytesIO(len(header).to_bytes(4, "little") + header), max_header_size=MAX_HEADER
            )
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError, tokenize.TokenError):
        raise source.error("the .npy header is damaged. Save the array again with numpy.save.") from None
    return Npy(source, start, shape, fortran, dtype)
