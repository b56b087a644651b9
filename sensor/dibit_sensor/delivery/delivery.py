"""Delivery: a thread that empties an outbox into an aggregator, one request at a time and in order."""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dibit_protocol import codec
from dibit_protocol.errors import DibitError, ProtocolError, RefusedError, UndeliveredError, UnreachableError
from dibit_protocol.frame import Frame
from dibit_protocol.messages import pack, pack_message, unpack_frame, unpack_header
from dibit_protocol.retries import FIRST_PAUSE, least_pause, pause_after
from dibit_sensor.delivery.connection import UNTRUSTED, Connection, stream_path
from dibit_sensor.delivery.outbox import Draft, Entry, Outbox, Run
from dibit_sensor.delivery.refusals import ForeignAnswerError
from dibit_sensor.delivery.retrying import persistently

log = logging.getLogger("dibit.sensor")

# A request starts at one full frame, grows to _REQUEST_BYTES while the link holds, and halves when it fails.
_FIRST_BYTES = 2**16
_REQUEST_BYTES = 2**20
# On a thin link it grows only as far as fits in this time, well inside every timeout.
_REQUEST_SECONDS = 5.0
_REQUEST_FRAMES = 256
_LONGEST_PAUSE = 15.0
# A certificate that isn't trusted may be a captive portal's, so sending goes on. But where none has ever
# been trusted it is more likely a mistake, and whoever waits is told after this many seconds.
_UNTRUSTED_PATIENCE = 5.0


class Cost(NamedTuple):
    """What a run's acknowledged requests have cost on the wire, since the monotonic time `since`."""

    since: float
    requests: int = 0
    size: int = 0
    rows: int = 0


class _UntrustedError(UnreachableError):
    pass


class Delivery:
    """`alert` is called from the thread when a run is refused. `stream` takes the place of each run's own."""

    def __init__(
        self,
        connection: Connection,
        outbox: Outbox,
        alert: Callable[[], None] = lambda: None,
        stream: str | None = None,
    ) -> None:
        self.outbox = outbox
        self.bytes_sent = 0
        self.dropped_rows = 0
        self.costs: dict[bytes, Cost] = {}
        self.refused: dict[bytes, DibitError] = {}
        self._connection = connection
        self._alert = alert
        self._stream = stream
        self._changed = threading.Condition()
        self._stopped = False
        self._known: dict[bytes, bytes] = {}
        self._size = _FIRST_BYTES
        self._ceiling = _REQUEST_BYTES
        self._failure: DibitError | None = None
        self._progress = 0.0
        self._not_before = self._asked_until = 0.0
        threading.Thread(target=self._work, name="dibit-delivery", daemon=True).start()

    def put(self, run: Run, frames: Sequence[Frame], keep: float = math.inf) -> None:
        """Queue frames, then drop older ones while more than `keep` bytes are held."""
        packed = [(frame.row, frame.rows, pack(frame)) for frame in frames]
        with self._changed:
            self.outbox.put(run, packed)
            self._changed.notify_all()
            while self.outbox.size > max(keep, sum(len(body) for *_, body in packed)):
                if found := self.outbox.oldest(0, 1):
                    self.dropped_rows += self.outbox.remove(found[0].id, found[1])

    def put_draft(self, run: Run, draft: Draft) -> None:
        with self._changed:
            self.outbox.put_draft(run, draft)

    def pending(self, run: bytes | None = None) -> int:
        """The rows held, of one run or of all."""
        with self._changed:
            return self.outbox.rows.get(run, 0) if run else sum(self.outbox.rows.values())

    def wait_for_room(self, run: bytes, capacity: int) -> None:
        with self._changed:
            while self.outbox.size >= capacity and not self._stopped and run not in self.refused:
                if self._idle():
                    raise self._refusal(next(iter(self.refused.values())))
                self._changed.wait()

    def check(self, run: bytes) -> None:
        """Raise the refusal that has stopped a run, if one has."""
        if error := self.refused.get(run):
            raise self._refusal(error)

    def drain(self, patience: float | None, runs: Collection[bytes] = ()) -> None:
        """Wait until all is acknowledged, giving up after `patience` seconds without any progress.

        Refused frames are tried once more. With `runs`, a refusal of any other run is no error.
        """
        with self._changed:
            for each in runs or list(self.refused):
                self.refused.pop(each, None)
            self._progress = time.monotonic()
            self._not_before = self._asked_until
            self._changed.notify_all()
            while not self._idle():
                left = None if patience is None else self._progress + patience - time.monotonic()
                over = self._stopped or (left is not None and left <= 0)
                suspect = isinstance(self._failure, _UntrustedError) and not self._known
                if suspect and (over or time.monotonic() > self._progress + _UNTRUSTED_PATIENCE):
                    raise self._refusal(RefusedError(str(self._failure), UNTRUSTED))
                if over:
                    cause = self._failure or f"{self._connection.url} has not answered."
                    raise UndeliveredError(f"{self.whereabouts()} {cause}", self.pending())
                if left is not None and self._not_before > self._asked_until:
                    # A long back-off must not use up the caller's patience without a try.
                    soon = time.monotonic() + max(left / 4, FIRST_PAUSE)
                    self._not_before = max(min(self._not_before, soon), self._asked_until)
                    self._changed.notify_all()
                self._changed.wait(0.25 if left is None else min(left, 0.25))
            for each, error in self.refused.items():
                if (not runs or each in runs) and each in self.outbox.rows:
                    raise self._refusal(error)

    def ask(self, path: str, expect: str, patience: float | None) -> dict[str, Any] | None:
        """What the aggregator holds at `path`, or None if nothing, with the patience of `drain`."""
        began = time.monotonic()

        def attempt() -> dict[str, Any] | None:
            try:
                return self._connection.request("GET", path, expect=expect)
            except RefusedError as error:
                if error.status == 404:
                    return None
                if error.status == UNTRUSTED and time.monotonic() < began + _UNTRUSTED_PATIENCE:
                    raise _UntrustedError(str(error)) from None
                raise

        try:
            return persistently(attempt, patience)
        except _UntrustedError as error:
            raise RefusedError(str(error), UNTRUSTED) from None

    def _idle(self) -> bool:
        return all(run in self.refused for run in self.outbox.rows)

    def whereabouts(self) -> str:
        spool = self.outbox.spool
        count = f"{self.pending():,} rows are undelivered"
        if spool:
            return (
                f"{count}, kept in the spool {spool}. The next sensor to use it sends them, "
                "as does `dibit spool send`."
            )
        return f"{count}, kept in memory only. A spool (--spool, or Sensor.save) keeps them on disk."

    def _refusal(self, error: DibitError) -> DibitError:
        message = f"{error} {self.whereabouts()}"
        if isinstance(error, RefusedError):
            return RefusedError(message, error.status)
        return type(error)(message)

    def save(self, spool: str | Path) -> int:
        """Move all frames into a spool, and return their rows."""
        target = Outbox(spool)
        moved = 0
        try:
            with self._changed:
                while found := self.outbox.oldest(_REQUEST_BYTES, _REQUEST_FRAMES):
                    run, entries = found
                    target.put(run, [entry[1:] for entry in entries])
                    moved += self.outbox.remove(run.id, entries)
                self._changed.notify_all()
        finally:
            target.close()
        return moved

    def leave_spool(self) -> None:
        """Carry on in memory. For a spool that is drained, and takes no more."""
        with self._changed:
            self.outbox.close()
            self.outbox = Outbox()

    def stop(self) -> None:
        """End the thread without waiting for a request in flight, and free the spool."""
        with self._changed:
            self._stopped = True
            if self.outbox.spool or not self.outbox.rows:
                self.outbox.close()
            self._changed.notify_all()

    def _work(self) -> None:
        failures = 0
        while self._wait_for_turn():
            run = None
            try:
                if found := self._next_request():
                    run = found[0]
                    self._send(*found)
                failures = 0
            except UnreachableError as error:
                failures += 1
                self._back_off(error, failures)
            except Exception as error:
                # The thread outlives any fault, so that whoever waits for it hears of the fault.
                failure = (
                    error if isinstance(error, DibitError) else DibitError(f"Delivery failed: {error!r}.")
                )
                with self._changed:
                    self.refused.update(dict.fromkeys([run.id] if run else self.outbox.rows, failure))
                    self._alert()
                    self._changed.notify_all()
        self._connection.close()

    def _next_request(self) -> tuple[Run, list[Entry]] | None:
        with self._changed:
            if self._stopped:
                return None
            held = self.outbox.size
            found = self.outbox.oldest(self._size, _REQUEST_FRAMES, self.refused)
            if self.outbox.size < held:
                # Damage has made room, for which the caller may be waiting.
                self._changed.notify_all()
            return found

    def _wait_for_turn(self) -> bool:
        with self._changed:
            while not self._stopped:
                left = self._not_before - time.monotonic()
                if left <= 0 and not self._idle():
                    return True
                self._changed.wait(left if left > 0 else None)
            return False

    def _back_off(self, error: UnreachableError, failures: int) -> None:
        # Said again when something else answers, but not for each try.
        if _nature(error) != _nature(self._failure):
            log.warning("%s Trying again.", error)
        with self._changed:
            self._failure = error
            self._size = max(self._size // 2, 1024)
            now = time.monotonic()
            self._not_before = now + pause_after(failures, error.retry_after, longest=_LONGEST_PAUSE)
            self._asked_until = now + least_pause(error.retry_after)

    def _send(self, run: Run, entries: list[Entry]) -> None:
        header = None if self._known.get(run.id) == run.header else run.header
        body = pack_message(run.id, header, [entry.body for entry in entries], run.id in self._known)
        self.bytes_sent += len(body)
        began = time.monotonic()
        try:
            answer = self._connection.request(
                "POST", stream_path(self._stream or run.stream, "/frames"), body=body, expect="next_row"
            )
        except (RefusedError, ForeignAnswerError) as error:
            if error.status == UNTRUSTED:
                raise _UntrustedError(str(error)) from None
            if error.status in (400, 410) and header is None:
                # A backup that has been restored may lack the header, or have it from before its scale.
                self._known[run.id] = b""
                return
            if error.status != 413 or not self._shrink(run, entries):
                raise
            return
        reached = answer["next_row"]
        if not isinstance(reached, int) or reached < entries[-1].row + entries[-1].rows:
            raise UnreachableError(f"{self._connection.url} answered, but did not acknowledge the frames.")
        with self._changed:
            if self._failure:
                log.info("%s answers again.", self._connection.url)
            self._known[run.id] = run.header
            self._failure = None
            self._progress = time.monotonic()
            fitting = int(len(body) * _REQUEST_SECONDS / max(self._progress - began, 1e-6))
            self._size = min(4 * self._size, self._ceiling, max(fitting, _FIRST_BYTES))
            rows = sum(entry.rows for entry in entries)
            cost = self.costs.get(run.id, Cost(began))
            size = len(body) + self._connection.overhead
            self.costs[run.id] = Cost(cost.since, cost.requests + 1, cost.size + size, cost.rows + rows)
            if not self._stopped:
                held = self.outbox.acknowledge(run.id, entries)
                # Frames that were dropped while in flight have arrived after all.
                self.dropped_rows = max(self.dropped_rows - (rows - held), 0)
            self._changed.notify_all()

    def _shrink(self, run: Run, entries: list[Entry]) -> bool:
        """Make the next request smaller, if that can be done."""
        if len(entries) > 1:
            self._size = self._ceiling = sum(len(entry.body) for entry in entries) // 2
            return True
        try:
            halves = codec.split(unpack_frame(entries[0].body), unpack_header(run.header))
        except (ProtocolError, ValueError):
            return False
        if halves:
            with self._changed:
                instead = [Entry(entries[0].place, half.row, half.rows, pack(half)) for half in halves]
                self.outbox.remove(run.id, entries, instead)
        return bool(halves)


def _nature(error: DibitError | None) -> tuple[type, int]:
    return type(error), getattr(error, "status", 0)
