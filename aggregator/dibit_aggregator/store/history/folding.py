"""Folding: stored frames become moments and, where a stream keeps them, spectra.

Invariants:

- The arithmetic runs under a claim on the stream, which holds up no append.
- A round takes one batch from each of several streams, and writes them in one transaction.
- One stream's failure touches no other.

batches.py has what makes each batch exact.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.settings import Settings
from dibit_aggregator.store import traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Claims, Database
from dibit_aggregator.store.db.schema import frames
from dibit_aggregator.store.history import backlog
from dibit_aggregator.store.history.batches import Plan, Planner, state_of
from dibit_protocol.errors import StorageError

# A round ends after this many seconds, as reads of its streams wait for it, or once it has this much to
# write, as all appends wait for that.
_ROUND_SECONDS = 0.1
_ROUND_BYTES = 2**19
# Seconds that a read waits for somebody else's fold without seeing it end.
_CLAIM_PATIENCE = 120


class _Goal(NamedTuple):
    """To fold a stream up to the frame that was its `newest`."""

    stream: Stream
    newest: int


class Folder:
    def __init__(self, db: Database, settings: Settings) -> None:
        self._db = db
        self._settings = settings
        self.listening_since = time.time()
        """Time before this doesn't count as waiting, as no sensor can send while the aggregator is down."""

    def retry_failed(self) -> None:
        """Give frames that were set aside another try, as a new release may fold what an old one couldn't."""
        with self._db.connect() as connection:
            if failed := traffic.failures(connection):
                with self._db.writing(connection):
                    for stream in failed:
                        set_aside = frames.c.stream_id == stream, frames.c.error.is_not(None)
                        connection.execute(frames.update().where(*set_aside).values(error=None))

    def catch_up(self, stream: Stream) -> None:
        """Fold all that is acknowledged by now and is due, waiting for whoever else is folding."""
        for error in self.catch_up_all([stream]).values():
            raise error

    def catch_up_all(self, streams: Sequence[Stream]) -> dict[int, Exception]:
        """The same for many streams. Returns the errors of those that failed, by id."""
        failures: dict[int, Exception] = {}
        for failed in self.rounds(streams):
            failures |= failed
        return failures

    def rounds(self, streams: Sequence[Stream], *, wait: bool = True) -> Iterator[dict[int, Exception]]:
        """`catch_up_all`, a round at a time. Without `wait`, it leaves what others are folding to them."""
        with self._db.connect() as connection:
            newest = backlog.newest_frames(connection, [stream.id for stream in streams])
        goals = deque(_Goal(stream, newest[stream.id]) for stream in streams if stream.id in newest)
        deadline = time.monotonic() + _CLAIM_PATIENCE
        while goals:
            failures: dict[int, Exception] = {}
            with self._db.claims() as claims:
                plans, busy = self._plan_round(claims, goals, failures)
                goals += self._write(claims.connection, plans)
            if wait:
                goals += busy
            if plans:
                deadline = time.monotonic() + _CLAIM_PATIENCE
            elif busy and time.monotonic() > deadline:
                raise StorageError(f'Folding of "{busy[0].stream.name}" is stuck. Try later.')
            elif busy and wait:
                time.sleep(0.005)
            yield failures

    def _plan_round(
        self, claims: Claims, goals: deque[_Goal], failures: dict[int, Exception]
    ) -> tuple[list[tuple[_Goal, Plan]], list[_Goal]]:
        """Take goals from the front. Returns their plans, and the goals that somebody else is working on."""
        plans = []
        busy = []
        end = time.monotonic() + _ROUND_SECONDS
        room = _ROUND_BYTES
        while goals and room > 0 and time.monotonic() < end:
            goal = goals.popleft()
            try:
                if not claims.take(goal.stream.id):
                    if self._planner(claims.connection, goal):
                        busy.append(goal)
                elif planner := self._planner(claims.connection, goal):
                    plan = planner.plan()
                    plans.append((goal, plan))
                    room -= plan.size
            except sql.exc.SQLAlchemyError:
                raise
            except Exception as error:
                failures[goal.stream.id] = error
        return plans, busy

    def _planner(self, connection: Connection, goal: _Goal) -> Planner | None:
        """None once the goal is reached, or its stream is gone."""
        state = state_of(connection, goal.stream.id)
        if state is None:
            return None
        if layout := state.stream.layout:
            most_cost = self._settings.max_backlog_bytes // 2
            due = backlog.due_in_array(connection, state.stream, layout, most_cost, self.listening_since)
        else:
            due = backlog.due_in_pool(connection, state.stream)
        if not due.ids or min(due.ids) > goal.newest:
            return None
        return Planner(self._db, connection, state, due, self._settings.history_bytes)

    def _write(self, connection: Connection, plans: list[tuple[_Goal, Plan]]) -> list[_Goal]:
        """Returns the goals that may need another batch."""
        if not plans:
            return []
        with self._db.writing(connection):
            return [goal for goal, plan in plans if not (plan.write(connection) and plan.is_last)]
