"""From a gateway's journal to the aggregator, in a thread, so that an outage never holds up the broker."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dibit._send.destination import Destination
from dibit._send.live.journal import Journal, Run
from dibit._send.live.reading import recording_of
from dibit_protocol.errors import DibitError, RefusedError, UndeliveredError, UnreachableError
from dibit_protocol.retries import pause_after
from dibit_sensor.delivery.connection import UNTRUSTED
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.sensor import Sensor, acknowledged_rows, refusal_of

_ROWS_AT_ONCE = 4096
_TICK = 0.5
_LONGEST_PAUSE = 15.0


@dataclass
class _Sending:
    """`trimmed` is the number of the first row that the journal still has, the warm-up aside."""

    run: Run
    sensor: Sensor
    trimmed: int = 0


class _GivenUp(Exception):
    pass


class Forwarder:
    """Finishes the `earlier` runs, then sends those that it is told of. `check` raises its fault."""

    def __init__(self, to: Destination, journal: Journal, earlier: list[Run]) -> None:
        # Waiting is done here, where a stop can end it.
        self._to = replace(to, settings=to.settings | {"spool": None, "close_timeout": 0})
        self._journal = journal
        self._earlier = earlier
        self._runs: list[Run] = []
        self._open: dict[int, _Sending] = {}
        self._is_declared = False
        self._failure: Exception | None = None
        self._news = threading.Event()
        self._finishing = threading.Event()
        self._given_up = threading.Event()
        self._thread = threading.Thread(target=self._work, name="dibit-forwarder", daemon=True)
        self._thread.start()

    def notify(self, runs: list[Run]) -> None:
        """These are all the runs of this start, and the journal may have new rows of them."""
        self._runs = runs
        self._news.set()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def wait_for_earlier(self, patience: float) -> None:
        """Until the earlier runs are done with, or the aggregator has counted none for `patience` seconds."""
        self._finishing.set()
        before = None
        while self._thread.is_alive():
            counted = {place: acknowledged_rows(each.sensor) for place, each in list(self._open.items())}
            if counted == before:
                return
            before = counted
            self._thread.join(patience)

    def finish(self, patience: float) -> int:
        """Send what is left, or give up after `patience` seconds. Returns the rows that stay undelivered."""
        deadline = time.monotonic() + patience
        self._finishing.set()
        self._news.set()
        self._thread.join(patience)
        self._given_up.set()
        patience = max(deadline - time.monotonic(), 0)
        for sending in list(self._open.values()):
            try:
                sending.sensor.close(patience)
            except UndeliveredError:
                patience = 0
            except DibitError as error:
                self._fail(error)
        # Closing has woken it, if it waited for room in a sensor's outbox.
        self._thread.join(_TICK)
        left = {run.place: self._journal.count(run) for run in self._journal.runs()}
        for sending in list(self._open.values()):
            if sending.run in self._runs:
                self._trim(sending)
                left[sending.run.place] = self._journal.count(sending.run) - self._kept_warmup(sending)
                if not left[sending.run.place]:
                    self._journal.remove_run(sending.run)
        return sum(left.values())

    def _work(self) -> None:
        try:
            for run in self._earlier:
                self._finish_earlier(run)
            while True:
                self._news.clear()
                is_last = self._finishing.is_set()
                has_fed = [self._feed(self._sending(run)) for run in self._runs]
                for sending in self._open.values():
                    self._trim(sending)
                    if refusal := refusal_of(sending.sensor):
                        raise refusal
                if not any(has_fed):
                    if is_last:
                        return
                    self._news.wait(_TICK)
        except Exception as error:
            if not self._given_up.is_set():
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        # A sensor's own error would say that the rows are in memory only.
        refusals = (refusal_of(sending.sensor) for sending in list(self._open.values()))
        self._failure = self._failure or next(filter(None, refusals), error)

    def _finish_earlier(self, run: Run) -> None:
        """A run that is refused must not hold up the new ones."""
        rows = self._journal.count(run)
        try:
            if rows:
                sending = self._sending(run)
                while self._feed(sending):
                    pass
                sending.sensor.flush()
        except RefusedError as error:
            if error.status == 409 and run.stream != self._to.stream:
                log.warning(
                    '"%s" refuses rows that were meant for it, so they go to "%s".',
                    run.stream,
                    self._to.stream,
                )
                self._close(run)
                self._finish_earlier(run._replace(stream=self._to.stream))
            else:
                log.warning(
                    '%s has %s rows that "%s" refuses (HTTP %s). They are tried again at each start, until '
                    "`dibit spool` sends them elsewhere or discards them.",
                    *(self._journal.path, f"{rows:,}", run.stream, error.status),
                )
        else:
            self._journal.remove_run(run)
        self._close(run)

    def _close(self, run: Run) -> None:
        if sending := self._open.pop(run.place, None):
            with suppress(DibitError):
                sending.sensor.close()

    def _sending(self, run: Run) -> _Sending:
        if run.place not in self._open:
            if run.stream == self._to.stream and not self._is_declared:
                blank = {name: np.zeros(1) for name in run.channels}
                with recording_of(blank, ReadOptions(columns=run.channels, time_column="none")) as recording:
                    self._when_reachable(lambda: self._to.declare(recording))
                self._is_declared = True
            settings: dict[str, Any] = self._to.settings | run.scheme | {"sample_rate": None}
            sensor = Sensor(self._to.url, run.stream, run.channels, run.sensor, **settings)
            self._open[run.place] = _Sending(run, sensor)
            self._when_reachable(lambda: sensor.resume(run.id))
        return self._open[run.place]

    def _when_reachable(self, attempt: Callable[[], object]) -> None:
        failures = 0
        while not self._given_up.is_set():
            try:
                attempt()
                return
            except (UnreachableError, RefusedError) as error:
                # A certificate that isn't trusted may be a captive portal's.
                if isinstance(error, RefusedError) and error.status != UNTRUSTED:
                    raise
                failures += 1
                if failures == 1:
                    log.warning("%s Rows are kept until it answers.", error)
                pause = pause_after(failures, getattr(error, "retry_after", None), longest=_LONGEST_PAUSE)
            if self._finishing.wait(pause):
                self._given_up.wait(_TICK)
        raise _GivenUp

    def _feed(self, sending: _Sending) -> bool:
        """Returns whether there were rows."""
        sensor = sending.sensor
        rows = self._journal.rows(sending.run, sensor.next_row, _ROWS_AT_ONCE)
        if rows:
            sensor.skip_to(rows.first)
            sensor.add_many(rows.values, rows.times)
        return rows is not None

    def _trim(self, sending: _Sending) -> None:
        """An online run can be carried on only with the rows of its warm-up, so those stay."""
        counted = acknowledged_rows(sending.sensor)
        if counted > sending.trimmed:
            self._journal.remove_rows(sending.run, sending.sensor.warmup, counted)
            sending.trimmed = counted

    @staticmethod
    def _kept_warmup(sending: _Sending) -> int:
        return min(sending.sensor.warmup, sending.trimmed)


def deliver(to: Destination, journal: Journal, runs: list[Run]) -> None:
    """Send these runs of a gateway that has stopped to `to.stream`, for as long as rows keep leaving."""
    forwarder = Forwarder(to, journal, [run._replace(stream=to.stream) for run in runs])
    try:
        forwarder.wait_for_earlier(to.settings["close_timeout"])
    finally:
        forwarder.finish(0)
    forwarder.check()
    if left := sum(map(journal.count, runs)):
        raise UndeliveredError(f"{left:,} rows were not delivered, and stay in {journal.path}.", left)
