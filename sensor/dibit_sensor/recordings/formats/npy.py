"""NumPy's .npy, a piece at a time and never through pickle."""

import io
import tempfile
import tokenize
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dibit_sensor.recordings.source import Reader, Source
from dibit_sensor.recordings.table import MAX_COLUMNS, Block, Cells, Table

MAGIC = b"\x93NUMPY"
# Room for the names of MAX_COLUMNS fields.
MAX_HEADER = 1 << 20
# An array that is stored by columns is turned into rows this many bytes at a time.
PIECE = 1 << 18
# Arrays of one dimension that are longer than this are pieces of a signal, and hardly rows.
LONGEST_ROW = 64


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]


class Npy(Table):
    """The rows of every array in a file, as numpy.save adds one each time it is given the open file."""

    format = "NumPy array"
    place = "row"

    def __init__(self, source: Source, header: Header) -> None:
        shape, _, dtype = self._first = header
        if dtype.hasobject:
            raise source.error("it holds pickled objects, which are not loaded. Save array.astype(float).")
        if not 1 <= len(shape) <= (1 if dtype.names else 2) or min(shape) < 0:
            raise source.error(f"the array has the shape {shape}. Save it with the shape (rows, channels).")
        self._source = source
        rows = shape[0]
        self._width = shape[1] if len(shape) == 2 else 1
        fields = [(name, dtype[name]) for name in dtype.names] if dtype.names else [("", dtype)]
        if not rows or not self._width or not dtype.itemsize:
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
                    "send complex numbers from Python, with dibit.Sensor(..., complex=True)."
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
        if self._width > rows:
            source.note(
                f"An array was read as {rows} rows of {self._width} channels. If it is the other way "
                "round, save its transpose."
            )

    def blocks(self, preview: bool) -> Iterator[Block]:
        source = self._source
        done = 0
        reader = Reader(source, preview)
        while header := _read_header(source, reader, more=preview and not source.whole):
            if done:
                self._check_next(header, done)
            total = done + header.shape[0]
            read = self._by_column if header.fortran and self._width > 1 else self._by_row
            for array in read(reader, header):
                fields = [array[name] for name in array.dtype.names] if array.dtype.names else [array]
                columns = [column for field in fields for column in _cells(field.reshape(len(array), -1))]
                yield Block(range(done + 1, done + 1 + len(array)), columns)
                done += len(array)
            if done < total:
                if source.whole or not preview:
                    raise source.error(
                        f"the array is cut short after {done:,} of its {total:,} rows. Copy the file again."
                    )
                return

    def _check_next(self, header: Header, done: int) -> None:
        shape, _, dtype = header
        first = self._first
        alike = dtype == first.dtype or {dtype.kind, first.dtype.kind} <= set("biuf")
        if not alike or not shape or shape[0] < 0 or shape[1:] != first.shape[1:]:
            raise self._source.error(
                f"after {done:,} rows comes another array, of shape {shape} and type {dtype}, that doesn't "
                f"continue the first, of shape {first.shape}. Save each to a file of its own."
            )
        if self.plain and shape == first.shape and len(shape) == 1 and 1 < shape[0] <= LONGEST_ROW:
            raise self._source.error(
                f"it has several arrays of shape {shape}, and each could be one row or a piece of one "
                "channel. Save them with the shape (rows, channels)."
            )
        self._source.note("The file has several arrays. Their rows were joined in order.")

    def _by_row(self, reader: Reader, header: Header) -> Iterator[NDArray[Any]]:
        for data in reader.records(self._width * header.dtype.itemsize, header.shape[0]):
            yield np.frombuffer(data, header.dtype).reshape(-1, self._width)

    def _by_column(self, reader: Reader, header: Header) -> Iterator[NDArray[Any]]:
        total, width = header.shape
        size = header.dtype.itemsize
        step = max(64, PIECE // (size * width))
        with tempfile.SpooledTemporaryFile(PIECE) as copy:
            length = sum(map(copy.write, reader.records(size, total * width))) // size
            # A row is whole only if the last column reaches it.
            rows = length - total * (width - 1)
            for first in range(0, rows, step):
                parts = []
                for column in range(width):
                    copy.seek((column * total + first) * size)
                    parts.append(copy.read(min(step, rows - first) * size))
                self._source.advance(min(first + step, rows) / total)
                yield np.frombuffer(b"".join(parts), header.dtype).reshape(width, -1).T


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
    header = _read_header(source, Reader(source, preview=True), more=not source.full)
    return Npy(source, header) if header else None


def _read_header(source: Source, reader: Reader, more: bool) -> Header | None:
    """The next array's header, or None at the end. With `more`, the end may come within the header."""
    if not (start := reader.read(8)):
        return None
    version = start[6] if len(start) > 6 else 0
    length = int.from_bytes(reader.read(2 if version == 1 else 4), "little")
    written = reader.read(min(length, MAX_HEADER))
    if more and (not length or len(written) < length <= MAX_HEADER):
        return None
    try:
        if not start.startswith(MAGIC) or version not in (1, 2, 3) or len(written) < length:
            raise ValueError
        # NumPy has no public reader for version 3, which is version 2 with names in UTF-8.
        text = written.decode("utf-8" if version == 3 else "latin-1")
        header = text.encode("ascii", "backslashreplace")
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(
                io.BytesIO(len(header).to_bytes(4, "little") + header), max_header_size=MAX_HEADER
            )
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError, tokenize.TokenError):
        raise source.error("the .npy header is damaged. Save the array again with numpy.save.") from None
    return Header(shape[:1] if dtype.names and shape[1:] == (1,) else shape, fortran, dtype)
