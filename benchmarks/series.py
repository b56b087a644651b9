"""Reading a long series."""

import numpy as np
import pandas as pd

import dibit
from benchmarks.harness import gaussian_rows, names, report, seconds
from dibit._local.launch import temporary_aggregator

_ROWS, _CHANNELS = 1_000_000, 9
_YEAR = 365 * 86400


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
