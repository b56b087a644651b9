"""Estimates, series and history, each read from one snapshot of folded moments."""

from typing import Any

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.covariance import linalg
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.readout import Readout, empty, read_all, read_out, undefined
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.answers.warnings import (
    LEFT_OUT,
    about_array,
    about_delivery,
    about_intervals,
    about_noise,
    about_online,
    about_troubles,
    about_unset_clock,
    is_drowned,
)
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold import retention
from dibit_aggregator.fold.arrays.record import Record, Trouble
from dibit_aggregator.fold.moments import Moments, from_blobs
from dibit_aggregator.reads import windows
from dibit_aggregator.reads.devices import about_devices
from dibit_aggregator.store import traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import totals
from dibit_aggregator.store.history import backlog, buckets
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import Floats

# The most entries of covariance, and the most intervals, in a series. A full one takes some 300 MB to serve.
_SERIES_ENTRIES, _SERIES_INTERVALS = 2**22, 200_000


def _merged(connection: Connection, stream: Stream, listed: Listed) -> Moments | None:
    return next(buckets.merged(connection, listed.ids, np.zeros_like(listed.ids), len(stream.channels)), None)


def _is_centred(stream: Stream, centred: bool | None) -> bool:
    return stream.scheme == "adaptive" if centred is None else centred


def _troubles(connection: Connection, stream: Stream) -> list[Trouble]:
    text = stream.layout and connection.scalar(
        sql.select(totals.c.pairing).where(totals.c.stream_id == stream.id)
    )
    return Record.model_validate_json(text).troubles if text else []


def _about_rows(
    stream: Stream,
    moments: Moments,
    result: Readout,
    centred: bool,
    span: tuple[float, float] | None,
    troubles: list[Trouble],
) -> list[str]:
    warnings = about_online(stream.channels, moments, centred) if stream.scheme == "online" else []
    warnings += about_noise(stream.channels, result)
    if stream.layout:
        warnings += about_array(stream.layout, stream.channels, result)
        warnings += about_troubles(troubles, span)
        warnings += about_unset_clock(span if stream.sample_rate else None)
    return warnings


def _about_delivery(connection: Connection, stream: Stream, sensors: list[traffic.SensorInfo]) -> list[str]:
    failed = traffic.failures(connection, stream.id).get(stream.id, traffic.Failures())
    shared_dither = traffic.has_shared_key(connection, stream.id)
    skipped = {each.sensor: each.skipped_rows for each in sensors if each.skipped_rows}
    return about_delivery(skipped, failed.frames, failed.rows, shared_dither)


def _about_stream(connection: Connection, stream: Stream, span: tuple[float, float] | None) -> list[str]:
    """What has gone wrong with the stream's rows, as far as it bears on those of `span`."""
    troubles = about_troubles(_troubles(connection, stream), span)
    return troubles + _about_delivery(connection, stream, [])


def estimate(
    connection: Connection, stream: Stream, window: Window, sensor: str | None, centred: bool | None
) -> Estimate:
    centred, width = _is_centred(stream, centred), len(stream.channels)
    sensors = windows.chosen_sensors(connection, stream, sensor)
    warnings, left_out = list[str](), 0
    if window == Window() and sensor is None:
        total = sql.select(totals.c.earliest, totals.c.latest, totals.c.moments)
        earliest, latest, blob = connection.execute(total.where(totals.c.stream_id == stream.id)).one()
        moments, span = (None, None) if blob is None else (from_blobs([blob], width), (earliest, latest))
        warnings = about_devices(connection, stream.id, window, None)
    else:
        (inside, cut), warnings = windows.select(
            connection, windows.find_series(connection, stream, sensor), window
        )
        moments, span, left_out = _merged(connection, stream, inside), inside.span, cut.total
    result = read_out(moments, centred) if moments else empty(width)
    if moments:
        warnings += _about_rows(stream, moments, result, centred, span, _troubles(connection, stream))
    warnings += _about_delivery(
        connection, stream, sensors if window == Window() and not stream.layout else []
    )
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
        span=span,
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
    centred, width = _is_centred(stream, centred), len(stream.channels)
    of = windows.find_series(connection, stream, sensor)
    touching = buckets.listed(connection, of, window.since, window.until)
    if edges is None:
        most = min(max(_SERIES_ENTRIES // width**2, 2), _SERIES_INTERVALS)
        edges = selection.interval_edges(window, touching.span, every, parse_zone(timezone), most)
    chosen, intervals = selection.by_interval(touching, edges, every)
    results, spans = undefined(len(edges[1:]), width), np.full((len(edges[1:]), 2), np.nan)
    noise = np.full_like(results.mean, np.nan)
    notes: list[list[str]] = [[] for _ in spans]
    filled, labels = np.unique(intervals, return_inverse=True)
    if len(filled):
        spans[filled] = np.column_stack(chosen.inside.spans.grouped(labels)[:2])

    troubles, done = _troubles(connection, stream), 0
    for moments in buckets.merged(connection, chosen.inside.ids, labels, width):
        found, places = read_all(moments, centred), filled[done : done + len(moments.rows)]
        done += len(places)
        for whole, part in zip(results, found, strict=True):
            whole[places] = part
        full = moments.with_gaps()
        noise[places] = np.diagonal(full.noise, 0, 1, 2) / np.maximum(np.diagonal(full.pairs, 0, 1, 2), 1)
        # Most intervals need no word, and are spared being looked at one by one.
        suspect = is_drowned(found).any(axis=1) | bool(troubles) | (stream.scheme == "online")
        suspect |= (found.counts.min(axis=(1, 2)) < found.n) & bool(stream.layout)
        for index, place in zip(np.flatnonzero(suspect).tolist(), places[suspect].tolist(), strict=True):
            one = moments.take(slice(index, index + 1))
            notes[place] = _about_rows(stream, one, found.at(index), centred, tuple(spans[place]), troubles)

    warnings = windows.about_selection(connection, of, window, chosen)
    warnings += _about_stream(connection, stream, chosen.inside.span) + about_intervals(edges, notes)
    left_out = selection.left_out(chosen.cut, edges)
    for place in np.flatnonzero(left_out).tolist():
        notes[place].append(f"{LEFT_OUT.format(left_out[place])}.")
    return Series(
        stream=stream.name,
        scheme=stream.scheme,
        channels=stream.channels,
        centred=centred,
        every=every,
        timezone=timezone,
        start=edges[:-1],
        stop=edges[1:],
        span=spans,
        noise=noise,
        complex=stream.options.complex,
        left_out=left_out,
        interval_warnings=notes,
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
) -> dict[str, Any]:
    """Estimates over time, in brief. Without a reference window, the first point is the reference."""
    centred, width = _is_centred(stream, centred), len(stream.channels)
    of = windows.find_series(connection, stream, sensor)
    (inside, _), warnings = windows.select(connection, of, window)
    labels = retention.even_cells(inside.spans, points)
    basis = inside.take(labels == 0)
    if reference != Window():
        (basis, _), notes = windows.select(connection, of, reference)
        warnings += [f"Reference: {note}" for note in notes]
    baseline = _merged(connection, stream, basis)
    normal = (read_out(baseline, centred) if baseline else empty(width)).covariance
    results = (
        found.at(index)
        for found in (
            read_all(moments, centred) for moments in buckets.merged(connection, inside.ids, labels, width)
        )
        for index in range(len(found.n))
    )
    described = [
        {
            "span": inside.take(labels == label).span,
            "n": result.n,
            "mean": result.mean,
            "variance": np.diag(result.covariance).copy(),
            "eigenvalues": linalg.eigenvalues(result.covariance)[:eigenvalues],
            "distance": linalg.distance(result.covariance, normal),
        }
        for label, result in enumerate(results)
    ]
    return {
        "stream": stream.name,
        "channels": stream.channels,
        "reference": basis.span,
        "points": described,
        "warnings": warnings + about_troubles(_troubles(connection, stream), inside.span),
    }
