"""Folding: stored frames become moments and, where a stream keeps them, spectra.

Invariants:

- Frames go and their moments come in one transaction. At every instant, and after any crash, an
  acknowledged row is in a frame or in the moments, and never in both. Its spectra, or the halves of segments
  that it waits in, come in the same transaction.
- The arithmetic runs under a claim on the stream, which holds up no append. The write goes through only
  if the stream's revision is still the one that was read, so two folders can't both count a frame.
- A frame that can't be folded is set aside with its error, and the others go on.
"""

import logging
import time
import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold import pooling, segments
from dibit_aggregator.fold.arrays import pairing
from dibit_aggregator.fold.arrays.record import Record
from dibit_aggregator.fold.batch import Batch, Stored
from dibit_aggregator.fold.moments import from_blobs, merge, size_in_bytes, to_blobs
from dibit_aggregator.fold.spectra import Shape
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Database, batches
from dibit_aggregator.store.db.schema import frames, runs, totals
from dibit_aggregator.store.history import contents, filing, halves
from dibit_aggregator.store.history.backlog import Due, due_in_array, due_in_pool, pending
from dibit_aggregator.store.ingest.admission import stored_header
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
        """Time before this doesn't count as waiting, as no sensor can send while the aggregator is down."""

    def retry_failed(self) -> None:
        """Give frames that were set aside another try, as a new release may fold what an old one couldn't."""
        with self._db.connect() as connection:
            if traffic.backlogs(connection, failed=True):
                with self._db.writing(connection):
                    connection.execute(frames.update().where(frames.c.error.is_not(None)).values(error=None))

    def is_worthwhile(self, connection: Connection, stream: Stream) -> bool:
        """Whether to fold though nobody is reading.

        A few rows of a wide stream are far smaller than their moments or spectra. Folding them unasked would
        let a small request claim hundreds of megabytes of memory and disk.
        """
        size = size_in_bytes(len(stream.channels)) + (stream.spectral.size if stream.spectral else 0)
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
            most_halves = None
            while True:
                try:
                    return self._fold(connection, stream, most_halves)
                except segments.TooManyError as error:
                    most_halves = error.halves

    def _fold(self, connection: Connection, stream: Stream, most_halves: int | None) -> bool:
        total = connection.execute(
            sql.select(totals.c.revision, totals.c.pairing).where(totals.c.stream_id == stream.id)
        ).first()
        due, limit = self._due(connection, stream)
        # The stream may have been extended. Read after the frames, it has the channels of them all.
        current = catalog.find(connection, [stream.name]).get(stream.name)
        if total is None or not due or current is None or current.id != stream.id:
            return False
        stream, record = current, Record.model_validate_json(total.pairing or "{}")
        budget, shape = self._settings.history_bytes, stream.spectral
        retention = filing.retention(stream, budget, size_in_bytes(len(stream.channels)))

        def compute(some: Sequence[Stored]) -> tuple[Batch, Record | None]:
            until = limit
            if shape:
                some, until = segments.affordable(
                    some, limit, shape.hop, most_halves or segments.most_halves(shape)
                )
            if stream.layout:
                return pairing.pair(some, until, stream.channels, retention, record)
            return pooling.pool(some, stream.channels, retention), None

        stored, failures = self._load(connection, due, limit)
        if not failures and stored:
            try:
                batch, paired = compute(stored)
            except Exception:
                if not (failures := _culprits(stored, compute)):
                    raise
            else:
                spectral = self._spectra(connection, stream, shape, stored, batch) if shape else None
                self._commit(connection, stream, total.revision, stored, batch, paired, spectral)
        self._set_aside(connection, stream, failures)
        return True

    def _spectra(
        self, connection: Connection, stream: Stream, shape: Shape, stored: list[Stored], batch: Batch
    ) -> segments.Folded:
        held = halves.load(connection, stream.id, segments.touched(stored, batch, shape.hop, margin=1))
        budget = self._settings.history_bytes
        kept = filing.retention(stream, budget, shape.size)
        # A backlog of the largest spectra is coarsened to what a fold holds, as each is costly to write.
        retention = kept._replace(
            room=min(kept.room, max(budget // shape.size, segments.most_spectra(shape)))
        )
        return segments.fold(stored, batch, held, stream.channels, shape, retention, stream.sample_rate)

    def _load(
        self, connection: Connection, ids: list[int], limit: int
    ) -> tuple[list[Stored], dict[int, str]]:
        columns = (
            frames.c.id,
            frames.c.run_id,
            frames.c.start_row,
            frames.c.body_crc,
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
        spectral: segments.Folded | None,
    ) -> None:
        mine = totals.c.stream_id == stream.id, totals.c.revision == revision
        budget, shape, values = self._settings.history_bytes, stream.spectral, dict[str, object]()
        with self._db.reading(connection):
            old = connection.execute(
                sql.select(totals.c.earliest, totals.c.latest, totals.c.moments).where(*mine)
            ).first()
            if old is None:
                return
            content = contents.of_moments(len(stream.channels), result.moments.has_gaps)
            changes = [filing.plan(connection, stream, content, result[:3], budget)]
            if shape and spectral and len(spectral.spectra.pairs):
                sums = contents.of_spectra(shape)
                changes.append(filing.plan(connection, stream, sums, spectral[:3], budget))
                blob = connection.scalar(sql.select(totals.c.spectra).where(*mine))
                stacks = [*sums.load([blob] if blob else []), spectral.spectra]
                as_one = np.zeros(sum(len(stack.pairs) for stack in stacks), dtype=np.int64)
                values["spectra"] = sums.dump(sums.merge(stacks, as_one))[0]
        parts, earliest, latest = [result.moments], result.spans.earliest.min(), result.spans.latest.max()
        if old.moments is not None:
            parts.insert(0, from_blobs([old.moments], len(stream.channels)))
            earliest, latest = min(earliest, old.earliest), max(latest, old.latest)
        values |= {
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
            for change in changes:
                change.apply(connection)
            if shape and spectral:
                halves.save(connection, stream.id, spectral.halves, budget // segments.half_bytes(shape))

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
