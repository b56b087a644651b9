"""A running aggregator: one thread commits for all requests, one folds behind it, and one keeps watches."""

import asyncio
import logging
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

from dibit_aggregator.answers.window import Window
from dibit_aggregator.committing import Committer, Outcome
from dibit_aggregator.reads import erasing
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, declaring
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.erasing.plan import Erased
from dibit_aggregator.store.history import backlog
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_aggregator.watching import revising
from dibit_aggregator.watching.watcher import Watcher
from dibit_protocol.errors import DibitError, RefusedError, StorageError

log = logging.getLogger("dibit.aggregator")

# A backlog of this size is worth a fold without waiting for the interval.
_WAKE_BYTES = 4 * 2**20
# Seconds for which a failed write makes the aggregator unhealthy, unless a later one succeeds.
_ILLNESS = 5.0
# Frames are safe unfolded, so stopping need not wait longer than this for them.
_LAST_FOLD = 5.0
# Arrays are looked over for rows that have waited enough once in this many fold intervals, and on stopping.
_ARRAY_INTERVALS = 60


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.db = Database(settings.db)
        self._appender = Appender(self.db, settings)
        self._folder = Folder(self.db, settings)
        self.watcher = Watcher(self.db, settings, self._folder, self.complain)
        self._wake = threading.Event()
        self._woken_at = 0
        self._arrays_seen_at = time.monotonic()
        self._stop_at: float | None = None
        self._failure: tuple[float, StorageError] | None = None
        self._complaints: dict[str, float] = {}
        self._committer = Committer(self._commit_and_wake)
        self._background = threading.Thread(target=self._fold_forever, name="dibit-fold", daemon=True)

    def start(self) -> None:
        try:
            self._folder.retry_failed()
        except StorageError as error:
            self._note(error)
        self._committer.start()
        self._background.start()
        self.watcher.start()

    def stop(self) -> None:
        """Commit what is queued, fold for a little longer, and close."""
        self.watcher.stop()
        self._committer.stop()
        self._stop_at = time.monotonic() + _LAST_FOLD
        self._wake.set()
        self._background.join()
        self.db.close()
        log.info("Stopped.")

    def submit(self, submission: Submission, connection: Hashable = None) -> "asyncio.Future[int]":
        """The run's next row number, once the submission's frames are on disk."""
        return self._committer.submit(submission, connection)

    def declare(self, name: str, wanted: declaring.Declaration) -> None:
        """An array that gains a sensor is folded first, or rows that are complete would wait for it."""
        with self.db.connect() as connection:
            stream = catalog.find(connection, [name]).get(name)
            layout = stream.layout if stream else None
            gains_sensor = layout and set(wanted.sensors or ()).difference(layout.sensors)
            needs_fold = stream and gains_sensor and backlog.may_fold_unasked(connection, stream)
        if stream and needs_fold:
            self._folder.catch_up(stream)
        declaring.declare(self.db, self.settings, name, wanted)

    def erase(self, name: str, window: Window, sensor: str | None, dry_run: bool) -> Erased:
        """Take back a window's rows, of all that were acknowledged before the call."""
        with self.folded(name) as (connection, stream):
            if dry_run:
                return erasing.plan(connection, stream, window, sensor).result
        with self.db.write() as connection:
            self.db.lock(connection, Lock.FOLD, [stream.id])
            self.db.lock(connection, Lock.STREAM, [name])
            present = catalog.require(connection, name)
            if present.id != stream.id:
                raise RefusedError(f'Nothing was erased, as "{name}" has just been made anew.', 409)
            plan = erasing.plan(connection, present, window, sensor)
            erased = plan.result
            if erased.period is None:
                return erased
            plan.write()
            revising.after_erasing(connection, present, erased.period, sensor, erased.sensors)
        log.info('Erased %d rows of stream "%s".', erased.rows, name)
        # The rows are gone whatever becomes of this, and the watcher's own thread would try again.
        with suppress(DibitError):
            self.watcher.catch_up(name)
        return erased

    @contextmanager
    def folded(self, name: str) -> Iterator[tuple[Connection, catalog.Stream]]:
        """A snapshot of a stream in which all that was acknowledged before the call is folded."""
        with self.db.connect() as connection:
            stream = catalog.require(connection, name)
        self._folder.catch_up(stream)
        with self.db.read() as connection:
            yield connection, catalog.require(connection, name)

    @contextmanager
    def judged(self, name: str, catch_up: bool = True) -> Iterator[tuple[Connection, catalog.Stream]]:
        """As `folded`, and the stream's watches have judged what they can of it, unless told not to."""
        if catch_up:
            self.watcher.catch_up(name)
        with self.db.read() as connection:
            yield connection, catalog.require(connection, name)

    def check_health(self) -> None:
        with self.db.connect() as connection:
            self.db.version(connection)
        if (failure := self._failure) and time.monotonic() - failure[0] < _ILLNESS:
            raise StorageError(str(failure[1]))

    def complain(self, level: int, message: str, trace: bool | Exception = False) -> None:
        """Log, but the same thing at most once a minute: a fleet that retries would drown the log."""
        now = time.monotonic()
        if len(self._complaints) > 1000:
            self._complaints.clear()
        if self._complaints.get(message, now) <= now:
            self._complaints[message] = now + 60
            # Only an error that we didn't foresee is worth its traceback.
            log.log(level, "%s", message, exc_info=False if isinstance(trace, DibitError) else trace)

    def _commit_and_wake(self, submissions: list[Submission]) -> list[Outcome]:
        outcomes = self._commit(submissions)
        added = self._appender.backlogs.added
        if added - self._woken_at >= min(_WAKE_BYTES, self.settings.max_backlog_bytes // 4):
            self._woken_at = added
            self._wake.set()
        return outcomes

    def _commit(self, submissions: list[Submission]) -> list[Outcome]:
        try:
            outcomes = self._appender.append(submissions)
        except StorageError as error:
            self._note(error)
            return [StorageError(str(error)) for _ in submissions]
        except Exception as error:
            if len(submissions) > 1:
                return [self._commit([submission])[0] for submission in submissions]
            if isinstance(error, RefusedError):
                return [error]
            self.complain(logging.ERROR, f"Appending failed: {error!a:.200}", error)
            return [StorageError("The aggregator could not store the frames; its log gives the cause.")]
        if self._failure:
            self._failure = None
            log.info("The database takes writes again.")
        return outcomes

    def _note(self, error: StorageError) -> None:
        self._failure = time.monotonic(), error
        self._folder.listening_since = time.time()
        self.complain(logging.ERROR, str(error))

    def _fold_forever(self) -> None:
        rest = self.settings.fold_interval
        while True:
            self._wake.wait(rest)
            self._wake.clear()
            last = self._stop_at is not None
            began = time.monotonic()
            try:
                if not self._fold_ripe(last):
                    self.db.release_space()
            except StorageError as error:
                self._note(error)
            except Exception as error:
                self.complain(logging.ERROR, f"Folding failed: {error!a:.200}", error)
            if last:
                return
            # A wide stream's fold costs much however few its rows, so resting as long gathers more of them.
            rest = max(self.settings.fold_interval, time.monotonic() - began)

    def _overdue_arrays(self, last: bool) -> list[catalog.Stream]:
        now = time.monotonic()
        if not last and now < self._arrays_seen_at + _ARRAY_INTERVALS * self.settings.fold_interval:
            return []
        self._arrays_seen_at = now
        with self.db.connect() as connection:
            return backlog.overdue_arrays(connection)

    def _fold_ripe(self, last: bool) -> bool:
        """Fold the streams that are worth it, a batch from each in turn. False if there are none."""
        found = self._overdue_arrays(last) + self._appender.backlogs.take_ripe()
        streams = {stream.id: stream for stream in found}
        for failures in self._folder.rounds(list(streams.values()), wait=False) if streams else ():
            for stream, error in failures.items():
                self.complain(logging.ERROR, f'Folding of "{streams[stream].name}" failed: {error}', error)
            if self._stop_at is not None and time.monotonic() > self._stop_at:
                break
        return bool(streams)
