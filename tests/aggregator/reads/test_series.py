"""Series of intervals, and streams that are declared and extended."""

import io
import json
import time
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import dibit
from support.tools import gaussian, names, recording, run, send, z_scores
from support.wire import get

ROME = pd.date_range("2025-03-28", "2025-04-02", freq="10min", inclusive="left", tz="Europe/Rome")


@pytest.fixture
def table(url, stream):
    """Across a change to summer time, with a day that has no rows."""
    table = pd.DataFrame(gaussian(len(ROME), 2) + np.array([5, -5]), ROME, ["w", "T, air"]).drop(
        ROME[ROME.day == 29]
    )
    with dibit.Sensor(url, stream, list(table), seed=0) as sensor:
        sensor.add_many(table)
    return table


@pytest.mark.parametrize(("every", "rule"), [("1d", "1D"), ("2d", "2D"), ("6h", "6h"), ("50m", "50min")])
def test_a_series_is_what_pandas_resamples(client, stream, table, every, rule):
    series, expected = client.series(stream, every, timezone=ZoneInfo("Europe/Rome")), table.resample(rule)
    frame = series.to_frame()
    assert frame.index.tolist() == expected.size().index.tolist() and str(frame.index.tz) == "Europe/Rome"
    assert frame["n"].tolist() == expected.size().tolist()
    assert frame["stop"].tolist()[:-1] == frame.index.tolist()[1:]
    filled = [(each, part) for each, (_, part) in zip(series, expected, strict=True) if len(part) > 2]
    assert np.mean([z_scores(each, part.cov().values) < 3 for each, part in filled]) > 0.9
    np.testing.assert_array_equal(frame["cov(w,T, air)"], series.covariance[:, 0, 1])
    np.testing.assert_allclose(frame["mean(w)"], expected.mean()["w"], atol=1)


def test_a_window_bounds_a_series_in_local_time(client, stream, table):
    series = client.series(stream, "1d", since="2025-03-28T18:00", until="2025-03-31", timezone="Europe/Rome")
    assert series.n.tolist() == [36, 0, 138]
    assert (series[1].span, series[-1].stop - series[-1].start) == (None, 23 * 3600)
    assert np.isnan(series[1].covariance).all() and len(series[1:]) == 2 and series[1:][1].n == 138
    assert client.series(stream, "1h", last="3h").n.sum() == 0
    assert client.series(stream, "1d", timezone="+05:45").n.sum() == len(table)
    assert len(client.series(stream, "1h", since="2026-01-01")) == 0


def test_the_command_gives_a_table_csv_and_json(url, client, stream, table):
    command = ["series", stream, "--url", url, "--every", "1d", "--timezone", "Europe/Rome"]
    expected = client.series(stream, "1d", timezone="Europe/Rome").to_frame()
    found = pd.read_csv(io.StringIO(run(*command, "--format", "csv").stdout), index_col=0)
    assert found.index[-1] == "2025-04-01T00:00:00+02:00" and list(found) == list(expected)
    np.testing.assert_allclose(found.iloc[:, 1:], expected.iloc[:, 1:])
    answer = get(f"{url}/v1/streams/{stream}/series?every=1d&timezone=Europe/Rome").json()
    assert json.loads(run(*command, "--format", "json").stdout) == answer
    shown = run(*command, "--pair", "w,T, air").stdout.splitlines()
    assert "w × T, air" in shown[0] and f"{expected['cov(w,T, air)'].iloc[0]:.4g} ±" in shown[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"every": 0.5}, "whole seconds"),
        ({"every": "1d", "timezone": "Mars/Olympus"}, "not a time zone"),
        ({"every": "1d", "timezone": "../etc"}, "not a time zone"),
        ({"every": "1s"}, "Narrow it"),
    ],
)
def test_a_series_that_cannot_be_is_refused(client, stream, table, options, cause):
    with pytest.raises(dibit.RefusedError, match=cause):
        client.series(stream, **options)


def test_fluxes_by_five_minutes_match_pandas_within_their_error_bars(url, client, stream):
    path = recording("sonic_toa5.dat")
    run("send", path, "--url", url, "--stream", stream, "--seed", 1)
    series = client.series(stream, "5m")
    table = pd.read_csv(path, skiprows=[0, 2, 3], index_col=0)[series.channels]
    parts = [
        part for _, part in table.set_index(pd.to_datetime(table.index, format="ISO8601")).resample("5min")
    ]
    assert series.n.tolist() == [len(part) for part in parts] == [5999, 6000, 6000, 1]
    series, parts = series[:3], parts[:3]
    errors = np.array(
        [np.abs(each.covariance - part.cov().values) for each, part in zip(series, parts, strict=True)]
    )
    bars = series.standard_error[series.standard_error > 0]
    scores = errors[series.standard_error > 0] / bars
    print(f"within 1.96 standard errors: {np.mean(scores <= 1.96):.1%}, the worst at {scores.max():.2f}")
    assert np.mean(scores <= 1.96) > 0.88 and scores.max() < 4


def test_a_pooled_stream_gains_channels_and_its_earlier_sensors_carry_on(either_url, stream):
    client, rows, moments = (
        dibit.Client(either_url),
        gaussian(9000, 3),
        1.8e9 // 3600 * 3600 - 9e7 + np.arange(9000.0),
    )
    client.create_stream(stream, names(2))
    assert client.estimate(stream).n == 0
    with dibit.Sensor(either_url, stream, names(2), "old", seed=0) as old:
        old.add_many(rows[:3600, :2], moments[:3600])
        old.flush()
        assert client.estimate(stream).n == 3600
        client.create_stream(stream, ["c2", "c1", "c0"])
        assert client.estimate(stream).counts[2].tolist() == [0, 0, 0]
        old.add_many(rows[3600:4000, :2], moments[3600:4000])
    client.create_stream(stream, names(2))
    send(either_url, stream, rows[4000:5000, :2], "restarted", moments[4000:5000])
    send(either_url, stream, rows[5000:, ::-1], "new", moments[5000:], names(3)[::-1])
    rows[:5000, 2] = np.nan
    for estimate in (client.estimate(stream), client.estimate(stream, since=0)):
        assert (estimate.channels, estimate.counts[0].tolist()) == (names(3), [9000, 9000, 4000])
        assert z_scores(estimate, pd.DataFrame(rows).cov().values).max() < 3.5
    assert client.series(stream, "1h").counts[:, 0, 2].tolist() == [0, 2200, 1800]
    with pytest.raises(dibit.RefusedError, match='lacks the channels "c1"'):
        send(either_url, stream, rows[:, :2], channels=["c0", "c2"])


def test_an_array_gains_sensors_and_channels(url, client, stream):
    rows, first = gaussian(2000, 4), {"a": ["c0"], "b": ["c1"]}

    def send_part(sensor, columns, start, stop):
        send(
            url,
            stream,
            rows[start:stop, columns],
            sensor,
            channels=[f"c{at}" for at in columns],
            first_row=start,
        )

    client.create_array(stream, first)
    send_part("a", [0], 0, 1000)
    send_part("b", [1], 0, 1000)
    assert client.estimate(stream).n == 1000
    client.create_array(stream, {"a": ["c0", "c2"], "b": ["c1"], "c": ["c3"]})
    client.create_array(stream, first)
    send_part("a", [0], 1000, 1500)
    send_part("a", [0, 2], 1500, 2000)
    send_part("b", [1], 1000, 2000)
    send_part("c", [3], 1000, 2000)
    rows[:1500, 2] = rows[:1000, 3] = np.nan
    estimate = client.estimate(stream)
    assert (estimate.channels, estimate.counts[0].tolist()) == (names(4), [2000, 2000, 500, 1000])
    assert z_scores(estimate, pd.DataFrame(rows).cov().values).max() < 3.5


def test_a_declaration_takes_nothing_away(url, client, stream):
    run("streams", "create", stream, "x,y", "--sample-rate", 10, "--resolution", "30m", "--url", url)
    client.create_stream(stream, ["y", "x"])
    [found] = [each for each in client.streams() if each["stream"] == stream]
    assert (found["kind"], found["channels"], found["sample_rate"], found["resolution"]) == (
        "pooled",
        ["x", "y"],
        10,
        1800,
    )
    for declare, cause in [
        (lambda: client.create_stream(stream, ["x", "z"]), 'lacks "y"'),
        (lambda: client.create_stream(stream, ["x", "y"], scheme="online"), "scheme adaptive"),
        (lambda: client.create_stream(stream, ["x", "y"], sample_rate=20), "sample rate 10"),
        (lambda: client.create_stream(stream, ["x", "y"], resolution=0), "whole seconds"),
        (lambda: client.create_array(stream, {"a": ["x", "y"]}), "as a pooled stream"),
    ]:
        with pytest.raises(dibit.RefusedError, match=cause):
            declare()


def test_an_arrays_warnings_appear_in_the_windows_and_intervals_that_they_concern(url, client, stream):
    rows, start = gaussian(3600, 2), time.time() // 3600 * 3600 - 7200
    client.create_array(stream, {"a": ["c0"], "b": ["c1"]})

    def send_part(sensor, column, first, stop):
        part, times = rows[first:stop, [column]], start + np.arange(first, stop)
        send(url, stream, part, sensor, times, [f"c{column}"], first_row=first)

    send_part("a", 0, 0, 3600)
    send_part("b", 1, 0, 900)
    send_part("b", 1, 2700, 3600)
    assert client.estimate(stream).n == 3600
    send_part("b", 1, 1800, 2700)
    series = client.series(stream, "15m")
    assert [[text[:26] for text in each.warnings] for each in series] == [
        [],
        ['Sensor "b" was silent in 9'],
        ['Sensor "b" sent 900 rows a'],
        [],
    ]
    assert series.warnings[-1].startswith("2 of 4 intervals have warnings")
    for each in series:
        assert client.estimate(stream, since=each.start, until=each.stop).warnings == each.warnings
