"""Which spectra, and which rows of unfinished segments, may hold an erased row.

A segment can't be taken out of its bucket, and any edge has segments that lie across it. So no choice of
edges would spare the buckets beside a period, and they go whole.
"""

import math
from collections.abc import Mapping

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold import segments
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.fold.spectra import Shape, Spectra
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.schema import halves
from dibit_aggregator.store.erasing.history import History, Removal
from dibit_aggregator.store.history import contents
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import Flags

# A period has two edges, and up to two segments lie across each.
_ACROSS_EDGES = 4


class SpectraRemoval:
    """Follows the removal of `moments`, which has erased rows."""

    def __init__(self, connection: Connection, moments: Removal[Moments], shape: Shape) -> None:
        rows = moments.history
        self._stream, self._shape = rows.stream, shape
        self._erased: Mapping[str, tuple[float, float]] = {
            sensor: period
            for sensor in rows.rows_by_sensor(moments.erased)
            if (period := rows.listed.take(moments.erased & rows.sources(sensor)).period)
        }
        self._reach = {
            sensor: (shape.hop + 1) * self._row_seconds(rows.listed.take(rows.sources(sensor)))
            for sensor in self._erased
        }
        history = History.load(connection, rows.stream, contents.of_spectra(shape))
        erased = np.zeros(len(history.owners), dtype=bool)
        for sensor in self._erased:
            erased |= history.sources(sensor) & self._reaches_in(history, sensor)
        self.removal = Removal(history, erased)

    def _row_seconds(self, rows: Listed) -> float:
        """The usual time from one row to the next, for what was stored without bounds."""
        if self._stream.sample_rate:
            return 1 / self._stream.sample_rate
        order = np.argsort(rows.periods.earliest)
        steps = np.diff(rows.periods.earliest[order]) / np.maximum(rows.rows[order][:-1], 1)
        return float(np.median(steps)) if len(steps) else math.inf

    def _reaches_in(self, history: History[Spectra], sensor: str) -> Flags:
        first, last = self._erased[sensor]
        low, high = history.bounds.T
        low = np.where(np.isnan(low), history.listed.periods.earliest - self._reach[sensor], low)
        high = np.where(np.isnan(high), history.listed.periods.latest + self._reach[sensor], high)
        return (low <= last) & (high >= first)

    @property
    def segments(self) -> int:
        return self.removal.history.listed.take(self.removal.erased).total

    def warnings(self, since: float, until: float) -> list[str]:
        history = self.removal.history
        beside = history.listed.take(self.removal.erased & ~history.between(since, until))
        if beside.total <= _ACROSS_EDGES * len(self._erased):
            return []
        return [
            f"Up to {beside.total:,} segments of rows that stay go from the spectra too, as those "
            f"are kept by {show_duration(int(beside.periods.width.max()))} there, and "
            "segments lie across any edge."
        ]

    def drop_halves(self, connection: Connection) -> None:
        query = sql.select(halves.c.id, halves.c.body).where(halves.c.stream_id == self._stream.id)
        for sensor in self._erased:
            found = connection.execute(query.where(halves.c.sensor == sensor)).all()
            for some in batches([key for key, half in found if self._may_hold_erased(half, sensor)]):
                connection.execute(halves.delete().where(halves.c.id.in_(some)))

    def _may_hold_erased(self, half: bytes, sensor: str) -> bool:
        if not segments.is_intact(half):
            return True
        low, high = segments.bounds_of(half, self._shape.hop)
        if math.isnan(low):
            low = segments.time_of(half)
            high = low + self._reach[sensor]
        first, last = self._erased[sensor]
        return math.isnan(low) or (low <= last and high >= first)
