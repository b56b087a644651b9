"""The sensor: takes rows from its caller, and seals them into frames when enough have come or waited."""

import atexit
import math
import secrets
import socket
import threading
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from time import time as clock
from typing import Any, Literal, Self

import httpx
import numpy as np

from dibit_protocol.errors import DibitError, InputError, RefusedError, StorageError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Scheme
from dibit_protocol.kinds import online
from dibit_protocol.messages import RUN_ID_BYTES, pack
from dibit_protocol.values import Floats
from dibit_sensor.buffer import Buffer
from dibit_sensor.cautions import Cautions
from dibit_sensor.connection import Connection, stream_path
from dibit_sensor.delivery import Delivery, log
from dibit_sensor.framer import Framer, default_frame_rows
from dibit_sensor.numbering import check_row_number, number_rows
from dibit_sensor.outbox import Outbox, Run
from dibit_sensor.rows import check_rows, check_times, row_checker


class Sensor:
    """Sends rows to an aggregator at about two bits per entry. It may be shared between threads.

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
        horizon, warmup, c: The online scheme's N, n0 and C.
        seed: Makes the dither repeatable. Sensors with other names or data still get other dithers.
        spool: A folder that keeps frames on disk until they are acknowledged.
        first_row: The number of the first row on an array stream's sample clock.
        sample_rate: Rows per second, to number rows by their times; "stream" asks the aggregator for it.
        frame_rows, max_delay: A frame is sent when it has this many rows or has waited this many seconds.
        outbox_bytes, when_full: Past this many unacknowledged bytes, "block" the caller or "drop" the oldest.
        close_timeout: Seconds without an acknowledgement after which closing gives up.
        request_timeout: Seconds to wait for one answer before trying again.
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
        horizon: int = online.HORIZON,
        warmup: int | None = None,
        c: float = online.C,
        seed: int | None = None,
        token: str | None = None,
        spool: str | Path | None = None,
        first_row: int = 0,
        sample_rate: float | Literal["stream"] | None = None,
        frame_rows: int | None = None,
        max_delay: float | None = 2.0,
        outbox_bytes: int = 64 * 2**20,
        when_full: Literal["block", "drop"] = "block",
        close_timeout: float | None = 30.0,
        request_timeout: float = 60.0,
        ca: str | Path | None = None,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        if isinstance(channels, str):
            raise InputError(f'channels is a list of names, such as ["{channels}"].')
        if when_full not in ("block", "drop"):
            raise InputError(f'when_full is "block" or "drop", not {when_full!r}.')
        for setting, value in {
            "frame_rows": frame_rows,
            "max_delay": max_delay,
            "outbox_bytes": outbox_bytes,
        }.items():
            if value is not None and not value > 0:
                raise InputError(f"{setting} must be above 0, not {value}.")
        self._path = stream_path(stream)
        self._connection = Connection(
            url, token, ca=ca, timeout=request_timeout, transport=transport, keep=True
        )
        rate = self._stream_rate() if sample_rate == "stream" else sample_rate
        self.stream, self.name = stream, socket.gethostname() if name is None else name
        self._framer = Framer(
            self.name, channels, scheme, horizon=horizon, warmup=warmup, c=c, seed=seed, sample_rate=rate
        )
        self._framer.row = check_row_number(first_row, 0)
        self.channels = self._framer.header.channels
        self._check_row = row_checker(self.channels)
        self._rate, self._close_timeout = rate, close_timeout
        self._capacity, self._drops = outbox_bytes, when_full == "drop"
        self._run = secrets.token_bytes(RUN_ID_BYTES)

        self._buffer = Buffer(int(frame_rows or default_frame_rows(len(self.channels))), len(self.channels))
        self._buffer.clear(self._framer.warmup or None)
        self._unstored: list[Frame] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._attention = False
        self._delivery = Delivery(self._connection, Outbox(spool), self._alert)
        self._cautions = Cautions(self._framer, self._delivery)
        if max_delay is not None and math.isfinite(max_delay):
            threading.Thread(
                target=self._seal_when_due, args=[max_delay], name="dibit-timer", daemon=True
            ).start()
        atexit.register(self._close_at_exit)

    @property
    def scale(self) -> Floats | None:
        """λ̃ per channel once an online warm-up has ended, else None."""
        return None if self._framer.scale is None else self._framer.scale.copy()

    @property
    def warmup(self) -> int:
        """n0, the rows of an online warm-up."""
        return self._framer.warmup

    @property
    def next_row(self) -> int:
        """The number that the next row gets."""
        return self._framer.row + self._buffer.count

    @property
    def pending_rows(self) -> int:
        """Rows taken but not yet acknowledged, with those that a spool held before."""
        return self._buffer.count + sum(frame.rows for frame in self._unstored) + self._delivery.pending()

    @property
    def dropped_rows(self) -> int:
        """Rows given up unacknowledged under `when_full="drop"`."""
        return self._delivery.dropped_rows

    @property
    def bytes_sent(self) -> int:
        """The bytes of every request body, retries included."""
        return self._delivery.bytes_sent

    def add(self, row: Any, time: float | datetime | None = None) -> None:
        """Take one row: a sequence, or a mapping by channel name. NaN, None or an absent key is missing.

        `time` is when it was measured; the default is now. If this raises, the row was not taken.
        """
        row = self._check_row(row)
        if self._rate:
            self.add_many(np.array([row], dtype=np.float64), [clock() if time is None else time])
            return
        moment = clock() if time is None else check_times([time], 1)[0]
        if self._attention:
            self._attend()
        with self._lock:
            buffer = self._buffer
            if buffer.count >= buffer.limit:
                self._make_way()
            buffer.append(row, moment, time is not None)
            if buffer.count == buffer.limit:
                self._seal()

    def add_many(self, rows: Any, times: Any = None) -> None:
        """Take rows shaped (rows, channels), or a DataFrame. If any row is invalid, none is taken.

        `times` says when each was measured; the default is a DataFrame's DatetimeIndex, or else now.
        """
        values = check_rows(rows, self.channels)
        if times is None and type(getattr(rows, "index", None)).__name__ == "DatetimeIndex":
            times = rows.index if rows.index.tz is None else rows.index.tz_convert(None)
        if times is None and self._rate:
            raise InputError("A sensor with a sample_rate numbers rows by their times, so pass times=.")
        moments = np.broadcast_to(clock(), len(values)) if times is None else check_times(times, len(values))
        numbers = number_rows(moments, self._rate, self.next_row) if self._rate else None
        jumps = [] if numbers is None else (np.flatnonzero(np.diff(numbers) > 1) + 1).tolist()
        for start, stop in zip([0, *jumps], [*jumps, len(values)], strict=True):
            if numbers is not None and start < stop:
                self.skip_to(int(numbers[start]))
            while start < stop:
                if self._attention:
                    self._attend()
                with self._lock:
                    start += self._take(values[start:stop], moments[start:stop], times is not None)

    def skip_to(self, row: int) -> None:
        """Give the next row this number, after a gap in an array stream's sample clock."""
        with self._lock:
            if check_row_number(row, self.next_row) > self.next_row:
                self._seal()
                self._framer.row = int(row)

    def resume(self, run: bytes) -> int:
        """Become the run with this 16-byte id, and return how many of its rows are counted already.

        For a source that can be read again: call this first, then add every row from the beginning.
        """
        if len(run) != RUN_ID_BYTES or self._buffer.count or self._framer.header.key:
            raise InputError(f"resume takes an id of {RUN_ID_BYTES} bytes, before any row is added.")
        self._run = run
        self._delivery.drain(self._close_timeout, run)
        if state := self._delivery.ask(f"{self._path}/runs/{run.hex()}", "key", self._close_timeout):
            self._framer.resume(state["next_row"], int(state["key"], 16))
        return int(state["rows"]) if state else 0

    def flush(self, timeout: float | None = None) -> None:
        """Return when every row so far is acknowledged. Frames that were refused are tried once more.

        Raises UndeliveredError after `timeout` seconds without progress. The frames are kept in any case.
        """
        with self._lock:
            self._seal()
            self._store()
        self._delivery.drain(timeout, self._run)
        self._cautions.report(self._run)

    def close(self, timeout: float | None = None) -> None:
        """Flush and stop. Gives up after `timeout`, or `close_timeout`, seconds without progress."""
        if self._closed.is_set():
            return
        atexit.unregister(self._close_at_exit)
        try:
            with self._lock:
                self._closed.set()
                self._seal()
                self._buffer.limit, self._attention = 0, True
            patience = self._close_timeout if timeout is None else timeout
            try:
                self._store()
            except StorageError:
                # The spool has failed. Once its frames are in, the rest can follow them from memory.
                self._delivery.drain(patience)
                self._delivery.leave_spool()
                self._store()
            self._delivery.drain(patience)
        finally:
            self._delivery.stop()
            if lost := sum(frame.rows for frame in self._unstored):
                log.error("%d more rows are lost, as neither the spool nor the aggregator took them.", lost)
        self._cautions.report(self._run, closing=True)

    def save(self, spool: str | Path) -> int:
        """After a failed close, move the undelivered rows from memory into a spool. Returns their number."""
        if not self._closed.is_set() or self._delivery.outbox.spool:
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

    def _close_at_exit(self) -> None:
        self.__exit__(SystemExit)

    def _stream_rate(self) -> float:
        if not (rate := self._connection.request("GET", self._path, expect="channels").get("sample_rate")):
            raise InputError("The stream has no sample rate, so times can't number its rows. Use first_row.")
        return float(rate)

    def _take(self, values: Floats, moments: Floats, timed: bool) -> int:
        """Take as many rows as the frame has room for."""
        buffer = self._buffer
        if buffer.count >= buffer.limit:
            self._make_way()
        count = min(buffer.limit - buffer.count, len(values))
        if count == buffer.limit:
            self._encode(values[:count], moments[:count], timed)
        else:
            buffer.extend(values[:count], moments[:count], timed)
            if buffer.count == buffer.limit:
                self._seal()
        return count

    def _make_way(self) -> None:
        if self._closed.is_set():
            raise InputError("The sensor is closed.")
        self._seal()

    def _seal(self) -> None:
        if self._buffer.count:
            self._encode(*self._buffer.contents())

    def _encode(self, values: Floats, moments: Floats, timed: bool) -> None:
        self._unstored += self._framer.encode(values, moments, detailed=timed)
        self._buffer.clear(self._framer.warmup_left or None)
        self._attention = True
        try:
            self._store()
        except DibitError as error:
            # The rows are taken and stay in memory. The next call tries again, and raises.
            log.error("%s", error)

    def _store(self) -> None:
        if self._unstored:
            run = Run(self._run, self.stream, pack(self._framer.header))
            self._delivery.put(run, self._unstored, self._capacity if self._drops else math.inf)
            self._unstored = []

    def _seal_when_due(self, delay: float) -> None:
        wait = delay
        while not self._closed.wait(wait):
            with self._lock:
                wait = delay - self._buffer.age()
                if wait <= 0:
                    wait = delay
                    if self._drops or self._delivery.outbox.size < self._capacity:
                        self._seal()

    def _alert(self) -> None:
        self._attention = True

    def _attend(self) -> None:
        """What needs the caller's thread: raising, warning and waiting."""
        self._attention = False
        try:
            with self._lock:
                if self._closed.is_set():
                    self._make_way()
                self._store()
            self._cautions.report(self._run)
            if not self._drops:
                self._delivery.wait_for_room(self._run, self._capacity)
            self._delivery.check(self._run)
        except BaseException:
            self._attention = True
            raise
