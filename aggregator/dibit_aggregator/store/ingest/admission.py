"""Whether a message belongs in its stream. Each check changes nothing, and refuses by saying what differs."""

import json
from collections.abc import Sequence
from functools import lru_cache

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.arrays.record import without
from dibit_aggregator.fold.retention import UNSET_CLOCK
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import runs, sensors
from dibit_protocol.errors import RefusedError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.messages import Message, unpack_header

# A run remembers this many of its longest skips. The shorter ones count as rows that it has sent.
_MOST_SKIPS = 32

_NEXT_ROW = sql.select(sensors.c.next_row).where(
    sensors.c.stream_id == sql.bindparam("stream"), sensors.c.name == sql.bindparam("sensor")
)


@lru_cache(maxsize=2048)
def stored_header(packed: bytes) -> Header:
    return unpack_header(packed)


def first_header(connection: Connection, name: str, stream: Stream | None, message: Message) -> Header:
    """Of a run that the stream doesn't have.

    One that was acknowledged before and has not been deleted is newer than a backup that has been restored.
    It carries on, but makes no stream, as it can't say how that was declared.
    """
    sent = message.header
    if sent and not message.known:
        return sent
    if sent and stream and not catalog.was_deleted(connection, stream, message.run):
        return sent
    raise RefusedError(
        f'This run is not in stream "{name}": the stream was deleted, or restored from a backup '
        "that is older than the run, or the run never sent its header. Start the sensor anew, which "
        "makes the stream again if it is gone.",
        410,
    )


def header_for(stream: Stream, message: Message, packed: bytes) -> Header:
    """The run's header from now on, given the one that is stored."""
    sent = message.header
    stored = stored_header(packed)
    if sent is None:
        return stored
    # A header may gain a scale. A late copy of the first message then lacks it, and is still the same run.
    stored = stored.model_copy(update={"scale": stored.scale or sent.scale, "interval": sent.interval})
    sent = sent.model_copy(update={"scale": sent.scale or stored.scale})
    if stream.present_names(sent.channels) == stream.present_names(stored.channels):
        sent = sent.model_copy(update={"channels": stored.channels})
    if changed := [field for field, value in stored if getattr(sent, field) != value]:
        raise RefusedError(
            f'This run of sensor "{stored.sensor}" began with another {" and ".join(changed)}. '
            "Carry it on with the settings that it began with.",
            409,
        )
    return stored


def with_skip(skips: str | None, start: int, stop: int) -> str:
    """A run's `skips` with one more."""
    longest = sorted([*json.loads(skips or "[]"), [start, stop]], key=lambda skip: skip[0] - skip[1])
    return json.dumps(sorted(longest[:_MOST_SKIPS]))


def erased_stretches(erased: str | None) -> list[tuple[int, int]]:
    return [(start, stop) for start, stop in json.loads(erased or "[]")]


def sent_stretches(
    first_row: int, next_row: int, skips: str | None, erased: str | None
) -> list[tuple[int, int]]:
    """The row numbers that a run has taken up. Those that were erased are free again."""
    edges = [first_row, *(edge for skip in json.loads(skips or "[]") for edge in skip), next_row]
    return without(list(zip(edges[::2], edges[1::2], strict=True)), erased_stretches(erased))


def check_unsent(
    connection: Connection, stream: Stream, header: Header, run: int, fresh: Sequence[Frame]
) -> None:
    """Refuse frames of an array whose row numbers another run of the sensor has sent."""
    if fresh[0].row >= (connection.scalar(_NEXT_ROW, {"stream": stream.id, "sensor": header.sensor}) or 0):
        return
    others = sql.select(runs.c.first_row, runs.c.next_row, runs.c.skips, runs.c.erased).where(
        runs.c.stream_id == stream.id,
        runs.c.sensor == header.sensor,
        runs.c.id != run,
        runs.c.next_row > fresh[0].row,
    )
    sent = [stretch for other in connection.execute(others) for stretch in sent_stretches(*other)]
    # Every boot without a clock begins at 1970 again, which must not lock out the rows that follow it.
    if header.sample_rate and any(stop > (unset := UNSET_CLOCK * header.sample_rate) for _, stop in sent):
        fresh = [frame for frame in fresh if frame.row >= unset]
    for start, stop in sorted(sent, reverse=True):
        if any(frame.row < stop and frame.end > start for frame in fresh):
            raise RefusedError(
                f'Sensor "{header.sensor}" has already sent rows {start} to {stop - 1} of "{stream.name}". '
                "Say where this run begins on the shared clock with first_row (--first-row).",
                409,
            )
