"""The sensor as its caller sees it. It checks what it is given, and hands the rows to a recorder."""

import socket
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from time import time as clock
from typing import Any, Literal, Self

import httpx
import numpy as np

from dibit_protocol.coding.dither import derive_key
from dibit_protocol.errors import DibitError, InputError, RefusedError
from dibit_protocol.header import Scheme
from dibit_protocol.kinds import online
from dibit_protocol.messages import RUN_ID_BYTES
from dibit_protocol.names import public
from dibit_protocol.parts import part_names
from dibit_protocol.time_text import Duration, as_seconds
from dibit_protocol.values import Floats
from dibit_sensor.clock.numbering import Numbering
from dibit_sensor.clock.resampling import Resampler
from dibit_sensor.complex_rows import split_row, split_rows
from dibit_sensor.delivery.connection import Connection, stream_path
from dibit_sensor.delivery.delivery import log
from dibit_sensor.framer import Framer, default_frame_rows
from dibit_sensor.lifetime import Tie
from dibit_sensor.pace import DEFAULT_DELAY, MaxDelay, Pace
from dibit_sensor.recorder import Recorder
from dibit_sensor.rows import check_rows, check_times, row_checker
from dibit_sensor.warnings import Warner


def _seconds(timeout: Duration | None) -> float | None:
    return None if timeout is None else as_seconds(timeout)


@public
class Sensor:
    """Sends rows to an aggregator at about two bits per value. It may be shared between threads.

    >>> import dibit
    >>> with dibit.Sensor(url, "plant", channels=["x", "y"], name="pump-1") as sensor:
    ...     sensor.add([1.0, 2.0])
    ...     sensor.add({"x": 3.0, "y": None})
    ...     sensor.add_many([[5.0, 4.0], [7.0, 9.0]])
    >>> dibit.Client(url).estimate("plant").counts.tolist()
    [[4, 3], [3, 3]]

    Args:
        name: Which sensor this is. The default is the machine's name.
        scheme: "adaptive" suits any signal. "online" is the paper's Σ̃_on, for signals with zero mean and a
            steady spread.
        bits: A budget per value, from 0.25 to 8, in place of the fixed two-bit code. It is far more accurate
            on most real signals, and makes "auto" the default of `max_delay`.
        complex: Each value is complex, I + 1j*Q, and is sent as two real parts.
        horizon, warmup, c: The online scheme's N, n0 and C.
        seed: Makes the dither repeatable. Sensors with other names or data still get other dithers.
        spool: A folder that keeps rows on disk until they are acknowledged.
        first_row: The number of the first row on an array stream's sample clock.
        sample_rate: Rows per second, to number rows by their times; "stream" asks the aggregator for it.
        resample: Interpolate the rows onto the grid of `sample_rate`, for a sensor with a clock of its own.
        frame_rows, max_delay: A frame is sent when it has this many rows or has waited this many seconds.
            With "auto" it waits until it is long enough to pay for its request, or for 15 minutes.
        outbox_bytes, when_full: Past this many unacknowledged bytes, "block" the caller or "drop" the oldest.
        close_timeout: Seconds without an acknowledgement after which closing gives up.
        request_timeout: Seconds to wait for one answer before trying again.
            These two and `max_delay` may also be a timedelta, or text such as "500ms".
        ca: A PEM file with the authority that signed the aggregator's certificate.
        transport: Replaces the network, for tests.
    """

    def __init__(
        self,
        url: str,
        stream: str,
        channels: Sequence[str],
        name: str | None = None,
        *,
        scheme: Scheme = "adaptive",
        bits: float | None = None,
        complex: bool = False,
        horizon: int = online.HORIZON,
        warmup: int | None = None,
        c: float = online.C,
        seed: int | None = None,
        token: str | None = None,
        spool: str | Path | None = None,
        first_row: int = 0,
        sample_rate: float | Literal["stream"] | None = None,
        resample: bool = False,
        frame_rows: int | None = None,
        max_delay: MaxDelay = DEFAULT_DELAY,
        outbox_bytes: int = 64 * 2**20,
        when_full: Literal["block", "drop"] = "block",
        close_timeout: Duration | None = 30.0,
        request_timeout: Duration = 60.0,
        ca: str | Path | None = None,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        if isinstance(channels, str):
            raise InputError(f'channels is a list of names, such as ["{channels}"].')
        if when_full not in ("block", "drop"):
            raise InputError(f'when_full is "block" or "drop", not {when_full!r}.')
        for setting, value in {"frame_rows": frame_rows, "outbox_bytes": outbox_bytes}.items():
            if value is not None and not value > 0:
                raise InputError(f"{setting} must be above 0, not {value}.")
        if resample and not sample_rate:
            raise InputError(
                'resample needs the grid to resample onto: pass sample_rate=, a number or "stream".'
            )
        path = stream_path(stream)
        self.channels = list(channels)
        parts = self._parts = part_names(self.channels) if complex else list(self.channels)
        self._connection = Connection(
            url, token, ca=ca, timeout=request_timeout, transport=transport, keep=True
        )
        rate = self._stream_rate(path) if sample_rate == "stream" else sample_rate
        self.stream = stream
        self.name = socket.gethostname() if name is None else name

        def framer(run: int) -> Framer:
            own = derive_key(seed, run) if run and seed is not None else seed
            made = Framer(
                self.name,
                parts,
                scheme,
                horizon=horizon,
                warmup=warmup,
                c=c,
                bits=bits,
                seed=own,
                sample_rate=rate,
            )
            made.header = made.header.model_copy(update={"complex": bool(complex)})
            return made

        # The framer comes first, as it checks the names and the budget.
        pace = Pace(max_delay, len(parts), framer(0).bits, rate)
        self._check_row = check = row_checker(parts)
        if complex:
            self._check_row = lambda row: check(split_row(row, self.channels))
        self._close_timeout = _seconds(close_timeout)
        self._inherited = False
        keeper = Resampler if resample else Numbering
        self._recorder = Recorder(
            self._connection,
            stream,
            framer,
            keeper(rate) if rate else None,
            pace,
            first_row=first_row,
            frame_rows=int(frame_rows or default_frame_rows(len(parts))),
            spool=spool,
            capacity=outbox_bytes,
            drops=when_full == "drop",
        )
        self._delivery = self._recorder.delivery
        self._warner = Warner(self._recorder)
        self._tie = Tie(self.close, self._disown)
        self._warner.report_damage()

    @property
    def scale(self) -> Floats | None:
        """λ̃ per channel once an online warm-up has ended, else None."""
        scale = self._recorder.framer.scale
        return None if scale is None else scale.copy()

    @property
    def warmup(self) -> int:
        """n0, the rows of an online warm-up."""
        return self._recorder.framer.warmup

    @property
    def next_row(self) -> int:
        """The number that the next row gets."""
        keeper = self._recorder.timekeeper
        row = self._recorder.next_row
        return keeper.next_row(row) if keeper else row

    @property
    def pending_rows(self) -> int:
        """Rows taken but not yet acknowledged, with those that a spool held before."""
        recorder = self._own()
        held = recorder.timekeeper.held if recorder.timekeeper else 0
        return held + recorder.buffer.count + recorder.unstored_rows + self._delivery.pending()

    @property
    def dropped_rows(self) -> int:
        """Rows given up unacknowledged under `when_full="drop"`."""
        return self._delivery.dropped_rows

    @property
    def mistimed_rows(self) -> int:
        """Rows left out because their time was wild, or had been passed already."""
        keeper = self._recorder.timekeeper
        return keeper.left_out if keeper else 0

    @property
    def bytes_sent(self) -> int:
        """The bytes of every request body, retries included."""
        return self._delivery.bytes_sent

    @property
    def wire_bytes(self) -> int:
        """The bytes of every request and reply, with their HTTP headers. TCP and TLS add their own."""
        return self._connection.wire_bytes

    def add(self, row: Any, time: float | datetime | None = None) -> None:
        """Take one row: a sequence, or anything with the channels' names. NaN, None or no key is missing.

        `time` is when it was measured; the default is now. If this raises, the row was not taken.
        """
        row = self._check_row(row)
        recorder = self._recorder
        moment = clock() if time is None else check_times([time], 1)[0]
        if recorder.timekeeper:
            self._take(np.array([row], dtype=np.float64), np.array([moment]), time is not None)
            return
        if recorder.attention:
            self._attend()
        with recorder.lock:
            buffer = recorder.buffer
            if buffer.count >= buffer.limit:
                recorder.make_way()
            buffer.append(row, moment, time is not None)
            if buffer.count == buffer.limit:
                recorder.seal("full")

    def add_many(self, rows: Any, times: Any = None) -> None:
        """Take rows shaped (rows, channels), or a DataFrame. If any row is invalid, none is taken.

        `times` says when each was measured; the default is a DataFrame's DatetimeIndex, or else now.
        """
        real = split_rows(rows, self.channels) if self._recorder.framer.header.complex else rows
        values = check_rows(real, self._parts)
        keeper = self._recorder.timekeeper
        if times is None and type(getattr(rows, "index", None)).__name__ == "DatetimeIndex":
            times = rows.index if rows.index.tz is None else rows.index.tz_convert(None)
        if times is None and isinstance(keeper, Numbering):
            raise InputError("A sensor with a sample_rate numbers rows by their times, so pass times=.")
        moments = np.broadcast_to(clock(), len(values)) if times is None else check_times(times, len(values))
        self._take(values, moments, times is not None)
        if keeper and keeper.incidents:
            self._warner.report()

    def skip_to(self, row: int) -> None:
        """Give the next row this number, after a gap in an array stream's sample clock."""
        with self._own().lock:
            self._recorder.skip_to(row)

    def resume(self, run: bytes) -> int:
        """Become the run with this 16-byte id, and return how many of its rows are counted already.

        For a source that can be read again: call this first, then add every row from the beginning.
        """
        recorder = self._own()
        held = recorder.timekeeper.held if recorder.timekeeper else 0
        begun = held or recorder.buffer.count or recorder.framer.header.key
        if len(run) != RUN_ID_BYTES or begun:
            raise InputError(f"resume takes an id of {RUN_ID_BYTES} bytes, before any row is added.")
        return recorder.resume(run, self._close_timeout)

    def flush(self, timeout: Duration | None = None) -> None:
        """Return when every row so far is acknowledged. Frames that were refused are tried once more.

        Raises UndeliveredError after `timeout` seconds without progress. The frames are kept in any case.
        Rows whose place in time depends on later ones wait for those, or for `close`.
        """
        recorder = self._own()
        with recorder.lock:
            recorder.release("flush")
            recorder.seal("flush")
            recorder.store()
        self._delivery.drain(_seconds(timeout), recorder.runs)
        self._warner.report()

    def close(self, timeout: Duration | None = None) -> None:
        """Flush and stop. Gives up after `timeout`, or `close_timeout`, seconds without progress."""
        if self._inherited or self._recorder.closed.is_set():
            return
        patience = self._close_timeout if timeout is None else as_seconds(timeout)
        self._tie.cut()
        try:
            self._recorder.close(patience)
        finally:
            self._warner.report_damage()
        self._warner.report(closing=True)

    def save(self, spool: str | Path) -> int:
        """After a failed close, move the undelivered rows from memory into a spool. Returns their number."""
        if not self._own().closed.is_set() or self._delivery.outbox.spool:
            raise InputError("save is for a closed sensor that has no spool.")
        return self._delivery.save(spool)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
            return
        try:
            # Whoever pressed Ctrl-C wants a prompt exit.
            self.close(2 if issubclass(kind, KeyboardInterrupt) else None)
        except DibitError as error:
            # The exception on its way out is the cause, and must not be hidden.
            if not issubclass(kind, RefusedError):
                log.error("%s", error)

    def _stream_rate(self, path: str) -> float:
        rate = self._connection.request("GET", path, expect="channels").get("sample_rate")
        if not rate:
            raise InputError("The stream has no sample rate, so times can't number its rows. Use first_row.")
        return float(rate)

    def _take(self, values: Floats, moments: Floats, timed: bool) -> None:
        recorder = self._recorder
        start = 0
        take = recorder.take_by_time if recorder.timekeeper else recorder.take
        while start < len(values):
            if recorder.attention:
                self._attend()
            with recorder.lock:
                if recorder.timekeeper and not start:
                    recorder.timekeeper.check(moments, recorder.least_row)
                start += take(values[start:], moments[start:], timed)

    def _disown(self) -> None:
        self._inherited = self._recorder.attention = True

    def _own(self) -> Recorder:
        """The recorder, unless its threads, its run and its spool belong to another process."""
        if self._inherited:
            raise InputError(
                f'Sensor "{self.name}" was made before a fork, and belongs to the parent process. '
                "Make a Sensor in each process that adds rows."
            )
        return self._recorder

    def _attend(self) -> None:
        """What needs the caller's thread: raising, warning and waiting."""
        recorder = self._own()
        recorder.attention = False
        try:
            with recorder.lock:
                if recorder.closed.is_set():
                    recorder.make_way()
                recorder.store()
            self._warner.report()
            recorder.wait_for_room()
        except BaseException:
            recorder.attention = True
            raise


def acknowledged_rows(sensor: Sensor) -> int:
    """For a caller that keeps its own copy of the rows. Unlike `pending_rows`, this is never a step ahead."""
    return sum(cost.rows for cost in list(sensor._delivery.costs.values()))


def refusal_of(sensor: Sensor) -> DibitError | None:
    """What has stopped its frames, without a word on where they are kept."""
    return next(iter(list(sensor._delivery.refused.values())), None)
