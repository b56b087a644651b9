"""Spectra and the tracks of modes, each read from one snapshot."""

from dataclasses import replace

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.selection import Listed, Selection
from dibit_aggregator.answers.spectra import density, rates, track
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_aggregator.answers.spectra.track import Track
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.rates import Timing
from dibit_aggregator.fold.spectra import Shape, Spectra
from dibit_aggregator.reads import estimates, limits, windows
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, contents, totals
from dibit_aggregator.store.history.buckets import WHOLE, SeriesInfo
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.parts import whole_names
from dibit_protocol.time_text import parse_zone, show_duration
from dibit_protocol.values import Indices, ceil_div, listing

# Without a length for its intervals, a track gives each this many segments, so that a mode stands clear.
_TRACK_SEGMENTS = 8


class _Reader:
    def __init__(self, connection: Connection, stream: Stream, sensor: str | None) -> None:
        if stream.spectral is None:
            raise RefusedError(
                f'The stream "{stream.name}" keeps no spectra. Declare it again with segment= (--segment), '
                "and it keeps them from then on.",
                409,
            )
        windows.find_series(connection, stream, sensor)
        self.connection = connection
        self.stream = stream
        self.shape: Shape = stream.spectral
        self.content = contents.of_spectra(self.shape)
        self.series: SeriesInfo | None = buckets.find_series(
            connection, stream.id, sensor or WHOLE, self.content.name
        )
        self.rate = stream.sample_rate or totals.stated_rate(connection, stream)
        self.timing = Timing()

    def spectrum(self, spectra: Spectra | None, index: int = 0) -> Spectrum:
        shape = self.shape
        channels = self.stream.channels
        found = density.read_out(spectra or Spectra.zeros(1, shape), index, shape, self.rate or 1)
        return Spectrum(
            stream=self.stream.name,
            channels=whole_names(channels) if shape.complex else channels,
            segment=shape.segment,
            sample_rate=self.rate,
            complex=shape.complex,
            **found._asdict(),
        )

    def _whole(self, spectra: Spectra | None) -> Spectrum:
        """The spectrum of all that is read, whose rows settle `timing` and `rate` for any part of it."""
        if spectra:
            self.timing = Timing.unpack(spectra.timing[0])
            self.rate = rates.rate_of(self.timing, int(spectra.counts[0]), self.rate)
        return self.spectrum(spectra)

    def total(self) -> Spectrum:
        blob = totals.packed_spectra(self.connection, self.stream)
        if not blob or not self.series:
            return self.spectrum(None)
        # Merging gives it any channels that the stream has gained since.
        found = self.content.merge(self.content.load([blob]), np.zeros(1, dtype=np.int64))
        return replace(self._whole(found), span=(self.series.earliest, self.series.latest))

    def merged(self, listed: Listed) -> Spectrum:
        found = buckets.merged_as(self.connection, self.content, listed.ids, np.zeros_like(listed.ids))
        return replace(self._whole(next(found, None)), span=listed.period)


def _about(found: Spectrum, timing: Timing, chosen: Selection | None, live: bool) -> list[str]:
    warnings = []
    # A live window nearly always cuts a bucket, which matters only if that is most of it.
    tolerated = chosen.inside.total if chosen and live else 0
    if chosen and chosen.cut.total > tolerated:
        warnings.append(
            f"{chosen.cut.total:,} segments are left out, as they are stored together with others on the far "
            "side of an edge. "
            f"Spectra there are kept by {show_duration(int(chosen.cut.periods.width.max()))}, "
            "so put the edges at multiples of that in UTC, or declare a resolution."
        )
    if found.n or not timing.strays:
        warnings += _about_gaps(found)
    return warnings + rates.about_rate(timing, found.sample_rate)


def _about_gaps(found: Spectrum) -> list[str]:
    lacking = [name for name, count in zip(found.channels, np.diag(found.counts), strict=True) if not count]
    apart = np.argwhere(found.counts == 0)
    warnings = []
    if not found.n:
        warnings.append(
            f"There is no whole segment: one takes {found.segment:,} rows without a gap. Wait for more "
            "rows, widen the window, or use a stream with a shorter segment."
        )
    elif lacking:
        warnings.append(f"No segment of {listing(lacking)} is free of gaps. A shorter segment may help.")
    elif len(apart):
        first, second = (found.channels[index] for index in apart[0])
        warnings.append(
            f'"{first}" and "{second}" share no segment, so a shape says nothing of how they move together. '
            "Choose a window in which both sent; `counts` gives the number for each pair."
        )
    return warnings


def spectrum(connection: Connection, stream: Stream, window: Window, sensor: str | None) -> Spectrum:
    reader = _Reader(connection, stream, sensor)
    chosen = None
    if not limits.is_total(window, sensor):
        limits.check_spectra(connection, stream, window, sensor)
        limits.check_moments(connection, stream, window, sensor)
        chosen = windows.choose(connection, reader.series, window)
    found = reader.merged(chosen.inside) if chosen else reader.total()
    # Whatever casts doubt on the rows, such as clipping or clocks that differ, casts it on their spectra.
    about_rows = estimates.estimate(connection, stream, window, sensor, True).warnings
    warnings = _about(found, reader.timing, chosen, window.live) + about_rows
    return replace(found, left_out=chosen.cut.total if chosen else 0, warnings=warnings)


def follow(
    connection: Connection,
    stream: Stream,
    window: Window,
    sensor: str | None,
    *,
    near: float,
    within: float | None = None,
    every: int | None = None,
    timezone: str | None = None,
) -> Track:
    """Without `every`, the intervals are as short as what is kept allows."""
    reader = _Reader(connection, stream, sensor)
    limits.check_spectra(connection, stream, window, sensor)
    most = limits.track_intervals(reader.shape.size)
    if every:
        touching = buckets.listed(connection, reader.series, window.since, window.until)
        zone = parse_zone(timezone)
        edges = selection.interval_edges(window, touching.period, every, zone, limits.TRACK_INTERVALS)
        chosen, intervals = selection.by_interval(touching, edges, every)
        filled, labels = np.unique(intervals, return_inverse=True)
        if len(filled) > most:
            raise InputError(
                f"{len(filled):,} intervals of {show_duration(every)} have segments, and a track of this "
                f"stream holds at most {most:,}. Narrow it with since and until, or lengthen every."
            )
        inside = chosen.inside
        start, stop = edges[filled], edges[filled + 1]
    else:
        chosen = windows.choose(connection, reader.series, window)
        inside, labels = _gathered(chosen.inside, most)
        start, stop = inside.periods.grouped(labels)[:2] if len(labels) else np.empty((2, 0))
    whole = reader.merged(inside)
    spectra = (
        reader.spectrum(stack, index)
        for stack in buckets.merged_as(connection, reader.content, inside.ids, labels)
        for index in range(len(stack.pairs))
    )
    frequency, prominence, mac = track.follow(whole, spectra, near, within)
    warnings = _about(whole, reader.timing, chosen, window.live)
    if lost := int(np.isnan(frequency).sum()):
        warnings.append(
            f"In {lost:,} of {len(frequency):,} intervals no peak of one shape stands clear near {near:g}. "
            "Check the frequency against the spectrum's peaks, or lengthen every."
        )
    return Track(
        stream=stream.name,
        start=start,
        stop=stop,
        n=np.bincount(labels, inside.rows).astype(np.int64),
        frequency=frequency,
        prominence=prominence,
        mac=mac,
        warnings=warnings,
    )


def _gathered(listed: Listed, most: int) -> tuple[Listed, Indices]:
    """The buckets in order of time, and labels that join neighbours until they have enough segments."""
    order = np.argsort(listed.periods.latest)
    listed = Listed(listed.ids[order], listed.rows[order], listed.periods.take(order))
    least = max(_TRACK_SEGMENTS, ceil_div(listed.total, most))
    labels: list[int] = []
    label = held = 0
    for segments in listed.rows.tolist():
        labels.append(label)
        held += segments
        if held >= least:
            label += 1
            held = 0
    # A short remainder joins the interval before it.
    return listed, np.minimum(np.array(labels, dtype=np.int64), max(label - 1, 0))
