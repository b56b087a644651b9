"""The aggregator's store inside the test's own process, for tests that make many requests."""

import itertools
from contextlib import contextmanager

import sqlalchemy as sql

from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import estimates
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, declaring
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_protocol.messages import unpack_message


class Store:
    def __init__(self, location, **settings):
        self.db, self.settings, self._numbers = Database(location), Settings(**settings), itertools.count()

    def fresh_name(self):
        return f"s{next(self._numbers)}"

    def declare(self, name, **declaration):
        declaring.declare(self.db, self.settings, name, declaring.Declaration(**declaration))

    def append(self, name, bodies):
        outcomes = Appender(self.db, self.settings).append(
            [Submission(name, unpack_message(body, self.settings), len(body)) for body in bodies]
        )
        assert all(isinstance(outcome, int) for outcome in outcomes), outcomes

    def send(self, name, bodies, fold_every=1000):
        for start in range(0, len(bodies), fold_every):
            self.append(name, bodies[start : start + fold_every])
            Folder(self.db, self.settings).catch_up(self.stream(name))

    def stream(self, name):
        with self.reading(name) as (_, stream):
            return stream

    @contextmanager
    def reading(self, name):
        with self.db.read() as connection:
            yield connection, catalog.require(connection, name)

    def estimate(self, name, *window, sensor=None):
        with self.reading(name) as found:
            return estimates.estimate(*found, Window(*map(float, window)), sensor, None)

    def series(self, name, every, *window, **options):
        with self.reading(name) as found:
            return estimates.series(*found, Window(*map(float, window)), None, None, every=every, **options)

    def scalar(self, query):
        with self.db.read() as connection:
            return connection.scalar(query)

    @contextmanager
    def counting_steps(self):
        """Yields a list that gains an item for every ten instructions of SQLite's virtual machine."""
        steps = []

        def watch(connection, *_):
            connection.set_progress_handler(lambda: steps.append(None), 10)

        sql.event.listen(sql.pool.Pool, "checkout", watch)
        try:
            yield steps
        finally:
            sql.event.remove(sql.pool.Pool, "checkout", watch)
            self.db.close()

    def close(self):
        self.db.close()
