"""The thread that keeps every watch up to date."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dibit_aggregator.answers.changes.watches import Watch
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, notifications, watches
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.watching import judging
from dibit_aggregator.watching.notifications import Notifier, receivers_of
from dibit_protocol.errors import DibitError

# It rests this many times as long as it worked, so that watches take a bounded share of a core.
_REST = 4
_LAST_STEP = 5.0


class Watcher:
    def __init__(
        self, db: Database, settings: Settings, folder: Folder, complain: Callable[[int, str, bool], None]
    ) -> None:
        self._db, self._folder, self._complain = db, folder, complain
        self._stopping = threading.Event()
        self.receivers = receivers_of(settings)
        self._keys = [receiver.key for receiver in self.receivers]
        self._notifiers = [Notifier(db, each, self._stopping, self._guarded) for each in self.receivers]
        self._thread = threading.Thread(target=self._watch_forever, name="dibit-watch", daemon=True)

    def start(self) -> None:
        for thread in (self._thread, *self._notifiers):
            thread.start()

    def stop(self) -> None:
        """What is cut short is stored as undone, so nothing here is worth a long wait."""
        self._stopping.set()
        deadline = time.monotonic() + _LAST_STEP
        for thread in (self._thread, *self._notifiers):
            thread.join(max(deadline - time.monotonic(), 0))

    def catch_up(self, name: str) -> None:
        """Have a stream's watches judge all that is acknowledged by now."""
        with self._db.connect() as connection:
            stream, found = catalog.require(connection, name), watches.find(connection, name)
        if found:
            self._folder.catch_up(stream)
        for watch in found:
            while not (self._stopping.is_set() or self._step(watch)):
                pass

    def _step(self, watch: Watch) -> bool:
        return not judging.step(self._db, [watch.id], self._keys, self._folder.listening_since)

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
        rest = 1.0
        while not self._stopping.wait(rest):
            began = time.thread_time()
            with self._guarded("Watching"):
                with self._db.connect() as connection:
                    found = watches.find(connection)
                    streams = catalog.find(connection, sorted({watch.stream for watch in found}))
                # One step each, so that a watch with a long way to go holds up no other.
                for watch in found:
                    if watch.stream in streams and not self._stopping.is_set():
                        with self._guarded(f'The watch "{watch.name}" of "{watch.stream}"'):
                            self._folder.catch_up(streams[watch.stream])
                            self._step(watch)
                if self._keys:
                    notifications.update(self._db, self._keys)
            rest = min(max(_REST * (time.thread_time() - began), 1.0), 30.0)
