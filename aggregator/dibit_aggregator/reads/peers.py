"""Each sensor of a pooled stream against the others, read from one snapshot of folded moments."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.peers import scoring
from dibit_aggregator.answers.peers.fleet import FEWEST_ROWS, Fleet
from dibit_aggregator.answers.peers.results import Peer, Peers
from dibit_aggregator.answers.peers.spread import FEWEST_SENSORS
from dibit_aggregator.answers.selection import Listed, Selection
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.warnings import LEFT_OUT
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.moments import Moments, from_blobs, merge_groups, size_in_bytes, stack
from dibit_aggregator.reads import estimates, limits, windows
from dibit_aggregator.store import traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, by_sensor
from dibit_aggregator.store.history.by_sensor import Extent
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_time

# Buckets to merge at a time. With more, their memory is given back and fetched anew for every batch.
_WORKING_BYTES = 2**20


def peers(connection: Connection, stream: Stream, window: Window) -> Peers:
    if stream.layout:
        raise InputError(
            f'"{stream.name}" is an array, whose sensors have different channels, so none has peers. Compare '
            "it with its own past instead: `dibit changes`."
        )
    # A retired sensor is a peer only in windows that ended while it served.
    known = [
        each
        for each in traffic.describe_sensors(connection, stream)
        if each.retired is None or window.until <= each.retired
    ]
    if len(known) < FEWEST_SENSORS:
        raise InputError(
            f'Comparing peers takes at least {FEWEST_SENSORS} sensors, and "{stream.name}" has {len(known)} '
            "in service. Send each unit's rows under a sensor name of its own, or use `dibit changes`."
        )
    serving = {each.sensor for each in known}
    extents = [each for each in by_sensor.extents(connection, stream.id) if each.sensor in serving]
    reading = _Reading(connection, stream, window, extents)
    warnings = reading.warnings()
    usable = sum(int(np.count_nonzero(part.rows >= FEWEST_ROWS)) for part in reading.parts)
    if usable < FEWEST_SENSORS:
        problem = (
            f"Comparing peers takes at least {FEWEST_SENSORS} sensors with {FEWEST_ROWS} rows each, and "
            f'"{stream.name}" has {usable} in the window.'
        )
        raise InputError(" ".join([problem, *(warnings or ["Choose a longer one, or wait for more rows."])]))

    fleet = Fleet.joined(reading.parts)
    judged = scoring.judge(fleet, reading.sensors, stream.channels)
    warnings += scoring.about_fleet(fleet, judged, stream.channels)
    latest = {each.sensor: each.latest for each in extents}
    present = set(reading.sensors)
    absent = [
        Peer(each.sensor, 0, math.nan, [_why_absent(latest.get(each.sensor), reading.left_out[each.sensor])])
        for each in known
        if each.sensor not in present
    ]
    ranked = sorted(judged + absent, key=_worst_first)
    return Peers(stream=stream.name, span=reading.period, sensors=ranked, warnings=warnings)


def _worst_first(peer: Peer) -> tuple[float, str]:
    return math.inf if math.isnan(peer.score) else -peer.score, peer.sensor


def _why_absent(latest: float | None, left_out: int) -> str:
    if left_out:
        return LEFT_OUT.format(left_out)
    return "No rows" if latest is None else f"No rows in the window; its last is from {show_time(latest)}"


class _Reading:
    """What each sensor has in a window. `parts` follow one another in the order of `sensors`."""

    def __init__(self, connection: Connection, stream: Stream, window: Window, extents: list[Extent]) -> None:
        self._connection, self._stream, self._window = connection, stream, window
        self._width = len(stream.channels)
        self._at_a_time = max(_WORKING_BYTES // size_in_bytes(self._width), 1)
        self._whole = windows.find_series(connection, stream, None)
        self._is_closed = not windows.leaves_its_end(connection, self._whole, window)
        self._cut: list[Listed] = []
        self._held: list[Moments] = []
        self.sensors: list[str] = []
        self.parts: list[Fleet] = []
        self.left_out = Counter[str]()
        self.period: Period | None = None

        touching = [each for each in extents if each.latest >= window.since and each.earliest <= window.until]
        self._with_pairs = limits.can_compare_pairs(stream, len(touching))
        self._read_totals([each for each in touching if self._total_will_do(each)])
        self._read_buckets([each for each in touching if not self._total_will_do(each)])
        self._measure()

    def warnings(self) -> list[str]:
        rows = sum(int(part.rows.sum()) for part in self.parts)
        cut = selection.joined(self._cut)
        found = windows.about_window(self._connection, self._whole, self._window, rows, cut)
        found += estimates.about_stream(self._connection, self._stream, self.period)
        if not self._with_pairs:
            found.append(
                f"Only means and variances are compared, as {len(self.sensors):,} sensors of {self._width:,} "
                "channels have too many correlations. Split the channels over several streams."
            )
        return found

    def _total_will_do(self, extent: Extent) -> bool:
        return (
            extent.has_total and self._window.since <= extent.earliest and extent.latest < self._window.until
        )

    def _read_totals(self, extents: list[Extent]) -> None:
        limits.check_sensors(self._stream, len(extents))
        for start in range(0, len(extents), self._at_a_time):
            some = extents[start : start + self._at_a_time]
            sensors = [each.sensor for each in some]
            moments = from_blobs(by_sensor.totals(self._connection, self._stream.id, sensors), self._width)
            period = min(each.earliest for each in some), max(each.latest for each in some)
            self._add(sensors, moments, period)

    def _read_buckets(self, extents: list[Extent]) -> None:
        since, until, _ = self._window
        counts = by_sensor.counts(self._connection, self._stream.id, extents, since, until)
        limits.check_sensors(self._stream, counts.total())
        for each in extents:
            if counts[each.sensor] > self._at_a_time:
                self._read_alone(each.sensor)
        light = [each for each in extents if 0 < counts[each.sensor] <= self._at_a_time]
        for some in _batches(light, counts, self._at_a_time):
            self._read_together(some)

    def _read_alone(self, sensor: str) -> None:
        of = buckets.find_series(self._connection, self._stream.id, sensor)
        touching = buckets.listed(self._connection, of, self._window.since, self._window.until)
        inside, cut = self._select(touching)
        self.left_out[sensor] = cut.total
        for moments in buckets.merged(self._connection, inside.ids, np.zeros_like(inside.ids), self._width):
            self._add([sensor], moments, inside.period)

    def _read_together(self, extents: list[Extent]) -> None:
        since, until, _ = self._window
        touching, owners, blobs = by_sensor.read(self._connection, self._stream.id, extents, since, until)
        inside, cut = self._select(touching)
        for owner, rows in zip(owners[cut.ids].tolist(), cut.rows.tolist(), strict=True):
            self.left_out[extents[owner].sensor] += rows
        if len(inside.ids):
            labels = owners[inside.ids]
            moments = merge_groups(from_blobs([blobs[at] for at in inside.ids.tolist()], self._width), labels)
            self._add([extents[owner].sensor for owner in np.unique(labels)], moments, inside.period)

    def _select(self, touching: Listed) -> Selection:
        chosen = selection.select(touching, self._window, self._is_closed)
        self._cut.append(chosen.cut)
        return chosen

    def _add(self, sensors: list[str], moments: Moments, period: Period | None) -> None:
        self.sensors += sensors
        self._held.append(moments)
        ends = [*(self.period or ()), *(period or ())]
        self.period = min(ends), max(ends)
        if sum(len(each.rows) for each in self._held) >= self._at_a_time:
            self._measure()

    def _measure(self) -> None:
        """Only a little is kept of each sensor, or a wide fleet would fill the memory."""
        if self._held:
            self.parts.append(Fleet.of(stack(self._held), self._with_pairs))
            self._held = []


def _batches(extents: list[Extent], counts: Mapping[str, int], most: int) -> Iterator[list[Extent]]:
    """Each with at most that many buckets."""
    batch: list[Extent] = []
    held = 0
    for each in extents:
        if held + counts[each.sensor] > most:
            yield batch
            batch, held = [], 0
        batch.append(each)
        held += counts[each.sensor]
    if batch:
        yield batch
