"""When a frame's rows were measured: exactly to the second, in a few bytes for a regular log.

`times` holds the earliest and latest time of the frame, or of each piece of it. `clock` adds the second of
every row, which is all that it takes to cut at a bucket's edge. Sensors of release 1.0 send no `clock`.
"""

import struct
import zlib
from collections.abc import Sequence
from enum import IntFlag
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from dibit_protocol.errors import ProtocolError
from dibit_protocol.values import MAX_TIME, MIN_TIME, Floats, Indices, ceil_div

PERIOD = struct.Struct("<2d")
# A row known only by its second is taken to lie up to here in it, so that 14:29:59.999 can end a window.
LAST_MOMENT = 0.999

_MICRO = 1_000_000
# Six bytes of seven bits hold any step between two dates.
_DIGITS = 6
# Seeking where a second begins costs as much as timing this many rows, and a frame taken alone as much as
# seeking this many seconds.
_ROWS_PER_SOUGHT_SECOND = 8
_SECONDS_PER_CALL = 256


class Form(IntFlag):
    """The first byte of `clock`. Without EVEN, a list of seconds follows it."""

    GIVEN = 1
    """The times came with the rows, and were not read off the sensor's clock as it took them."""
    EVEN = 2
    WHOLE = 4
    DEFLATED = 8


class Timed(Protocol):
    rows: int
    times: bytes
    piece: int
    clock: bytes


class Stretches(NamedTuple):
    """Consecutive rows, each stretch within one second if the frame has a `clock`. Shaped (stretches,)."""

    starts: Indices
    earliest: Floats
    latest: Floats


def describe(times: Floats, given: bool, piece: int = 0) -> dict[str, object]:
    """The fields `times`, `piece` and `clock` for rows measured at `times`, shaped (rows,)."""
    earliest, latest = float(times.min()), float(times.max())
    if earliest // 1 == latest // 1:
        if not given:
            return {"times": PERIOD.pack(earliest, latest), "piece": 0, "clock": b""}
        piece = 0
    return _describe(times, times, Form.GIVEN if given else Form(0), piece)


def cut(frame: Timed, start: int, stop: int) -> dict[str, object]:
    """The same fields for a frame of just rows `start` to `stop`."""
    if not frame.clock:
        piece = frame.piece or frame.rows
        return {"times": frame.times[start // piece * PERIOD.size : ceil_div(stop, piece) * PERIOD.size]}
    form = Form(frame.clock[0])
    if Form.EVEN in form:
        earliest = latest = _even(*extremes(frame), frame.rows)
    else:
        starts, *bounds = stretches(frame)
        earliest, latest = (
            np.repeat(each, np.diff(starts, append=frame.rows).astype(np.intp)) for each in bounds
        )
    return _describe(earliest[start:stop], latest[start:stop], form & Form.GIVEN, frame.piece)


def _describe(earliest: Floats, latest: Floats, form: Form, piece: int) -> dict[str, object]:
    """From bounds on each row's time, shaped (rows,). A row's two bounds lie in the same second."""
    piece = piece if piece < len(earliest) else 0
    pieces = np.arange(0, len(earliest), piece or len(earliest))
    periods = np.stack([np.minimum.reduceat(earliest, pieces), np.maximum.reduceat(latest, pieces)], axis=1)
    first = float(periods.min())
    seconds = np.floor(earliest)
    line = _even(first, float(periods.max()), len(seconds))
    off_line = max((latest - line).max(), (line - earliest).max())
    if off_line < 2 / _MICRO and (np.floor(line) == seconds).all():
        clock = bytes([form | Form.EVEN])
    else:
        starts = _changes(seconds)
        steps = np.diff(seconds[starts], prepend=first // 1).astype(np.int64)
        counts = np.diff(starts, append=len(seconds))
        zigzag = (steps << 1) ^ (steps >> 63)
        plain = _pack_numbers(np.concatenate([zigzag, counts]))
        small = zlib.compress(plain, wbits=-15) if len(plain) > 16 else plain
        if (latest == seconds).all():
            form |= Form.WHOLE
        if len(small) < len(plain):
            form |= Form.DEFLATED
        clock = bytes([form]) + (small if Form.DEFLATED in form else plain)
    return {"times": periods.astype("<f8").tobytes(), "piece": piece, "clock": clock}


def check(frame: Timed) -> None:
    if not (frame.times or frame.piece or frame.clock):
        return
    size = PERIOD.size * ceil_div(frame.rows, frame.piece or frame.rows)
    if len(frame.times) != size:
        raise ProtocolError(f"times holds {len(frame.times)} bytes where {size} are needed")
    for earliest, latest in PERIOD.iter_unpack(frame.times):
        if not MIN_TIME <= earliest <= latest <= MAX_TIME:
            raise ProtocolError(
                f"times {earliest} and {latest} are not an earliest and a latest in seconds since 1970"
            )
    if frame.clock:
        if frame.clock[0] > sum(Form) or (frame.clock[0] & Form.EVEN and len(frame.clock) > 1):
            raise ProtocolError(f"clock has the unknown form {frame.clock[0]}")
        if not frame.clock[0] & Form.EVEN:
            _listed(frame)


def stretches(frame: Timed, start: int = 0) -> Stretches:
    """Of a checked frame that has times, for its rows from `start` on."""
    found = _stretches(frame)
    if not start:
        return found
    first = int(np.searchsorted(found.starts, start, side="right")) - 1
    return Stretches(np.maximum(found.starts[first:], start), found.earliest[first:], found.latest[first:])


def stretches_of(frames: Sequence[Timed]) -> tuple[Indices, Indices, Stretches]:
    """The stretches of many frames in a few calls: the index of each one's frame, its rows, and the rest."""
    rows, piece, count, form = np.array(
        [
            (each.rows, each.piece, len(each.times) // PERIOD.size, each.clock[0] if each.clock else -1)
            for each in frames
        ],
        dtype=np.int64,
    ).T
    if not count.all():
        raise ProtocolError("A frame has no times.")
    periods = np.frombuffer(b"".join(frame.times for frame in frames), dtype="<f8").reshape(-1, 2)
    source, number = _numbered(count)
    plain = form[source] < 0
    even = (form >= 0) & (form & Form.EVEN > 0)
    found = [(source[plain], (number * piece[source])[plain], *periods[plain].T)]
    heads = (np.cumsum(count) - count).astype(np.intp)
    first, last = np.minimum.reduceat(periods[:, 0], heads), np.maximum.reduceat(periods[:, 1], heads)
    even &= last - first < rows / _ROWS_PER_SOUGHT_SECOND + _SECONDS_PER_CALL
    if even.any():
        which, cuts = _even_stretches(first[even], last[even], rows[even])
        found.append((np.flatnonzero(even)[which], *cuts))
    for index in np.flatnonzero((form >= 0) & ~even).tolist():
        cuts = _stretches(frames[index])
        found.append((np.full(len(cuts.starts), index), *cuts))
    fields = [np.concatenate(field) for field in zip(*found, strict=True)]
    if (fields[0][1:] < fields[0][:-1]).any():
        order = np.argsort(fields[0], kind="stable")
        fields = [field[order] for field in fields]
    source, starts, earliest, latest = fields
    return source, _stops(starts, rows[source]) - starts, Stretches(starts, earliest, latest)


def _numbered(counts: Indices) -> tuple[Indices, Indices]:
    """For that many items of each owner: every item's owner, and its number among that owner's."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int64), counts.astype(np.intp))
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _stops(starts: Indices, rows: Indices) -> Indices:
    """Where each stretch ends: at the next one's start, or at `rows` if it is its frame's last."""
    following = np.append(starts[1:], 0)
    return np.where(following > 0, following, rows)


def _even_stretches(first: Floats, last: Floats, rows: Indices) -> tuple[Indices, Stretches]:
    """For evenly timed frames, with work for each second rather than for each row."""
    seconds = (np.floor(last) - np.floor(first)).astype(np.int64) + 1
    source, number = _numbered(np.minimum(seconds, rows))
    # Where rows are fewer than seconds, each row is tried. Else the first row of each second is sought.
    sought = (seconds < rows)[source] & (number > 0)
    first, last, rows = first[source], last[source], rows[source]
    at = partial(_even_at, first, last, rows)
    second = np.floor(first) + number
    share = (second - first - 0.5 / _MICRO) / np.where(sought, last - first, 1)
    high = np.where(sought, np.clip(np.ceil(share * (rows - 1)), 1, rows - 1), number).astype(np.int64)
    # Rounding can defeat that guess, and then the whole frame is searched by halves.
    wrong = sought & ((at(high - 1) >= second) | (at(high) < second))
    low, high = np.where(wrong, 0, high - 1), np.where(wrong, rows - 1, high)
    while (apart := high - low > 1).any():
        middle = (low + high) // 2
        reached = at(middle) >= second
        low, high = np.where(apart & ~reached, middle, low), np.where(apart & reached, middle, high)
    earliest = at(high)
    kept = number == 0
    kept[1:] |= np.floor(earliest[1:]) != np.floor(earliest[:-1])
    starts, first, last, rows = high[kept], first[kept], last[kept], rows[kept]
    latest = _even_at(first, last, rows, _stops(starts, rows) - 1)
    return source[kept], Stretches(starts, earliest[kept], latest)


def _stretches(frame: Timed) -> Stretches:
    if not frame.clock:
        periods = np.frombuffer(frame.times, dtype="<f8")
        starts = np.arange(0, frame.rows, frame.piece or frame.rows, dtype=np.int64)
        return Stretches(starts, periods[::2], periods[1::2])
    first, last = extremes(frame)
    if frame.clock[0] & Form.EVEN:
        line = _even(first, last, frame.rows)
        starts = _changes(np.floor(line))
        return Stretches(starts, line[starts], line[np.append(starts[1:], frame.rows) - 1])
    starts, seconds = _listed(frame)
    if frame.clock[0] & Form.WHOLE:
        return Stretches(starts, seconds, seconds)
    latest = np.where(seconds == last // 1, last, np.maximum(seconds + LAST_MOMENT, first))
    return Stretches(starts, np.maximum(seconds, first), latest)


def extremes(frame: Timed) -> tuple[float, float]:
    """The earliest and the latest time of a frame that has times."""
    if len(frame.times) == PERIOD.size:
        return PERIOD.unpack(frame.times)
    periods = np.frombuffer(frame.times, dtype="<f8")
    return float(periods.min()), float(periods.max())


def _even(first: float, last: float, rows: int) -> Floats:
    line = _line(first, last, max(rows - 1, 1), np.arange(rows, dtype=np.float64))
    line[0], line[-1] = first, last
    return line


def _even_at(first: Floats, last: Floats, rows: Indices, row: Indices) -> Floats:
    """The time of one row in each of many frames."""
    line = _line(first, last, np.maximum(rows - 1, 1), row.astype(np.float64))
    return np.where(row == rows - 1, last, np.where(row == 0, first, line))


def _line(first: Floats | float, last: Floats | float, steps: Indices | int, line: Floats) -> Floats:
    """Turns rows into times: whole microseconds, so that rounding can't move a row that begins a second."""
    base = np.floor(first)
    line *= (last - first) / steps
    line += first - base
    line *= _MICRO
    np.rint(line, out=line)
    line /= _MICRO
    line += base
    return np.minimum(np.maximum(line, first, out=line), last, out=line)


def _changes(seconds: Floats) -> Indices:
    return np.append(0, np.flatnonzero(seconds[1:] != seconds[:-1]) + 1).astype(np.int64)


def _listed(frame: Timed) -> tuple[Indices, Floats]:
    """Each stretch's first row and its second."""
    data = frame.clock[1:]
    if frame.clock[0] & Form.DEFLATED:
        inflater = zlib.decompressobj(wbits=-15)
        try:
            data = inflater.decompress(data, 2 * _DIGITS * frame.rows + 1)
        except zlib.error:
            data = b""
        if not inflater.eof or inflater.unused_data:
            raise ProtocolError("clock is not one DEFLATE stream of a fitting length")
    numbers = _unpack_numbers(data, 2 * frame.rows)
    steps = numbers[: len(numbers) // 2]
    counts = numbers[len(numbers) // 2 :]
    if len(steps) != len(counts) or counts.min() < 1 or counts.sum(dtype=np.float64) != frame.rows:
        raise ProtocolError(f"clock must list steps and counts that add up to the frame's {frame.rows} rows")
    first, last = extremes(frame)
    seconds = first // 1 + np.cumsum((steps >> 1) ^ -(steps & 1), dtype=np.float64)
    if seconds.min() < first // 1 or seconds.max() > last:
        raise ProtocolError("clock lists a second outside the frame's times")
    return np.cumsum(counts) - counts, seconds


def _pack_numbers(numbers: Indices) -> bytes:
    """LEB128: seven bits to a byte, lowest first, with the top bit set on all but a number's last."""
    if numbers.max() < 128:
        return numbers.astype(np.uint8).tobytes()
    rests = numbers[:, None] >> np.arange(0, 7 * _DIGITS, 7)
    digits = (rests & 127 | (rests > 127) << 7).astype(np.uint8)
    return bytes(digits[(rests > 0) | (np.arange(_DIGITS) == 0)])


def _unpack_numbers(data: bytes, most: int) -> Indices:
    if not data or data[-1] > 127 or len(data) > _DIGITS * most:
        raise ProtocolError("clock must hold whole numbers, at most two for a row")
    digits = np.frombuffer(data, dtype=np.uint8).astype(np.int64)
    if data.isascii():
        # No top bit is set, so each byte is a number.
        return digits
    starts = np.append(0, np.flatnonzero(digits[:-1] < 128) + 1)
    places = np.arange(len(digits)) - np.repeat(starts, np.diff(starts, append=len(digits)))
    if places.max() >= _DIGITS:
        raise ProtocolError(f"clock holds a number of more than {_DIGITS} bytes")
    return np.add.reduceat((digits & 127) << 7 * places, starts)
