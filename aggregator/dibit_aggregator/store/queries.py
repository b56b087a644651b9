"""Estimates and their history, read from one snapshot of folded moments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers import cautions, covariance, linalg
from dibit_aggregator.answers.estimate import Estimate
from dibit_aggregator.answers.window import Window, show_time
from dibit_aggregator.fold import pairing, timeline
from dibit_aggregator.fold.moments import Moments, from_blobs
from dibit_aggregator.store import buckets, catalog, folding
from dibit_aggregator.store.buckets import Bucket
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.schema import runs, totals
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.values import listing


def _span(series: Sequence[Bucket]) -> tuple[float, float] | None:
    if not series:
        return None
    return min(bucket.earliest for bucket in series), max(bucket.latest for bucket in series)


def _sensors(connection: Connection, stream: Stream, sensor: str | None) -> list[dict[str, Any]]:
    """The stream's sensors, or the one asked for."""
    sensors = catalog.describe_sensors(connection, stream)
    if sensor is None:
        return sensors
    if stream.layout:
        raise InputError(
            f'"{stream.name}" is an array, whose sensors share their rows. Leave out the sensor.'
        )
    if chosen := [each for each in sensors if each["sensor"] == sensor]:
        return chosen
    names = listing([each["sensor"] for each in sensors])
    raise RefusedError(f'The stream "{stream.name}" has no sensor {sensor[:200]!r}; it has {names}.', 404)


def _select(
    connection: Connection, stream: Stream, window: Window, sensor: str | None
) -> tuple[list[Bucket], list[str]]:
    """The buckets that lie wholly inside the window, and a warning if that leaves out much."""
    series = buckets.listed(connection, stream.id, [sensor or buckets.WHOLE])
    touching = [each for each in series if each.latest >= window.since and each.earliest <= window.until]
    inside = [each for each in touching if each.earliest >= window.since and each.latest <= window.until]
    rows = sum(bucket.row_count for bucket in inside)
    if (left := sum(bucket.row_count for bucket in touching) - rows) > rows and (span := _span(touching)):
        return inside, [
            f"{left:,} rows are left out, as they are stored together with rows outside the window. A window "
            f"from {show_time(span[0] // 1)} to {show_time(-(-span[1] // 1))} would hold them."
        ]
    if not inside and (span := _span(series)):
        return inside, [
            f"No rows lie in the window. They run from {show_time(span[0])} to {show_time(span[1])}."
        ]
    return inside, []


def _merged(connection: Connection, stream: Stream, series: list[Bucket]) -> Moments | None:
    return next(buckets.merged(connection, [series], len(stream.channels)), None)


def _is_centred(stream: Stream, centred: bool | None) -> bool:
    return stream.scheme == "adaptive" if centred is None else centred


def estimate(
    connection: Connection, stream: Stream, window: Window, sensor: str | None, centred: bool | None
) -> Estimate:
    centred = _is_centred(stream, centred)
    sensors = _sensors(connection, stream, sensor)
    total = sql.select(totals.c.earliest, totals.c.latest, totals.c.pairing).where(
        totals.c.stream_id == stream.id
    )
    warnings: list[str] = []
    if window == Window() and sensor is None:
        earliest, latest, record, blob = connection.execute(total.add_columns(totals.c.moments)).one()
        moments, span = (None, None) if blob is None else (from_blobs([blob]), (earliest, latest))
    else:
        series, warnings = _select(connection, stream, window, sensor)
        moments, span, record = _merged(connection, stream, series), _span(series), None
    result = covariance.read_out(moments, centred) if moments else covariance.empty(len(stream.channels))

    if moments and stream.scheme == "online":
        warnings += cautions.about_online(stream.channels, moments, centred)
    warnings += cautions.about_noise(stream.channels, result)
    waiting_rows, waiting_for = 0, dict[str, int]()
    if stream.layout:
        late = pairing.Record.model_validate_json(record or "{}").late
        warnings += cautions.about_array(stream.layout, stream.channels, result, late)
        waiting_rows, waiting_for = _waiting(connection, stream, list(stream.layout.sensors))
    failed = catalog.backlogs(connection, failed=True, stream=stream.id).get(stream.id, catalog.Backlog())
    repeats = sql.select(sql.func.count() - sql.func.count(runs.c.dither_key.distinct()))
    warnings += cautions.about_delivery(
        sensors if window == Window() and not stream.layout else [],
        failed.frames,
        failed.rows,
        bool(connection.scalar(repeats.where(runs.c.stream_id == stream.id))),
    )
    entries = sum(each["entries"] for each in sensors)
    return Estimate(
        stream=stream.name,
        scheme=stream.scheme,
        channels=stream.channels,
        centred=centred,
        bits_per_entry=8 * sum(each["bytes"] for each in sensors) / entries if entries else None,
        warnings=warnings,
        span=span,
        waiting_rows=waiting_rows,
        waiting_for=waiting_for,
        **result._asdict(),
    )


def _waiting(connection: Connection, stream: Stream, sensors: list[str]) -> tuple[int, dict[str, int]]:
    stretches = pairing.union((frame.start, frame.stop) for frame in folding.waiting(connection, stream))
    reached = folding.reached(connection, stream)

    def rows_from(row: int) -> int:
        return sum(max(stop - max(start, row), 0) for start, stop in stretches)

    return rows_from(0), {sensor: rows for sensor in sensors if (rows := rows_from(reached.get(sensor, 0)))}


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
    """A series of estimates in brief. Without a reference window, the first point is the reference."""
    centred = _is_centred(stream, centred)
    _sensors(connection, stream, sensor)
    series, warnings = _select(connection, stream, window, sensor)
    groups = buckets.grouped(series, timeline.even_cells(*buckets.spans(series), points)) if series else []
    basis = groups[0] if groups else []
    if reference != Window():
        basis, notes = _select(connection, stream, reference, sensor)
        warnings += [f"Reference: {note}" for note in notes]
    baseline = _merged(connection, stream, basis)
    normal = (
        covariance.read_out(baseline, centred) if baseline else covariance.empty(len(stream.channels))
    ).covariance
    results = (
        covariance.read_out(moments.take(slice(index, index + 1)), centred)
        for moments in buckets.merged(connection, groups, len(stream.channels))
        for index in range(len(moments.rows))
    )
    described = [
        {
            "span": _span(group),
            "n": result.n,
            "variance": np.diag(result.covariance).copy(),
            "eigenvalues": linalg.eigenvalues(result.covariance)[:eigenvalues],
            "distance": linalg.distance(result.covariance, normal),
        }
        for group, result in zip(groups, results, strict=True)
    ]
    return {
        "stream": stream.name,
        "channels": stream.channels,
        "reference": _span(basis),
        "points": described,
        "warnings": warnings,
    }
