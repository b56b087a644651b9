"""Reading a long series, and comparing a large fleet."""

from functools import partial

import numpy as np
import pandas as pd

import dibit
from benchmarks.harness import gaussian_rows, names, report, seconds
from dibit._local.launch import temporary_aggregator

_ROWS, _CHANNELS = 1_000_000, 9
_YEAR = 365 * 86400
_SENSORS, _FLEET_CHANNELS = 1000, 10
_MIDNIGHT = 1735689600  # 2025-01-01T00:00Z


def year_of_half_hours() -> None:
    """a year of half hours at d = 9 over HTTP, against pandas' groupby(…).cov() on its million rows"""
    moments = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(_ROWS) * (_YEAR / _ROWS), unit="s")
    table = pd.DataFrame(gaussian_rows(_CHANNELS, _ROWS * _CHANNELS), moments, names(_CHANNELS))
    half_hours = table.index.floor("30min")
    with temporary_aggregator() as aggregator, dibit.Client(aggregator.url) as client:
        client.create_stream("year", names(_CHANNELS), resolution="30m")
        with dibit.Sensor(aggregator.url, "year", names(_CHANNELS), max_delay=None) as sensor:
            sensor.add_many(table)
        counts = client.series("year", "30m").n
        if counts.tolist() != table.groupby(half_hours).size().tolist():
            raise AssertionError("The series doesn't count what pandas counts.")
        ours, theirs = seconds(
            lambda: client.series("year", "30m"), lambda: table.groupby(half_hours).cov(), rounds=3
        )
    report(f"{len(counts):,} intervals", len(counts) / ours, len(counts) / theirs, 1, "intervals/s")


def thousand_peers() -> None:
    """peers of 1,000 sensors at d = 10 over HTTP, against pandas' groupby(…).cov() on their million rows"""
    channels, length = names(_FLEET_CHANNELS), _ROWS // _SENSORS
    sensors = [f"unit-{number}" for number in range(_SENSORS)]
    rows = gaussian_rows(_FLEET_CHANNELS, _ROWS * _FLEET_CHANNELS).reshape(length, _SENSORS, -1)
    rows[:, 7, 1] += 2
    # In the order of time, as a fleet's log is.
    table = pd.DataFrame(rows.reshape(_ROWS, -1), columns=channels).assign(sensor=sensors * length)
    times = _MIDNIGHT + np.arange(length, dtype=np.float64)
    windows: dict[str, tuple[float | None, float | None]] = {
        "all time": (None, None),
        "an hour that holds all the rows": (_MIDNIGHT, _MIDNIGHT + 3600),
        "the first half": (_MIDNIGHT, _MIDNIGHT + 480),
        "the second half": (_MIDNIGHT + 480, None),
    }
    with temporary_aggregator() as aggregator, dibit.Client(aggregator.url) as client:
        for number, name in enumerate(sensors):
            with dibit.Sensor(aggregator.url, "fleet", channels, name, max_delay=None) as sensor:
                sensor.add_many(rows[:, number], times)
        for what, (since, until) in windows.items():
            compare = partial(client.peers, "fleet", since=since, until=until)
            if compare()[0].sensor != sensors[7]:
                raise AssertionError("The faulty sensor doesn't come first.")
            ours, theirs = seconds(compare, lambda: table.groupby("sensor").cov())
            report(what, _SENSORS / ours, _SENSORS / theirs, 1, "sensors/s")
