"""Takes checked rows to the outbox: buffers them, seals them into frames, and begins runs.

Invariants, under `lock`:

- A row that is taken is in exactly one place: with the timekeeper, in the buffer, in a frame that awaits
  storing, or in the outbox.
- The buffer's rows are consecutive, and follow the framer's `row`.
- Row numbers rise within a run. Rows that must go back begin another run, with a dither of its own.
"""

import hashlib
import math
import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from time import monotonic

from dibit_protocol.errors import DibitError, InputError, StorageError
from dibit_protocol.frame import Frame
from dibit_protocol.messages import RUN_ID_BYTES, pack
from dibit_protocol.time_text import show_time
from dibit_protocol.values import Floats
from dibit_sensor.buffer import Buffer
from dibit_sensor.clock.numbering import Piece, Timekeeper, UsedRows, check_row_number
from dibit_sensor.delivery.connection import Connection, stream_path
from dibit_sensor.delivery.delivery import Delivery, log
from dibit_sensor.delivery.drafts import open_outbox
from dibit_sensor.delivery.outbox import Draft, Run
from dibit_sensor.framer import Framer
from dibit_sensor.pace import Pace

# A row reaches the spool within 2 s. This leaves time for the sync, and costs a default frame one write more.
_DRAFT_SECONDS = 1.2


class Recorder:
    """`attention` is set when the caller's thread has something to do: raising, warning or waiting.

    `framers(n)` makes the framer of the sensor's run number n. `causes` counts frames by what ended them.
    """

    def __init__(
        self,
        connection: Connection,
        stream: str,
        framers: Callable[[int], Framer],
        timekeeper: Timekeeper | None,
        pace: Pace,
        *,
        first_row: int,
        frame_rows: int,
        spool: str | Path | None,
        capacity: int,
        drops: bool,
    ) -> None:
        self.timekeeper = timekeeper
        self.pace = pace
        self.runs = [secrets.token_bytes(RUN_ID_BYTES)]
        self.framer = framers(0)
        self.framer.row = self.least_row = check_row_number(first_row, 0)
        self.buffer = Buffer(frame_rows, len(self.framer.header.channels))
        self.buffer.clear(self.framer.warmup or None)
        self.causes: Counter[str] = Counter()
        self.spool_warnings: list[str] = []
        self.lock = threading.Lock()
        self.closed = threading.Event()
        self.attention = False
        self._connection = connection
        self._stream = stream
        self._framers = framers
        self._capacity = capacity
        self._drops = drops
        self._unstored: list[tuple[Run, list[Frame]]] = []
        self._used = UsedRows()
        self._timed = False
        self._resumed: dict[bytes, tuple[int, int]] | None = None
        self._drafted_at = 0.0
        self.delivery = Delivery(connection, open_outbox(spool, self._note_damage), self._alert)
        if spool is not None or timekeeper or math.isfinite(pace.longest):
            threading.Thread(target=self._keep_time, name="dibit-timer", daemon=True).start()

    @property
    def next_row(self) -> int:
        return self.framer.row + self.buffer.count

    @property
    def unstored_rows(self) -> int:
        return sum(frame.rows for _, frames in self._unstored for frame in frames)

    def take(self, values: Floats, times: Floats, timed: bool) -> int:
        """Take as many rows as the frame has room for."""
        buffer = self.buffer
        if buffer.count >= buffer.limit:
            self.make_way()
        count = min(buffer.limit - buffer.count, len(values))
        if count == buffer.limit:
            self._encode(values[:count], times[:count], timed, "full")
        else:
            buffer.extend(values[:count], times[:count], timed)
            if buffer.count == buffer.limit:
                self.seal("full")
        return count

    def take_by_time(self, values: Floats, times: Floats, timed: bool) -> int:
        """Take up to a frame's worth of rows, whose times the timekeeper has checked."""
        if self.closed.is_set():
            self.make_way()
        assert self.timekeeper
        count = min(len(values), self.buffer.limit)
        self._timed = timed
        self._place(self.timekeeper.feed(values[:count], times[:count]))
        return count

    def _place(self, pieces: Iterable[Piece]) -> None:
        """Take rows at their numbers, but for numbers that are used already."""
        assert self.timekeeper
        known = len(self.timekeeper.incidents)
        for row, values, times in pieces:
            free = self._used.free(max(row, self.least_row), row + len(values))
            repeated = len(values) - sum(stop - start for start, stop in free)
            if repeated:
                self.timekeeper.note(
                    "repeated",
                    f"Rows from {show_time(times[0])} on have row numbers that it has passed already. "
                    "They are left out until its clock reaches new ones.",
                    repeated,
                )
            for start, stop in free:
                if start < self.next_row or self._used.any_within(self.next_row, start):
                    self._begin_run()
                self._used.take(start, stop)
                self._skip(start)
                self.least_row = 0
                while start < stop:
                    rest = slice(start - row, stop - row)
                    start += self.take(values[rest], times[rest], self._timed)
        if len(self.timekeeper.incidents) > known:
            self.attention = True

    def skip_to(self, row: int) -> None:
        self.release("flush")
        self._skip(check_row_number(row, self.next_row))
        self.least_row = self.next_row

    def _skip(self, row: int) -> None:
        if row > self.next_row:
            self.seal("gap")
            self.framer.row = row

    def _begin_run(self) -> None:
        self.seal("gap")
        self.framer = self._framers(len(self.runs))
        self.runs.append(_following(self.runs[-1]))
        if state := (self._resumed or {}).get(self.runs[-1]):
            self.framer.resume(*state)
        self.buffer.clear(self.framer.warmup or None)

    def resume(self, run: bytes, patience: float | None) -> int:
        """Become `run` and the runs that followed it. Returns their rows that are counted already."""
        self.runs[:] = [run]
        self._resumed = {}
        rows = 0
        self.delivery.drain(patience, self.runs)
        while state := self.delivery.ask(stream_path(self._stream, f"/runs/{run.hex()}"), "key", patience):
            self._resumed[run] = state["next_row"], int(state["key"], 16)
            rows += int(state["rows"])
            run = _following(run)
            if not self.timekeeper:
                break
        if self._resumed:
            self.framer.resume(*self._resumed[self.runs[0]])
        return rows

    def make_way(self) -> None:
        if self.closed.is_set():
            raise InputError("The sensor is closed.")
        self.seal("full")

    def release(self, cause: str) -> None:
        if self.timekeeper:
            self._place(self.timekeeper.release(cause))

    def seal(self, cause: str) -> None:
        if self.buffer.count:
            self._encode(*self.buffer.contents(), cause)

    def _encode(self, values: Floats, times: Floats, timed: bool, cause: str) -> None:
        self.pace.note_frame(monotonic())
        self.causes[cause] += 1
        framer = self.framer
        row = framer.row
        frames = None
        try:
            frames = framer.encode(values, times, detailed=timed)
        finally:
            # A signal's exception can come at any point, and closing must then find each row once.
            if frames is None:
                framer.row = row
            else:
                self.buffer.clear(framer.warmup_left or None)
                if frames:
                    self._unstored.append((self._run(), frames))
        self.attention = True
        try:
            self.store()
        except DibitError as error:
            # The rows are taken and stay in memory. The next call tries again, and raises.
            log.error("%s", error)

    def _run(self) -> Run:
        header = self.framer.header.model_copy(update={"interval": self.pace.interval})
        return Run(self.runs[-1], self._stream, pack(header))

    def store(self) -> None:
        while self._unstored:
            self.delivery.put(*self._unstored[0], self._capacity if self._drops else math.inf)
            del self._unstored[0]

    def wait_for_room(self) -> None:
        """Block while the outbox is full, and raise if the run is refused."""
        if not self._drops:
            self.delivery.wait_for_room(self.runs[-1], self._capacity)
        self.delivery.check(self.runs[-1])

    def close(self, patience: float | None) -> None:
        try:
            with self.lock:
                try:
                    self.release("close")
                finally:
                    self.closed.set()
                    self.seal("close")
                    self.buffer.limit = 0
                    self.attention = True
            try:
                self.store()
            except StorageError:
                # The spool has failed. Once its frames are in, the rest can follow them from memory.
                self.delivery.drain(patience)
                self.delivery.leave_spool()
                self.store()
            self.delivery.drain(patience)
        finally:
            self.delivery.stop()
            if lost := self.unstored_rows:
                log.error("%d more rows are lost, as neither the spool nor the aggregator took them.", lost)

    def _alert(self) -> None:
        self.attention = True

    def _note_damage(self, warning: str) -> None:
        self.spool_warnings.append(warning)
        self.attention = True

    def _keep_time(self) -> None:
        wait = 0.0
        while not self.closed.wait(min(wait, threading.TIMEOUT_MAX)):
            with self.lock:
                if not self.closed.is_set():
                    wait = min(self._release_when_due(), self._seal_when_due(), self._draft_when_due())

    def _release_when_due(self) -> float:
        """Like the other `_when_due` methods, returns the seconds after which to call it again."""
        # A source that is read again must give the same rows in the same runs, however fast it is read.
        if self._resumed is None:
            self.release("timer")
        return 0.5 if self.timekeeper else math.inf

    def _seal_when_due(self) -> float:
        wait = self.pace.wait(self.buffer.count, self.buffer.age(), self._connection.overhead)
        if wait > 0:
            return wait
        if self._drops or self.delivery.outbox.size < self._capacity:
            self.seal("delay")
        return self.pace.wait(0, 0, 0)

    def _draft_when_due(self) -> float:
        buffer = self.buffer
        framer = self.framer
        if not self.delivery.outbox.spool:
            return math.inf
        wait = _DRAFT_SECONDS - min(buffer.age(), monotonic() - self._drafted_at)
        if wait > 0:
            return wait
        self._drafted_at = monotonic()
        start = max(buffer.drafted, framer.sent - framer.row)
        if start < buffer.count:
            values, _, _ = buffer.contents()
            framer.begin(values[0])
            try:
                self.store()
                draft = Draft(framer.row + start, buffer.timed, self.pace.bits, buffer.packed(start))
                self.delivery.put_draft(self._run(), draft)
                buffer.drafted = buffer.count
            except StorageError:
                # As a frame the rows take the least room, and the caller hears if that is too much.
                self.seal("delay")
        return max(self._drafted_at + _DRAFT_SECONDS - monotonic(), 0)


def _following(run: bytes) -> bytes:
    """The id of the run after `run`, which a sensor that resumes can work out again."""
    return hashlib.sha256(run).digest()[:RUN_ID_BYTES]
