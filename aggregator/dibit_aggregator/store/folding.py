"""Folding: stored frames become moments.

Invariants:

- Frames go and their moments come in one transaction. At every instant, and after any crash, an
  acknowledged row is in a frame or in the moments, and never in both.
- The arithmetic runs under a claim on the stream, which holds up no append. The write goes through only
  if the stream's revision is still the one that was read, so two folders can't both count a frame.
- A frame that can't be folded is set aside with its error, and the others go on.
"""

import logging
import time
import zlib
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold import pairing, pooling
from dibit_aggregator.fold.batch import Batch, Stored
from dibit_aggregator.fold.moments import from_blobs, merge, size_in_bytes, to_blobs
from dibit_aggregator.fold.record import Record
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, filing, traffic
from dibit_aggregator.store.admission import stored_header
from dibit_aggregator.store.backlog import Due, due_in_array, due_in_pool, pending
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.database import Database, batches
from dibit_aggregator.store.schema import frames, runs, totals
from dibit_protocol.errors import ProtocolError, StorageError
from dibit_protocol.messages import unpack_frame

log = logging.getLogger("dibit.aggregator")

_SMALL_MOMENTS = 2**20
# Seconds that a read waits for somebody else's fold without seeing it end.
_CLAIM_PATIENCE = 120


class Folder:
    def __init__(self, db: Database, settings: Settings) -> None:
        self._db, self._settings = db, settings
        self.listening_since = time.time()
        """While the aggregator is down no sensor can send, so that time doesn't count as waiting."""

    def retry_failed(self) -> None:
        """Give frames that were set aside another try, as a new release may fold what an old one couldn't."""
        with self._db.connect() as connection:
            if traffic.backlogs(connection, failed=True):
                with self._db.writing(connection):
                    connection.execute(frames.update().where(frames.c.error.is_not(None)).values(error=None))

    def is_worthwhile(self, connection: Connection, stream: Stream) -> bool:
        """Whether to fold though nobody is reading.

        A few rows of a wide stream are far smaller than their moments. Folding them unasked would let a small
        request claim hundreds of megabytes of memory and disk.
        """
        size = size_in_bytes(len(stream.channels))
        if size <= _SMALL_MOMENTS:
            return True
        backlog = traffic.backlogs(connection, stream=stream.id).get(stream.id, traffic.Backlog())
        return backlog.cost >= min(size // 16, self._settings.max_backlog_bytes // 4)

    def steps(self, stream: Stream) -> Iterator[bool]:
        """Fold all that is acknowledged by now and is due. Each step says whether it folded a batch."""
        with self._db.connect() as connection:
            newest = connection.scalar(pending(stream, sql.func.max(frames.c.id)))
        while newest is not None:
            with self._db.connect() as connection:
                if stream.layout:
                    oldest = min(self._due(connection, stream).ids, default=None)
                else:
                    oldest = connection.scalar(pending(stream, frames.c.id).order_by(frames.c.id).limit(1))
            if oldest is None or oldest > newest:
                return
            yield self.fold(stream)

    def catch_up(self, stream: Stream) -> None:
        """Take all the steps, waiting for whoever else is folding."""
        deadline = time.monotonic() + _CLAIM_PATIENCE
        for folded in self.steps(stream):
            if folded:
                deadline = time.monotonic() + _CLAIM_PATIENCE
            elif time.monotonic() > deadline:
                raise StorageError(f'Folding of "{stream.name}" is stuck. Try later.')
            else:
                time.sleep(0.005)

    def _due(self, connection: Connection, stream: Stream) -> Due:
        if not stream.layout:
            return due_in_pool(connection, stream)
        most_cost = self._settings.max_backlog_bytes // 2
        return due_in_array(connection, stream, stream.layout, most_cost, self.listening_since)

    def fold(self, stream: Stream) -> bool:
        """Fold one batch. False if there is nothing to fold, or somebody else is at it."""
        with self._db.claim(stream.id) as connection:
            if connection is None:
                return False
            total = connection.execute(
                sql.select(totals.c.revision, totals.c.pairing).where(totals.c.stream_id == stream.id)
            ).first()
            due, limit = self._due(connection, stream)
            # The stream may have been extended. Read after the frames, it has the channels of them all.
            current = catalog.find(connection, [stream.name]).get(stream.name)
            if total is None or not due or current is None or current.id != stream.id:
                return False
            stream, record = current, Record.model_validate_json(total.pairing or "{}")
            retention = filing.retention(stream, self._settings.history_bytes)

            def compute(some: Sequence[Stored]) -> tuple[Batch, Record | None]:
                if stream.layout:
                    return pairing.pair(some, limit, stream.channels, retention, record)
                return pooling.pool(some, stream.channels, retention), None

            stored, failures = self._load(connection, due, limit)
            if not failures and stored:
                try:
                    result = compute(stored)
                except Exception:
                    if not (failures := _culprits(stored, compute)):
                        raise
                else:
                    self._commit(connection, stream, total.revision, stored, *result)
            self._set_aside(connection, stream, failures)
            return True

    def _load(
        self, connection: Connection, ids: list[int], limit: int
    ) -> tuple[list[Stored], dict[int, str]]:
        columns = (
            frames.c.id,
            frames.c.run_id,
            frames.c.start_row,
            frames.c.crc,
            frames.c.body,
            runs.c.header,
        )
        query = (
            sql.select(*columns)
            .outerjoin_from(frames, runs, runs.c.id == frames.c.run_id)
            .order_by(frames.c.id)
        )
        if limit:
            query = query.where(frames.c.start_row < limit)
        stored, failures = [], {}
        for some in batches(ids):
            for key, run, start, checksum, body, header in connection.execute(
                query.where(frames.c.id.in_(some))
            ).all():
                try:
                    if not isinstance(body, bytes) or header is None or zlib.crc32(body) != checksum:
                        raise ProtocolError("It was damaged in the database.")
                    stored.append(Stored(key, run, stored_header(header), unpack_frame(body), start))
                except ProtocolError as error:
                    failures[key] = str(error)
        return stored, failures

    def _commit(
        self,
        connection: Connection,
        stream: Stream,
        revision: int,
        stored: list[Stored],
        result: Batch,
        record: Record | None,
    ) -> None:
        mine = totals.c.stream_id == stream.id, totals.c.revision == revision
        with self._db.reading(connection):
            old = connection.execute(
                sql.select(totals.c.earliest, totals.c.latest, totals.c.moments).where(*mine)
            ).first()
            if old is None:
                return
            change = filing.plan(connection, stream, result, self._settings.history_bytes)
        parts, earliest, latest = [result.moments], result.spans.earliest.min(), result.spans.latest.max()
        if old.moments is not None:
            parts.insert(0, from_blobs([old.moments], len(stream.channels)))
            earliest, latest = min(earliest, old.earliest), max(latest, old.latest)
        values = {
            "revision": revision + 1,
            "earliest": float(earliest),
            "latest": float(latest),
            "pairing": record.model_dump_json() if record else None,
            "moments": to_blobs(merge(parts))[0],
        }
        done = {each.id for each in stored if result.progress.get(each.id) == each.frame.end}
        begun = [{"key": key, "start_row": row} for key, row in result.progress.items() if key not in done]
        with self._db.writing(connection):
            if not connection.execute(totals.update().where(*mine), values).rowcount:
                return
            for some in batches(sorted(done)):
                connection.execute(frames.delete().where(frames.c.id.in_(some)))
            if begun:
                connection.execute(frames.update().where(frames.c.id == sql.bindparam("key")), begun)
            change.apply(connection)

    def _set_aside(self, connection: Connection, stream: Stream, failures: dict[int, str]) -> None:
        if failures:
            with self._db.writing(connection):
                for key, error in failures.items():
                    log.error(
                        'Frame %d of stream "%s" is set aside and not counted: %s', key, stream.name, error
                    )
                    connection.execute(frames.update().where(frames.c.id == key).values(error=error))


def _culprits(stored: list[Stored], compute: Callable[[Sequence[Stored]], object]) -> dict[int, str]:
    """The frames that fail even alone."""
    failures = {}
    for each in stored:
        try:
            compute([each])
        except MemoryError:
            raise
        except Exception as error:
            failures[each.id] = ascii(error)[:300]
    return failures
