"""One batch of one stream's frames: reading it, its arithmetic, and the writes that come of it.

Invariants:

- Frames go and their moments come in one transaction. At every instant, and after any crash, an
  acknowledged row is in a frame or in the moments, and never in both. Its spectra, or the halves of segments
  that it waits in, come in the same transaction.
- A plan is written only if the stream's revision is still the one that was read before anything else. Every
  fold raises it, and so does a change to the stream. So two folders can't both count a frame, and none goes
  by a layout that has been replaced.
- A frame that can't be folded is set aside with its error, and the others go on.
"""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold import pooling, segments
from dibit_aggregator.fold.arrays import pairing
from dibit_aggregator.fold.arrays.record import Record
from dibit_aggregator.fold.batch import Batch, Stored
from dibit_aggregator.fold.moments import from_blobs, merge, size_in_bytes, to_blobs
from dibit_aggregator.fold.spectra import Shape
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.db.prepared import Among, Prepared
from dibit_aggregator.store.db.schema import frames, runs, streams, totals
from dibit_aggregator.store.history import contents, filing, halves, sharing
from dibit_aggregator.store.history.backlog import Due
from dibit_aggregator.store.ingest.admission import stored_header
from dibit_protocol.errors import ProtocolError, StorageError
from dibit_protocol.messages import unpack_frame
from dibit_protocol.values import MAX_ROW

log = logging.getLogger("dibit.aggregator")

# These say nothing about a frame, which may fold well at the next try.
_NO_FAULT_OF_A_FRAME = MemoryError, StorageError, sql.exc.SQLAlchemyError

_STATE = Prepared(
    sql.select(streams, totals.c.revision, totals.c.pairing, sharing.sharer(streams.c.id).label("sharer"))
    .join_from(streams, totals, totals.c.stream_id == streams.c.id)
    .where(streams.c.id == sql.bindparam("stream"))
)
_UNCHANGED = totals.c.stream_id == sql.bindparam("stream"), totals.c.revision == sql.bindparam("read")
_TOTALS = Prepared(
    sql.select(totals.c.earliest, totals.c.latest, totals.c.moments, totals.c.spectra).where(*_UNCHANGED)
)
_FRAMES = Among(
    sql.select(*frames.c["id", "run_id", "start_row", "stop_row", "body_crc", "body"], runs.c.header)
    .outerjoin_from(frames, runs, runs.c.id == frames.c.run_id)
    .where(frames.c.start_row < sql.bindparam("limit"))
    .order_by(frames.c.id),
    frames.c.id,
)
_DELETE_FRAMES = Among(frames.delete(), frames.c.id)
_UPDATE_FRAME = frames.update().where(frames.c.id == sql.bindparam("key"))


@cache
def _update_totals(_names: frozenset[str]) -> Prepared:
    """One for each set of columns, since a prepared statement always sets the same."""
    return Prepared(totals.update().where(*_UNCHANGED))


class State(NamedTuple):
    """A stream as it stands before a batch."""

    stream: Stream
    revision: int
    pairing: str | None
    sharer: str | None
    """The lone sensor whose history is the stream's own."""


def state_of(connection: Connection, stream: int) -> State | None:
    for *row, revision, record, sharer in _STATE.rows(connection, {"stream": stream}):
        return State(catalog.from_row(row), revision, record, sharer)
    return None


class _Totals(NamedTuple):
    """Of all that a stream has folded. The times mean nothing until there are moments."""

    earliest: float
    latest: float
    moments: bytes | None
    spectra: bytes | None


@dataclass
class Plan:
    """All that a batch writes."""

    state: State
    totals: dict[str, object] = field(default_factory=dict)
    finished: list[int] = field(default_factory=list)
    """Frames that are wholly folded."""
    begun: dict[int, int] = field(default_factory=dict)
    """The others that gave rows, each with its first unfolded row."""
    failures: dict[int, str] = field(default_factory=dict)
    changes: list[filing.Change] = field(default_factory=list)
    halves: dict[segments.Key, bytes | None] | None = None
    room_for_halves: int = 0
    ends_sharing: bool = False
    is_last: bool = False
    """It finishes every frame that was there."""

    @property
    def size(self) -> int:
        """About how many bytes it holds."""
        in_halves = sum(len(half) for half in (self.halves or {}).values() if half)
        return in_halves + sum(change.size for change in self.changes)

    def write(self, connection: Connection) -> bool:
        """Within a write transaction. False if the plan is out of date, and nothing was written."""
        stream, revision = self.state.stream, self.state.revision
        values = self.totals | {"stream": stream.id, "read": revision, "revision": revision + 1}
        if not _update_totals(frozenset(values)).count(connection, values):
            return False
        if self.ends_sharing:
            sharing.end(connection, stream.id)
        _DELETE_FRAMES.run(connection, self.finished)
        if self.begun:
            connection.execute(
                _UPDATE_FRAME, [{"key": key, "start_row": row} for key, row in self.begun.items()]
            )
        for key, error in self.failures.items():
            log.error('Frame %d of stream "%s" is set aside and not counted: %s', key, stream.name, error)
            connection.execute(_UPDATE_FRAME, {"key": key, "error": error})
        for change in self.changes:
            change.apply(connection)
        if self.halves is not None:
            halves.save(connection, stream.id, self.halves, self.room_for_halves)
        return True


class Planner:
    """Plans the fold of the frames that are `due`. `budget` is the bytes that a history may take."""

    def __init__(self, db: Database, connection: Connection, state: State, due: Due, budget: int) -> None:
        self._db, self._connection = db, connection
        self._state, self._stream = state, state.stream
        self._due = due
        self._budget = budget

    def plan(self) -> Plan:
        stored, failures = self._load()
        if failures or not stored:
            return Plan(self._state, failures=failures)
        sharer = self._state.sharer
        if sharer and any(each.header.sensor != sharer for each in stored):
            return Plan(self._state, ends_sharing=True)
        try:
            return self._fold(stored)
        except _NO_FAULT_OF_A_FRAME:
            raise
        except Exception as error:
            # Where they fail only together, all are set aside, or every later read would fail too.
            everyone = {each.id: _described(error) for each in stored}
            return Plan(self._state, failures=self._culprits(stored) or everyone)

    def _load(self) -> tuple[list[Stored], dict[int, str]]:
        stored, failures = [], {}
        found = _FRAMES.rows(self._connection, self._due.ids, {"limit": self._due.limit or MAX_ROW})
        for key, run, start, stop, checksum, body, header in found:
            try:
                if not isinstance(body, bytes) or header is None or zlib.crc32(body) != checksum:
                    raise ProtocolError("It was damaged in the database.")
                named = self._stream.with_present_names(stored_header(header))
                stored.append(Stored(key, run, named, unpack_frame(body), start, stop))
            except ProtocolError as error:
                failures[key] = str(error)
        return stored, failures

    def _culprits(self, stored: Sequence[Stored]) -> dict[int, str]:
        """The frames that fail even alone."""
        failures = {}
        for each in stored:
            try:
                self._fold([each])
            except _NO_FAULT_OF_A_FRAME:
                raise
            except Exception as error:
                failures[each.id] = _described(error)
        return failures

    def _fold(self, stored: Sequence[Stored]) -> Plan:
        shape = self._stream.spectral
        if shape is None:
            return self._file(stored, *self._moments(stored, self._due.limit), None)
        stored = segments.remembering(stored)
        most_halves = segments.most_halves(shape)
        while True:
            batch, record = self._moments(
                *segments.affordable(stored, self._due.limit, shape.hop, most_halves)
            )
            try:
                return self._file(stored, batch, record, self._spectra(shape, stored, batch))
            except segments.TooManyError as error:
                most_halves = error.halves

    def _moments(self, stored: Sequence[Stored], limit: int) -> tuple[Batch, Record | None]:
        channels = self._stream.channels
        retention = filing.retention(self._stream, self._budget, size_in_bytes(len(channels)))
        if self._stream.layout:
            record = Record.model_validate_json(self._state.pairing or "{}")
            return pairing.pair(stored, limit, channels, retention, record)
        return pooling.pool(stored, channels, retention), None

    def _spectra(self, shape: Shape, stored: Sequence[Stored], batch: Batch) -> segments.Folded:
        stream = self._stream
        held = halves.load(self._connection, stream.id, segments.touched(stored, batch, shape.hop, margin=1))
        kept = filing.retention(stream, self._budget, shape.size)
        # A backlog of the largest spectra is coarsened to what a fold holds, as each is costly to write.
        affordable = max(self._budget // shape.size, segments.most_spectra(shape))
        retention = kept._replace(room=min(kept.room, affordable))
        return segments.fold(stored, batch, held, stream.channels, shape, retention, stream.sample_rate)

    def _file(
        self, stored: Sequence[Stored], batch: Batch, record: Record | None, spectral: segments.Folded | None
    ) -> Plan:
        connection, stream, plan = self._connection, self._stream, Plan(self._state)
        channels, shape = len(stream.channels), stream.spectral
        with self._db.reading(connection):
            found = _TOTALS.rows(connection, {"stream": stream.id, "read": self._state.revision})
            if not found:
                return plan
            old = _Totals(*found[0])
            content = contents.of_moments(channels, batch.moments.has_gaps)
            plan.changes.append(
                filing.plan(connection, stream, content, batch[:3], self._budget, batch.bounds)
            )
            if shape and spectral and len(spectral.spectra.pairs):
                sums = contents.of_spectra(shape)
                change = filing.plan(connection, stream, sums, spectral[:3], self._budget, spectral.bounds)
                plan.changes.append(change)
                stacks = [*sums.load([old.spectra] if old.spectra else []), spectral.spectra]
                as_one = np.zeros(sum(len(stack.pairs) for stack in stacks), dtype=np.int64)
                plan.totals["spectra"] = sums.dump(sums.merge(stacks, as_one))[0]
        if shape and spectral:
            plan.halves = spectral.halves
            plan.room_for_halves = self._budget // segments.half_bytes(shape)

        parts = [batch.moments]
        earliest, latest = batch.periods.earliest.min(), batch.periods.latest.max()
        if old.moments is not None:
            parts.insert(0, from_blobs([old.moments], channels))
            earliest, latest = min(earliest, old.earliest), max(latest, old.latest)
        plan.totals |= {
            "earliest": float(earliest),
            "latest": float(latest),
            "pairing": record.model_dump_json() if record else None,
            "moments": to_blobs(merge(parts))[0],
        }
        ends = {each.id: each.end for each in stored}
        plan.finished = sorted(key for key, row in batch.progress.items() if row == ends[key])
        plan.begun = {key: row for key, row in batch.progress.items() if row != ends[key]}
        plan.is_last = self._due.is_all and len(plan.finished) == len(self._due.ids)
        return plan


def _described(error: Exception) -> str:
    return ascii(error)[:300]
