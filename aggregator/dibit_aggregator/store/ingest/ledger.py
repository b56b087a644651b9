"""Which of a device's rows have been counted, so that each packet counts once, in any order.

A hole is a stretch of rows that a run has passed, and whose packets have not come.

Invariants:

- Every row below a boot's next row has been counted, or lies in a hole, or lay in one that was forgotten, or
  in a pause that its device told of.
- A packet is counted only if it lies wholly in a hole or from the next row on. Its frame, the holes and the
  next row are committed together.
- A device has at most MOST_HOLES holes. Beyond that its earliest is forgotten, which can only refuse a packet
  and never counts one twice.
"""

from typing import NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import devices, holes
from dibit_aggregator.store.devices import Registered
from dibit_aggregator.store.ingest.boots import Boot
from dibit_protocol.errors import RefusedError
from dibit_protocol.kinds.packet import Packet

# With a fifth of all packets lost, this reaches 100,000 packets back.
MOST_HOLES = 16384

_OF_DEVICE = holes.c.device_id == sql.bindparam("device")
_NEXT_HOLE = (
    sql.select(holes.c.start_row, holes.c.stop_row, holes.c.id)
    .where(_OF_DEVICE, holes.c.run_id == sql.bindparam("run"), holes.c.stop_row > sql.bindparam("row"))
    .order_by(holes.c.stop_row)
    .limit(1)
)
_EARLIEST = (
    sql.select(holes.c.id, holes.c.run_id, holes.c.stop_row)
    .where(_OF_DEVICE)
    .order_by(holes.c.run_id, holes.c.stop_row)
    .limit(1)
)
_DELETE = holes.delete().where(holes.c.id == sql.bindparam("key"))


class Opening(NamedTuple):
    """Uncounted rows: a hole, which has an id, or those from the next row to a packet's end."""

    start: int
    stop: int
    id: int | None = None
    paused: bool = False
    """The device has told that it took no rows there before the packet's."""


def find_opening(
    connection: Connection, owner: Registered, run: int, boot: Boot, frame: Packet, received: float
) -> Opening | None:
    """Where the packet belongs, or None if it is a repeat. It changes only what `boot` notes of reuse."""
    next_row = boot.timing.end
    if frame.row >= next_row:
        return Opening(next_row, frame.end, paused=boot.is_pause(frame, owner.device))
    hole = connection.execute(_NEXT_HOLE, {"device": owner.id, "run": run, "row": frame.row}).first()
    if hole and hole.start_row <= frame.row and frame.end <= hole.stop_row:
        return Opening(*hole)
    same = boot.recognises(frame)
    if same:
        return None
    name = owner.device.name
    rows = f"rows {frame.row} to {frame.end - 1}"
    partly_new = frame.end > next_row or (hole is not None and hole.start_row < frame.end)
    if boot.reused or same is False or partly_new:
        boot.note_reuse(frame, received)
        remedy = (
            "After every start, it must carry on from the shared clock's count (dibit_seek, or first_row=)."
            if owner.device.shared_clock
            else "It must have a new boot number at every start."
        )
        raise RefusedError(f'The device "{name}" has used the numbers of {rows} before. {remedy}', 409)
    if (run, frame.row) < owner.counts.horizon:
        raise RefusedError(
            f'The packet of "{name}" with {rows} is older than its last {MOST_HOLES:,} gaps, so it can\'t be '
            "told from a repeat.",
            410,
        )
    boot.note_unknown(frame, received)
    return None


def fill(
    connection: Connection, stream: int, owner: Registered, run: int, opening: Opening, frame: Packet
) -> None:
    """Leave holes for what the packet doesn't cover of its opening."""
    # A device on a shared clock may have started anew, and then can't vouch for what it sent before.
    if opening.paused and not owner.device.shared_clock:
        return
    counts = owner.counts
    whose = {"stream_id": stream, "device_id": owner.id, "run_id": run, "paused": int(opening.paused)}
    if opening.id is not None:
        connection.execute(_DELETE, {"key": opening.id})
        counts.holes -= 1
    for start, stop in (opening.start, frame.row), (frame.end, opening.stop):
        if start < stop:
            connection.execute(holes.insert(), whose | {"start_row": start, "stop_row": stop})
            counts.holes += 1
    if counts.holes > MOST_HOLES:
        key, oldest, stop = connection.execute(_EARLIEST, {"device": owner.id}).one()
        connection.execute(_DELETE, {"key": key})
        counts.holes -= 1
        counts.horizon = max(counts.horizon, (oldest, stop))


def holes_beyond(connection: Connection, stream: int, row: int) -> list[tuple[int, int, str]]:
    """The start, stop and device of each hole in an array that ends beyond `row` and is no pause."""
    query = sql.select(holes.c.start_row, holes.c.stop_row, devices.c.name).join_from(
        holes, devices, devices.c.id == holes.c.device_id
    )
    awaited = holes.c.paused.is_distinct_from(1)
    found = connection.execute(query.where(holes.c.stream_id == stream, holes.c.stop_row > row, awaited))
    return [(start, stop, name) for start, stop, name in found]
