"""An erasure: what it would take, and the writes that take it.

Invariants:

- A plan is made and written in one transaction, which holds the stream's FOLD and STREAM locks. It raises the
  stream's revision, so a fold that was planned before it is not written.
- It takes whole buckets, and whole seconds of frames. Edges that would cut one are refused.
- No run's next row and no device's hole changes, so whatever has been acknowledged is still a repeat.
"""

import time
from collections import Counter
from dataclasses import dataclass

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.arrays.record import Record, length, union, without
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import totals
from dibit_aggregator.store.erasing import arrays, drowned, log, senders, unfolded
from dibit_aggregator.store.erasing.edges import Edges, joined
from dibit_aggregator.store.erasing.history import History, Removal
from dibit_aggregator.store.erasing.spectra import SpectraRemoval
from dibit_aggregator.store.history import contents
from dibit_protocol.time_text import show_duration, show_time


@dataclass(frozen=True)
class Erased:
    """What has gone or, in a dry run, would go."""

    since: float
    until: float
    rows: int
    earliest: float | None
    """The time of the first of them, or null if nothing goes."""
    latest: float | None
    sensors: dict[str, int]
    """The rows of each."""
    segments: int
    """Of spectra."""
    warnings: list[str]

    @property
    def period(self) -> Period | None:
        return None if self.earliest is None or self.latest is None else (self.earliest, self.latest)


class Plan:
    """To erase a window's rows. `closed` says whether those at its very end are among them."""

    def __init__(
        self, connection: Connection, stream: Stream, window: Window, closed: bool, sensor: str | None
    ) -> None:
        self._connection, self._stream, self._sensor = connection, stream, sensor
        history = History.load(connection, stream, contents.of_moments(len(stream.channels)))
        frames, self._damaged_rows = unfolded.load(connection, stream.id, sensor)
        sources = history.sources(sensor)
        self._edges = Edges(
            joined([history.listed.periods.take(sources), *(each.periods for each in frames)])
        )
        self._since, self._until = window.since, self._edges.end_of(window.until, closed)
        self._edges.check(self._since, self._until, of_several=len(history.rows_by_sensor(sources)) > 1)

        self._moments = Removal(history, sources & history.between(self._since, self._until))
        self._moments.check_rows()
        erased = history.listed.take(self._moments.erased)
        pairing = connection.scalar(sql.select(totals.c.pairing).where(totals.c.stream_id == stream.id))
        self._record = Record.model_validate_json(pairing or "{}")
        self._numbers = arrays.erased_numbers(self._moments, self._record) if stream.layout else []
        cuts = [frame.cut(self._since, self._until, self._numbers) for frame in frames]
        self._cuts = [cut for cut in cuts if cut.erased]
        self._spectra = None
        if stream.spectral and erased.period:
            self._spectra = SpectraRemoval(connection, self._moments, stream.spectral)

        self._release = None
        if stream.layout:
            self._release = arrays.Release(
                connection, self._moments, stream.layout, self._numbers, self._cuts
            )
            by_sensor = self._release.rows
            rows = erased.total + self._waiting_rows_that_go(cuts)
        else:
            by_sensor = self._rows_in_pool()
            rows = by_sensor.total()
        earliest, latest, _ = joined([erased.periods, *(cut.periods for cut in self._cuts)])
        self.result = Erased(
            since=window.since,
            until=window.until,
            rows=rows,
            earliest=float(earliest.min()) if len(earliest) else None,
            latest=float(latest.max()) if len(latest) else None,
            sensors=dict(sorted(by_sensor.items())),
            segments=self._spectra.segments if self._spectra else 0,
            warnings=self._warnings(),
        )

    def _rows_in_pool(self) -> Counter[str]:
        found = Counter(self._moments.history.rows_by_sensor(self._moments.erased))
        for cut in self._cuts:
            found[cut.frame.sensor] += length(cut.erased)
        return found

    def _waiting_rows_that_go(self, cuts: list[unfolded.Cut]) -> int:
        """Of an array, whose row is there as long as one sensor's part of it is."""
        erased = union(stretch for cut in cuts for stretch in cut.erased)
        others = union([*self._record.folded, *(stretch for cut in cuts for stretch in cut.left)])
        return length(without(erased, others))

    def _warnings(self) -> list[str]:
        found = []
        if self._damaged_rows:
            found.append(
                f"{self._damaged_rows:,} rows stay set aside, as their frames are damaged and have no times."
            )
        moments, history = self._moments, self._moments.history
        if not moments.erased.any():
            return found
        series = history.is_whole if self._sensor is None else history.sources(self._sensor)
        left = history.listed.take(series & ~moments.erased & ~moments.replaced)
        found += drowned.warnings(self._connection, self._stream, left, self._since, self._edges)
        widths = history.listed.periods.width[moments.replaced]
        if len(moments.rebuilt.width) and moments.rebuilt.width.max() > widths.min():
            first, last = show_time(moments.rebuilt.earliest.min()), show_time(moments.rebuilt.latest.max())
            found.append(
                f"From {first} to {last} the stream's history is rebuilt from that of its sensors, which is "
                f"kept by up to {show_duration(int(moments.rebuilt.width.max()))}."
            )
        if self._spectra:
            found += self._spectra.warnings(self._since, self._until)
        taken = history.listed.take(moments.erased).total - length(self._numbers)
        if self._stream.layout and taken > 0:
            found.append(
                f"The numbers of {taken:,} erased rows can't be told from those of rows that stay, as their "
                "times are out of order. Corrected rows with those numbers will be refused."
            )
        return found

    def write(self) -> None:
        """For a plan that takes something, as its result has a `period`."""
        connection, stream, result = self._connection, self._stream, self.result
        values: dict[str, object] = {"revision": totals.c.revision + 1}
        if self._moments.erased.any():
            blob, (earliest, latest) = self._moments.write(connection) or (None, (None, None))
            values |= {"moments": blob, "earliest": earliest, "latest": latest}
        if self._spectra:
            self._spectra.drop_halves(connection)
            if self._spectra.removal.erased.any():
                values["spectra"], _ = self._spectra.removal.write(connection) or (None, None)
        for cut in self._cuts:
            cut.write(connection)
        if self._release:
            self._release.write(connection)
            values["pairing"] = self._record.erased(self._numbers, self._since, self._until).model_dump_json()
        connection.execute(totals.update().where(totals.c.stream_id == stream.id).values(values))

        history = self._moments.history
        for sensor, rows in result.sensors.items():
            left = history.sources(None if stream.layout else sensor) & ~self._moments.erased
            gap = senders.Gap.among(history.listed.take(left), self._since, self._until)
            senders.update(connection, stream, sensor, rows, gap)
        until = self._until if result.latest == result.until else result.until
        log.add(
            connection, stream.id, log.Erasure(time.time(), result.since, until, self._sensor, result.rows)
        )
