"""Appending: many messages, one transaction.

Invariants:

- A message is stored whole or not at all, and its refusal touches no other message.
- A frame and its run's next row number are committed together. A frame below that number has been counted,
  and is acknowledged without being stored. That is the whole of exactly-once, but for packets, which
  come in any order: see ledger.py.
- In an array stream no two runs of a sensor hold the same row number, except for numbers that came
  from an unset clock.
"""

import logging
import time
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, declaring, traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.prepared import Prepared
from dibit_aggregator.store.db.schema import frames
from dibit_aggregator.store.fitting import check_fit
from dibit_aggregator.store.ingest import admission, runs
from dibit_aggregator.store.ingest.backlogs import Backlogs
from dibit_aggregator.store.ingest.packets import Arrival, PacketIntake
from dibit_aggregator.store.ingest.runs import Run
from dibit_protocol.codec import check_frame
from dibit_protocol.coding import times
from dibit_protocol.errors import DibitError, LimitError, ProtocolError, RefusedError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.messages import Message, pack

log = logging.getLogger("dibit.aggregator")

# Folding any frame takes about as long as folding this many more bytes.
_FRAME_COST = 512

_INSERT_FRAME = Prepared(frames.insert())


class Submission(NamedTuple):
    stream: str
    message: Message | Arrival
    size: int
    """Bytes of the body."""
    overhead: int = 0
    """Bytes of HTTP around it, the answer included."""


class Appender:
    """For one thread. Its `backlogs` tell whoever folds where that is worth it."""

    def __init__(self, db: Database, settings: Settings) -> None:
        self._db = db
        self._settings = settings
        self.backlogs = Backlogs(settings.max_backlog_bytes)

    def append(self, submissions: Sequence[Submission]) -> list[int | DibitError | None]:
        """For each message its run's next row number, and for each packet the rows that it added, all durable
        on return; or why it was refused.

        None means that another process holds its stream. Waiting for that here would hold up all other
        streams.
        """
        names = sorted({submission.stream for submission in submissions})
        outcomes: list[int | DibitError | None] = []
        with self._db.write() as connection:
            ours = set(self._db.try_lock(connection, Lock.STREAM, names))
            self._connection = connection
            self._now = time.time()
            wanted = {(each.stream, each.message.run) for each in submissions if each.stream in ours}
            self._streams, self._runs = runs.find(connection, list(wanted))
            self._touched: dict[int, Run] = {}
            self._frames: list[dict[str, Any]] = []
            self._packets = PacketIntake(connection, self, self._now)
            for submission in submissions:
                try:
                    outcomes.append(self._accept(submission) if submission.stream in ours else None)
                except (ProtocolError, RefusedError) as error:
                    outcomes.append(error)
            self._save()
            self._packets.save()
        return outcomes

    def _accept(self, submission: Submission) -> int:
        name, message = submission[:2]
        if isinstance(message, Arrival):
            return self._packets.accept(message)
        stream = self._streams.get(name)
        run = self._runs.get((stream.id, message.run)) if stream else None
        if stream and run:
            header = admission.header_for(stream, message, run.header)
        else:
            header = admission.first_header(self._connection, name, stream, message)
        if stream and not run:
            check_fit(stream, header)
        # Before any is decoded, so that a small request can't claim much time.
        if (
            sum(frame.weight(len(header.channels)) for frame in message.frames)
            > self._settings.max_body_bytes
        ):
            raise LimitError(
                f"The frames decode to more than the limit of {self._settings.max_body_bytes} bytes allows "
                "(--max-body-bytes)."
            )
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
            self.check_room(stream, run, header, fresh)

        # Nothing above has changed anything, and nothing below refuses once it has.
        if stream is None:
            wanted = declaring.Declaration.model_construct(
                channels=header.channels, scheme=header.scheme, complex=header.complex
            )
            stream = catalog.save(
                self._db, self._connection, self._settings, declaring.new_stream(name, wanted)
            )
            self._streams[name] = stream
        if run is None:
            run = self.open_run(stream, message.run, header, fresh[0].row)
            runs.note_shared_key(self._connection, run, header)
            if message.known:
                log.warning(
                    'Sensor "%s" carries on a run that "%s" has lost. Was a backup restored?',
                    header.sensor,
                    name,
                )
        elif message.header:
            runs.replace_header(self._connection, run, header)
        self.record(stream, run, len(header.channels), fresh, submission.size, submission.overhead)
        return run.next_row

    def find_stream(self, name: str) -> Stream:
        return self._streams[name]

    def find_run(self, stream: Stream, key: bytes) -> Run | None:
        return self._runs.get((stream.id, key))

    def check_room(self, stream: Stream, run: Run | None, header: Header, fresh: Sequence[Frame]) -> None:
        self.backlogs.check(stream, lambda: self._measure_backlog(stream))
        if stream.layout:
            if any(other is not run and other.sensor == header.sensor for other in self._touched.values()):
                self._save()
            admission.check_unsent(self._connection, stream, header, run.id if run else -1, fresh)

    def open_run(self, stream: Stream, run: bytes, header: Header, row: int) -> Run:
        opened = runs.begin(self._connection, stream.id, run, header, row, self._settings.max_sensors)
        log.info('Sensor "%s" begins a run on stream "%s".', header.sensor, stream.name)
        self._runs[stream.id, run] = opened
        return opened

    def record(
        self, stream: Stream, run: Run, channels: int, fresh: Sequence[Frame], size: int, overhead: int = 0
    ) -> None:
        added = 0
        for frame in fresh:
            stamped = frame.stamped(self._now)
            run.periods.append(times.extremes(stamped))
            body = pack(stamped)
            cost = max(len(body), frame.weight(channels)) + _FRAME_COST
            added += cost
            if stream.layout and frame.row > run.next_row and not run.progress:
                run.skips = admission.with_skip(run.skips, run.next_row, frame.row)
            run.next_row = max(run.next_row, frame.end)
            run.row_count += frame.rows
            run.entry_count += frame.rows * channels
            self._frames.append(
                {
                    "stream_id": stream.id,
                    "run_id": run.id,
                    "start_row": frame.row,
                    "stop_row": frame.end,
                    "cost": cost,
                    "received": self._now,
                    "body_crc": zlib.crc32(body),
                    "body": body,
                }
            )
        run.byte_count += size
        if run.wire_count is not None:
            run.wire_count += size + overhead
        self._touched[run.id] = run
        self.backlogs.add(stream, added)

    def _save(self) -> None:
        _INSERT_FRAME.run(self._connection, self._frames)
        runs.save(self._connection, list(self._touched.values()), self._now)
        self._frames = []
        self._touched = {}

    def _measure_backlog(self, stream: Stream) -> int:
        stored = traffic.backlogs(self._connection, stream.id).get(stream.id, 0)
        return stored + sum(frame["cost"] for frame in self._frames if frame["stream_id"] == stream.id)
