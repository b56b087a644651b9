"""The thread that keeps every watch up to date.

Each second it reads the watches' revisions and their sensors' summaries, and steps only those that are due.
Their schedules are kept in memory and follow from the database: a watch that has none is due.
"""

import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.receivers import ReceiverInfo, describe
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import notifications, receivers, watches
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, batches
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.watching import judging
from dibit_aggregator.watching.decisions.schedule import Schedule, is_due, turn
from dibit_aggregator.watching.notifications.addresses import receivers_of
from dibit_aggregator.watching.notifications.notifier import Notifier
from dibit_protocol.errors import DibitError

# Watches that share a step's statements and its transaction. Their alerts wait for the last of them.
_BATCH = 32
# What a step may do, and a round for the watches that are behind: about half a second.
_STEP_WORK = bounds.MOST_WORK // 16
# What any step counts for, so that steps which fail or are overtaken use up their allowance too.
_LEAST_WORK = _STEP_WORK // 64
# In the long run watches take half of a core at most. They may take these seconds of it at a stretch, as the
# intervals of all end at the same moment.
_SHARE, _BURST = 0.5, 20.0
_ROUND = 1.0
_LAST_STEP = 5.0


class Watcher:
    def __init__(
        self, db: Database, settings: Settings, folder: Folder, complain: Callable[[int, str, bool], None]
    ) -> None:
        self._db = db
        self._folder = folder
        self._complain = complain
        self._stopping = threading.Event()
        self.receivers = receivers_of(settings)
        self._keys = [receiver.key for receiver in self.receivers]
        self._notifiers = [Notifier(db, each, self._stopping, self._guarded) for each in self.receivers]
        self._thread = threading.Thread(target=self._watch_forever, name="dibit-watch", daemon=True)
        self._schedules: dict[int, Schedule] = {}
        self._due_since: dict[int, float] = {}
        self.behind: set[int] = set()
        """The ids of the watches whose last step left intervals unjudged, or failed."""
        self._turns: deque[int] = deque()

    def start(self) -> None:
        for thread in (self._thread, *self._notifiers):
            thread.start()

    def stop(self) -> None:
        """What is cut short is stored as undone, so nothing here is worth a long wait."""
        self._stopping.set()
        deadline = time.monotonic() + _LAST_STEP
        for thread in (self._thread, *self._notifiers):
            thread.join(max(deadline - time.monotonic(), 0))

    def describe_receivers(self, connection: Connection) -> list[ReceiverInfo]:
        now = time.time()
        return [
            describe(each.name, each.key[:6], receivers.record_of(connection, each.key), now)
            for each in self.receivers
        ]

    def catch_up(self, stream: str) -> None:
        """Have a stream's watches judge all that is acknowledged by now, or what one request may claim."""
        with self._db.connect() as connection:
            left = [watch.id for watch in watches.find(connection, stream)]
        room = bounds.MOST_WORK
        while left and room > 0 and not self._stopping.is_set():
            outcomes = self._step(left)
            room -= _work_of(outcomes)
            left = [each.watch_id for each in outcomes if each.schedule is None]

    def take_round(self) -> None:
        """Step the watches that are due, and then some of those that are behind."""
        # It then asks anew which are due, as more urgent ones may have become so.
        end = time.monotonic() + _ROUND
        for ids in batches(self._due(), _BATCH):
            self._step_together(ids)
            if self._stopping.is_set() or time.monotonic() > end:
                break
        self._turns.extend(self.behind.difference(self._turns))
        room = _STEP_WORK
        while self._turns and room > 0 and not self._stopping.is_set():
            room -= self._step_alone(self._turns.popleft())
        if self._keys:
            notifications.update(self._db, self._keys)

    def _due(self) -> list[int]:
        # Taken first, so that a watch which is started meanwhile doesn't seem deleted.
        known = {*list(self._schedules), *self.behind}
        with self._db.connect() as connection:
            revisions = watches.revisions(connection)
            senders = watches.senders_of(connection) if revisions else {}
        for gone in known.difference(each.id for each in revisions):
            self._schedules.pop(gone, None)
            self.behind.discard(gone)
        now = time.time()
        listening_since = self._folder.listening_since
        due = []
        for key, stream, revision in revisions:
            schedule = self._schedules.get(key)
            if key in self.behind:
                continue
            if not schedule or is_due(schedule, revision, senders.get(stream, {}), now, listening_since):
                due.append(key)
        self._due_since = {key: self._due_since.get(key, now) for key in due}
        # Replicas then begin with different watches, and so share the work.
        random.shuffle(due)
        return sorted(due, key=lambda key: turn(self._schedules.get(key), self._due_since[key]))

    def _step(self, ids: Sequence[int]) -> list[judging.Outcome]:
        outcomes = judging.step(self._db, self._folder, ids, self._keys, _STEP_WORK // len(ids))
        for key, _, is_behind, schedule in outcomes:
            if schedule:
                self._schedules[key] = schedule
            else:
                self._schedules.pop(key, None)
            if is_behind:
                self.behind.add(key)
            else:
                self.behind.discard(key)
        return outcomes

    def _step_together(self, ids: Sequence[int]) -> None:
        for key in ids:
            del self._due_since[key]
        with self._guarded("A step of the watches"):
            self._step(ids)
            return
        # Each is then tried alone, so that the one which fails is named and holds up no other.
        self.behind.update(ids)

    def _step_alone(self, key: int) -> int:
        """Returns the work that it took."""
        with self._db.connect() as connection:
            found = watches.find(connection, ids=[key])
        for watch in found:
            with self._guarded(f'The watch "{watch.name}" of "{watch.stream}"'):
                return _work_of(self._step([key]))
            self.behind.add(key)
        return _LEAST_WORK

    @contextmanager
    def _guarded(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            known = isinstance(error, DibitError)
            self._complain(
                logging.ERROR, f"{doing} failed: {error if known else ascii(error)[:200]}", not known
            )

    def _watch_forever(self) -> None:
        credit = _BURST
        rest = _ROUND
        while not self._stopping.wait(rest):
            began, used_before = time.monotonic(), time.thread_time()
            with self._guarded("Watching"):
                self.take_round()
            took = time.monotonic() - began
            credit = min(credit + _SHARE * (rest + took), _BURST) - (time.thread_time() - used_before)
            rest = max(_ROUND - took, -credit / _SHARE, 0)


def _work_of(outcomes: Sequence[judging.Outcome]) -> int:
    return max(sum(each.work for each in outcomes), _LEAST_WORK)
