"""Taking rows out of frames that are not folded: those that wait in an array, and those that are set aside.

A frame's body stays as it came. What is left of it is stored as stretches of its row numbers.
"""

import zlib
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.arrays.record import union, without
from dibit_aggregator.fold.arrays.waiting import overlap
from dibit_aggregator.fold.retention import Periods
from dibit_aggregator.store.db.schema import frames, runs
from dibit_protocol.coding import times
from dibit_protocol.errors import ProtocolError
from dibit_protocol.messages import unpack_frame
from dibit_protocol.values import Indices


class Unfolded(NamedTuple):
    """A frame's rows from `start` to `stop`, and the stretches of them that share a period."""

    id: int
    run: int
    sensor: str
    start: int
    stop: int
    edges: Indices
    """The row number at which each stretch begins, and then `stop`."""
    periods: Periods

    def cut(self, since: float, until: float, numbers: list[tuple[int, int]]) -> "Cut":
        """Its rows from `since` to before `until`, and those with these numbers."""
        inside = (self.periods.earliest >= since) & (self.periods.latest < until)
        by_time = zip(self.edges[:-1][inside].tolist(), self.edges[1:][inside].tolist(), strict=True)
        erased = union([*by_time, *overlap([(self.start, self.stop)], numbers)])
        return Cut(self, erased, without([(self.start, self.stop)], erased), self.periods.take(inside))


class Cut(NamedTuple):
    frame: Unfolded
    erased: list[tuple[int, int]]
    left: list[tuple[int, int]]
    periods: Periods
    """Those of the rows that are erased for their times."""

    def write(self, connection: Connection) -> None:
        this = frames.c.id == self.frame.id
        stored = connection.execute(sql.select(frames).where(this)).one()._asdict()
        del stored["id"]
        rows = self.frame.stop - self.frame.start
        parts = [
            {"start_row": start, "stop_row": stop, "cost": max(stored["cost"] * (stop - start) // rows, 1)}
            for start, stop in self.left
        ]
        if not parts:
            connection.execute(frames.delete().where(this))
            return
        connection.execute(frames.update().where(this).values(parts[0]))
        for part in parts[1:]:
            connection.execute(frames.insert(), stored | part)


def load(connection: Connection, stream: int, sensor: str | None) -> tuple[list[Unfolded], int]:
    """Also the rows of the frames that are damaged, so that their times are unknown."""
    columns = frames.c["id", "run_id", "start_row", "stop_row", "body_crc", "body"]
    query = sql.select(*columns, runs.c.sensor).join_from(frames, runs, runs.c.id == frames.c.run_id)
    query = query.where(frames.c.stream_id == stream)
    if sensor is not None:
        query = query.where(runs.c.sensor == sensor)
    found = []
    damaged_rows = 0
    for row in connection.execute(query):
        timed = _stretches(row.body, row.body_crc, row.start_row, row.stop_row)
        if timed is None:
            damaged_rows += row.stop_row - row.start_row
        else:
            found.append(Unfolded(row.id, row.run_id, row.sensor, row.start_row, row.stop_row, *timed))
    return found, damaged_rows


def _stretches(body: object, checksum: int, start: int, stop: int) -> tuple[Indices, Periods] | None:
    if not isinstance(body, bytes) or zlib.crc32(body) != checksum:
        return None
    try:
        frame = unpack_frame(body)
        starts, earliest, latest = times.stretches(frame, start - frame.row)
    except ProtocolError:
        return None
    stored = starts + frame.row < stop
    return np.append(starts[stored] + frame.row, stop), Periods.finest(earliest[stored], latest[stored])
