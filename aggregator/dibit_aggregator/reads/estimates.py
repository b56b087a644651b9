"""Estimates, series and history, each read from one snapshot of folded moments."""

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.covariance import linalg
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.readout import (
    Readout,
    empty,
    is_centred,
    read_all,
    read_out,
    undefined,
)
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.covariance.views import History, Point
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.warnings import (
    LEFT_OUT,
    about_array,
    about_delivery,
    about_incidents,
    about_intervals,
    about_noise,
    about_online,
    about_unset_clock,
    is_drowned,
)
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold import retention
from dibit_aggregator.fold.arrays.record import Incident
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.reads import limits, windows
from dibit_aggregator.reads.devices import about_devices
from dibit_aggregator.store import traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import backlog, buckets, totals
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import Floats


def _merged(connection: Connection, stream: Stream, listed: Listed) -> Moments | None:
    return next(buckets.merged(connection, listed.ids, np.zeros_like(listed.ids), len(stream.channels)), None)


def mean_noise(moments: Moments) -> Floats:
    """(stack, channels): the variance that quantization added to a value, on average."""
    full = moments.with_gaps()
    found: Floats = np.diagonal(full.noise, 0, 1, 2) / np.maximum(np.diagonal(full.pairs, 0, 1, 2), 1)
    return found


def _about_rows(
    stream: Stream,
    moments: Moments,
    result: Readout,
    centred: bool,
    period: Period | None,
    incidents: list[Incident],
) -> list[str]:
    warnings = about_online(stream.channels, moments, centred) if stream.scheme == "online" else []
    warnings += about_noise(stream.channels, result)
    if stream.layout:
        warnings += about_array(stream.layout, stream.channels, result)
        warnings += about_incidents(incidents, period)
        warnings += about_unset_clock(period if stream.sample_rate else None)
    return warnings


def _about_delivery(connection: Connection, stream: Stream, sensors: list[traffic.SensorInfo]) -> list[str]:
    failed = traffic.failures(connection, stream.id).get(stream.id, traffic.Failures())
    shared_dither = traffic.has_shared_key(connection, stream.id)
    skipped = {each.sensor: each.skipped_rows for each in sensors if each.skipped_rows}
    return about_delivery(skipped, failed.frames, failed.rows, shared_dither)


def about_stream(connection: Connection, stream: Stream, period: Period | None) -> list[str]:
    """What has gone wrong with the stream's rows, as far as it bears on those of `period`."""
    incidents = about_incidents(totals.incidents(connection, stream), period)
    return incidents + _about_delivery(connection, stream, [])


def estimate(
    connection: Connection, stream: Stream, window: Window, sensor: str | None, centred: bool | None
) -> Estimate:
    centred = is_centred(stream.scheme, centred)
    width = len(stream.channels)
    sensors = windows.chosen_sensors(connection, stream, sensor)
    if limits.is_total(window, sensor):
        moments, period = totals.moments(connection, stream)
        warnings = about_devices(connection, stream.id, window, None)
        left_out = 0
    else:
        of = windows.find_series(connection, stream, sensor)
        (inside, cut), warnings = windows.select(connection, of, window)
        moments = _merged(connection, stream, inside)
        period = inside.period
        left_out = cut.total
    result = read_out(moments, centred) if moments else empty(width)
    if moments:
        warnings += _about_rows(
            stream, moments, result, centred, period, totals.incidents(connection, stream)
        )
    # Skipped rows have no times to set against a window, and an array's warnings count what it lacks.
    skips_matter = window == Window() and not stream.layout
    warnings += _about_delivery(connection, stream, sensors if skips_matter else [])
    waiting_rows, waiting_for = (
        backlog.waiting_rows(connection, stream, stream.layout) if stream.layout else (0, {})
    )
    entries = sum(each.entries for each in sensors)
    return Estimate(
        stream=stream.name,
        scheme=stream.scheme,
        channels=stream.channels,
        centred=centred,
        bits_per_entry=traffic.bits_per_value(sum(each.bytes for each in sensors), entries),
        warnings=warnings,
        span=period,
        waiting_rows=waiting_rows,
        waiting_for=waiting_for,
        left_out=left_out,
        **result._asdict(),
    )


def series(
    connection: Connection,
    stream: Stream,
    window: Window,
    sensor: str | None,
    centred: bool | None,
    *,
    every: int,
    timezone: str | None = None,
    edges: Floats | None = None,
) -> Series:
    """`edges` stand in for those of `every`, and run from one end of the window to the other."""
    centred = is_centred(stream.scheme, centred)
    width = len(stream.channels)
    of = windows.find_series(connection, stream, sensor)
    touching = buckets.listed(connection, of, window.since, window.until)
    if edges is None:
        most = limits.series_intervals(stream)
        edges = selection.interval_edges(window, touching.period, every, parse_zone(timezone), most)
    chosen, intervals = selection.by_interval(touching, edges, every)
    count = len(edges[1:])
    results = undefined(count, width)
    periods = np.full((count, 2), np.nan)
    noise = np.full_like(results.mean, np.nan)
    own_warnings: list[list[str]] = [[] for _ in periods]
    filled, labels = np.unique(intervals, return_inverse=True)
    if len(filled):
        periods[filled] = np.column_stack(chosen.inside.periods.grouped(labels)[:2])

    incidents = totals.incidents(connection, stream)
    done = 0
    for moments in buckets.merged(connection, chosen.inside.ids, labels, width):
        found = read_all(moments, centred)
        places = filled[done : done + len(moments.rows)]
        done += len(places)
        for whole, part in zip(results, found, strict=True):
            whole[places] = part
        noise[places] = mean_noise(moments)
        # Most intervals need no word, and are spared being looked at one by one.
        suspect = is_drowned(found).any(axis=1)
        if incidents or stream.scheme == "online":
            suspect = np.ones(len(places), dtype=bool)
        elif stream.layout:
            suspect |= found.counts.min(axis=(1, 2)) < found.n
        for index, place in zip(np.flatnonzero(suspect).tolist(), places[suspect].tolist(), strict=True):
            one = moments.take(slice(index, index + 1))
            own_warnings[place] = _about_rows(
                stream, one, found.at(index), centred, tuple(periods[place]), incidents
            )

    warnings = windows.about_selection(connection, of, window, chosen)
    warnings += about_stream(connection, stream, chosen.inside.period) + about_intervals(edges, own_warnings)
    left_out = selection.left_out(chosen.cut, edges)
    for place in np.flatnonzero(left_out).tolist():
        own_warnings[place].append(f"{LEFT_OUT.format(left_out[place])}.")
    return Series(
        stream=stream.name,
        scheme=stream.scheme,
        channels=stream.channels,
        centred=centred,
        every=every,
        timezone=timezone,
        start=edges[:-1],
        stop=edges[1:],
        span=periods,
        noise=noise,
        complex=stream.options.complex,
        left_out=left_out,
        interval_warnings=own_warnings,
        warnings=warnings,
        **results._asdict(),
    )


def history(
    connection: Connection,
    stream: Stream,
    window: Window,
    sensor: str | None,
    centred: bool | None,
    *,
    points: int,
    eigenvalues: int,
    reference: Window,
) -> History:
    """Estimates over time, in brief. Without a reference window, the first point is the reference."""
    centred = is_centred(stream.scheme, centred)
    width = len(stream.channels)
    of = windows.find_series(connection, stream, sensor)
    (inside, _), warnings = windows.select(connection, of, window)
    labels = retention.even_cells(inside.periods, points)
    basis = inside.take(labels == 0)
    if reference != Window():
        (basis, _), about_reference = windows.select(connection, of, reference)
        warnings += [f"Reference: {warning}" for warning in about_reference]
    baseline = _merged(connection, stream, basis)
    normal = (read_out(baseline, centred) if baseline else empty(width)).covariance
    stacks = (read_all(moments, centred) for moments in buckets.merged(connection, inside.ids, labels, width))
    results = (stack.at(index) for stack in stacks for index in range(len(stack.n)))
    covered = inside.periods.grouped(labels) if len(labels) else inside.periods
    described = [
        Point(
            span=(float(covered.earliest[label]), float(covered.latest[label])),
            n=result.n,
            mean=result.mean,
            variance=np.diag(result.covariance).copy(),
            eigenvalues=linalg.eigenvalues(result.covariance)[:eigenvalues],
            distance=linalg.distance(result.covariance, normal),
        )
        for label, result in enumerate(results)
    ]
    warnings += about_incidents(totals.incidents(connection, stream), inside.period)
    return History(stream.name, stream.channels, basis.period, described, warnings)
