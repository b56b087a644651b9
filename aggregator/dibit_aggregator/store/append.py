"""Appending: many messages, one transaction.

Invariants:

- A message is stored whole or not at all, and its refusal touches no other message.
- A frame and its run's next row number are committed together. A frame below that number has been counted,
  and is acknowledged without being stored. That is the whole of exactly-once.
- In an array stream no two runs of a sensor hold the same row number.
"""

import logging
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import sqlalchemy as sql

from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.database import Database, Lock, batches
from dibit_aggregator.store.schema import frames, runs
from dibit_protocol.codec import check_frame
from dibit_protocol.errors import DibitError, ProtocolError, RefusedError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.messages import Message, pack, unpack_header
from dibit_protocol.values import listing

log = logging.getLogger("dibit.aggregator")

# Folding any frame takes about as long as folding this many more bytes.
_FRAME_COST = 512
# Other replicas add to a backlog too, so what this one remembers of it goes stale.
_BACKLOG_LIFE = 0.5

_UPDATE_RUN = runs.update().where(runs.c.id == sql.bindparam("run_id"))


@lru_cache(maxsize=2048)
def stored_header(packed: bytes) -> Header:
    return unpack_header(packed)


class Submission(NamedTuple):
    stream: str
    message: Message
    size: int


@dataclass(slots=True)
class _Run:
    id: int
    sensor: str
    first_row: int
    next_row: int
    row_count: int
    entry_count: int
    byte_count: int
    header: bytes


class Appender:
    """For one thread. `appended` counts the backlog that it has added, for whoever folds."""

    def __init__(self, db: Database, settings: Settings) -> None:
        self._db, self._settings = db, settings
        self._backlogs: dict[int, tuple[int, float]] = {}
        self.appended = 0

    def append(self, submissions: Sequence[Submission]) -> list[int | DibitError]:
        """For each submission its run's next row number, durable on return, or why it was refused."""
        names = sorted({submission.stream for submission in submissions})
        outcomes: list[int | DibitError] = []
        with self._db.write() as connection:
            self._db.lock(connection, Lock.STREAM, names)
            self._connection, self._now = connection, time.time()
            self._streams = catalog.find(connection, names)
            self._runs = self._load_runs(submissions)
            self._touched: dict[int, _Run] = {}
            self._frames: list[dict[str, Any]] = []
            for submission in submissions:
                try:
                    outcomes.append(self._accept(submission))
                except (ProtocolError, RefusedError) as error:
                    outcomes.append(error)
            self._save()
        return outcomes

    def _load_runs(self, submissions: Sequence[Submission]) -> dict[tuple[int, bytes], _Run]:
        wanted: dict[int, list[bytes]] = {}
        for name, message, _ in submissions:
            if stream := self._streams.get(name):
                wanted.setdefault(stream.id, []).append(message.run)
        query = sql.select(runs.c.run, *(runs.c[field] for field in _Run.__slots__))
        return {
            (key, run): _Run(*fields)
            for key, ids in wanted.items()
            for some in batches(ids)
            for run, *fields in self._connection.execute(
                query.where(runs.c.stream_id == key, runs.c.run.in_(some))
            ).all()
        }

    def _accept(self, submission: Submission) -> int:
        name, message, size = submission
        stream = self._streams.get(name)
        run = self._runs.get((stream.id, message.run)) if stream else None
        header = _header_for(name, message, run)
        if stream and not run:
            _check_fit(stream, header)
        for frame in message.frames:
            check_frame(frame, header)
        fresh = [frame for frame in message.frames if frame.end > run.next_row] if run else message.frames
        if run and fresh and fresh[0].row < run.next_row:
            raise RefusedError(
                f"The frame of rows {fresh[0].row} to {fresh[0].end - 1} overlaps rows that this run has "
                f"sent in other frames; its next row is {run.next_row}.",
                409,
            )
        if stream and fresh:
            self._check_backlog(stream)
            if stream.layout:
                self._check_unsent(stream, header.sensor, run, fresh)

        # Nothing above has changed anything, and nothing below refuses once it has.
        if stream is None:
            stream = catalog.create(
                self._db, self._connection, self._settings, name, header.scheme, header.channels
            )
            self._streams[name] = stream
        if run is None:
            run = self._runs[stream.id, message.run] = self._open(stream, message.run, header, fresh[0].row)
        elif message.header:
            run.header = pack(header)
            self._connection.execute(_UPDATE_RUN, {"run_id": run.id, "header": run.header})
        self._record(stream, run, len(header.channels), fresh, size)
        return run.next_row

    def _open(self, stream: Stream, run: bytes, header: Header, row: int) -> _Run:
        packed = pack(header)
        values = {
            "stream_id": stream.id,
            "run": run,
            "sensor": header.sensor,
            "dither_key": f"{header.key:016x}",
            "first_row": row,
            "next_row": row,
            "header": packed,
        }
        key = self._connection.execute(runs.insert().returning(runs.c.id), values).scalar_one()
        log.info('Sensor "%s" begins a run on stream "%s".', header.sensor, stream.name)
        return _Run(key, header.sensor, row, row, 0, 0, 0, packed)

    def _record(self, stream: Stream, run: _Run, channels: int, fresh: list[Frame], size: int) -> None:
        added = 0
        for frame in fresh:
            body = pack(frame.stamped(self._now))
            added += len(body) + _FRAME_COST
            run.next_row = frame.end
            run.row_count += frame.rows
            run.entry_count += frame.rows * channels
            self._frames.append(
                {
                    "stream_id": stream.id,
                    "run_id": run.id,
                    "start_row": frame.row,
                    "stop_row": frame.end,
                    "cost": len(body) + _FRAME_COST,
                    "received": self._now,
                    "checksum": zlib.crc32(body),
                    "body": body,
                }
            )
        run.byte_count += size
        self._touched[run.id] = run
        cost, measured = self._backlogs.get(stream.id, (0, time.monotonic()))
        self._backlogs[stream.id] = cost + added, measured
        self.appended += added

    def _save(self) -> None:
        if self._frames:
            self._connection.execute(frames.insert(), self._frames)
        if self._touched:
            changes = [
                {
                    "run_id": run.id,
                    "next_row": run.next_row,
                    "row_count": run.row_count,
                    "entry_count": run.entry_count,
                    "byte_count": run.byte_count,
                    "last_contact": self._now,
                }
                for run in self._touched.values()
            ]
            self._connection.execute(_UPDATE_RUN, changes)
        self._frames, self._touched = [], {}

    def _check_backlog(self, stream: Stream) -> None:
        limit = self._settings.max_backlog_bytes
        cost, measured = self._backlogs.get(stream.id, (0, -_BACKLOG_LIFE))
        age = time.monotonic() - measured
        if age >= _BACKLOG_LIFE or (cost >= limit and age >= _BACKLOG_LIFE / 50):
            self._save()
            cost = catalog.backlogs(self._connection, stream=stream.id).get(stream.id, catalog.Backlog()).cost
            self._backlogs[stream.id] = cost, time.monotonic()
        if cost >= limit:
            raise RefusedError(
                f'Folding of "{stream.name}" has fallen behind (--max-backlog-bytes). Try later.', 429
            )

    def _check_unsent(self, stream: Stream, sensor: str, run: _Run | None, fresh: list[Frame]) -> None:
        if any(other is not run and other.sensor == sensor for other in self._touched.values()):
            self._save()
        start = run.first_row if run else fresh[0].row
        others = sql.select(runs.c.first_row, runs.c.next_row).where(
            runs.c.stream_id == stream.id, runs.c.sensor == sensor, runs.c.id != (run.id if run else -1)
        )
        clash = others.where(runs.c.first_row < fresh[-1].end, runs.c.next_row > start)
        if sent := self._connection.execute(clash.order_by(runs.c.next_row.desc()).limit(1)).first():
            raise RefusedError(
                f'Sensor "{sensor}" has already sent rows {sent.first_row} to {sent.next_row - 1} of '
                f'"{stream.name}". Say where this run begins on the shared '
                "clock with first_row (--first-row).",
                409,
            )


def _header_for(stream: str, message: Message, run: _Run | None) -> Header:
    sent = message.header
    if run is None:
        if sent is None or message.known:
            raise RefusedError(
                f'This run is not in stream "{stream}": the stream was deleted, or the run never sent its '
                "header. Start the sensor anew to make the stream again.",
                410,
            )
        return sent
    stored = stored_header(run.header)
    if sent is None:
        return stored
    # A header may gain a scale. A late copy of the first message then lacks it, and is still the same run.
    stored = stored.model_copy(update={"scale": stored.scale or sent.scale, "interval": sent.interval})
    sent = sent.model_copy(update={"scale": sent.scale or stored.scale})
    if changed := [field for field, value in stored if getattr(sent, field) != value]:
        raise RefusedError(
            f'This run of sensor "{stored.sensor}" began with another {" and ".join(changed)}. '
            "Carry it on with the settings that it began with.",
            409,
        )
    return stored


def _check_fit(stream: Stream, header: Header) -> None:
    """Refuse a run that doesn't belong in the stream, saying what differs."""
    expected, differences = stream.channels, []
    if layout := stream.layout:
        if header.sensor not in layout.sensors:
            raise RefusedError(
                f'The array "{stream.name}" has no sensor "{header.sensor}"; '
                f"it has {listing(list(layout.sensors))}.",
                409,
            )
        expected = layout.sensors[header.sensor]
        if header.sample_rate and layout.sample_rate and header.sample_rate != layout.sample_rate:
            differences.append(f"its sample rate is {header.sample_rate}, the stream's {layout.sample_rate}")
    if header.scheme != stream.scheme:
        differences.append(f"its scheme is {header.scheme}, the stream's {stream.scheme}")
    if lacking := sorted(set(expected) - set(header.channels)):
        differences.append(f"it lacks the channels {listing(lacking)}")
    if extra := sorted(set(header.channels) - set(expected)):
        differences.append(f"it has the extra channels {listing(extra)}")
    if differences:
        raise RefusedError(
            f'Sensor "{header.sensor}" doesn\'t fit stream "{stream.name}": {"; ".join(differences)}. '
            "Change the sensor, or send to another stream.",
            409,
        )
