"""Every row lies at its own time, and the history keeps what it promises."""

import os
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sql
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dibit
from dibit_aggregator.store.db import schema
from support.clocks import row_times
from support.store import Store
from support.tools import gaussian, names, recording, run, send, worst_entry, z_scores
from support.wire import requests_for

DAY = 86400
MIDNIGHT = pd.Timestamp("2025-06-01", tz="UTC").timestamp()


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "dibit.db", history_bytes=20_000)) as store:
        yield store


@pytest.mark.slow
def test_a_week_at_ten_rows_a_second_has_whole_half_hours(url, client, stream):
    day = gaussian(10 * DAY, 5)
    with dibit.Sensor(url, stream, names(5), max_delay=None, seed=0) as sensor:
        for index in range(7):
            sensor.add_many(day, MIDNIGHT + index * DAY + np.arange(len(day)) / 10)
    series = client.series(stream, "30m")
    assert series.n.tolist() == [18_000] * 336 and series.warnings == []
    for index in (0, 100, 335):
        alone = client.estimate(stream, since=MIDNIGHT + 1800 * index, until=MIDNIGHT + 1800 * (index + 1))
        assert (alone.n, alone.warnings) == (18_000, [])
        np.testing.assert_allclose(series[index].covariance, alone.covariance, rtol=1e-12)
        assert z_scores(alone, np.cov(day.reshape(48, -1, 5)[index % 48].T)).max() < 4
    assert alone.bits_per_entry < 2.135 + 0.06


def test_half_an_hour_of_an_irregular_log(url, client, stream):
    path = recording("pump_skab.csv")
    run("send", path, "--url", url, "--stream", stream, "--seed", 1)
    table = pd.read_csv(path, sep=";", index_col=0, parse_dates=True).loc[
        "2020-02-08 14:00:00":"2020-02-08 14:29:59"
    ]
    estimate = client.estimate(stream, since="2020-02-08T14:00", until="2020-02-08T14:30")
    assert estimate.n == len(table) == 1683
    assert z_scores(estimate, table.cov().values).max() < 4


def test_a_past_day_of_a_slow_log_holds_its_start_up(url, client, stream):
    rows = gaussian(20 * 1440, 9)
    day = slice(5 * 1440, 6 * 1440)
    rows[day][:120] += np.linspace(16, 0, 120)[:, None]
    send(url, stream, rows, times=MIDNIGHT + 60.0 * np.arange(len(rows)))
    estimate = client.estimate(stream, since=MIDNIGHT + 5 * DAY, until=MIDNIGHT + 6 * DAY)
    assert (estimate.n, estimate.warnings) == (1440, [])
    assert (
        estimate.covariance[0, 0] == pytest.approx(rows[day, 0].var(ddof=1), rel=0.1)
        and estimate.covariance[0, 0] > 7
    )


def test_rows_from_the_future_stay_out_of_last_and_are_reported(url, client, stream):
    ages = np.arange(-6000, 0) / 10
    send(url, stream, gaussian(6000, 2), "right", time.time() + 5 + ages)
    send(url, stream, 10 * gaussian(6000, 2), "ahead", time.time() + 7200 + ages)
    estimate = client.estimate(stream, last="15m")
    assert estimate.n == 6000 and estimate.covariance[0, 0] == pytest.approx(1, rel=0.1)
    [warning] = estimate.warnings
    assert warning.startswith('6,000 rows from "ahead" are dated in the future')
    assert client.estimate(stream, last="15m", sensor="right").warnings == []
    assert client.estimate(stream).n == 12_000


def test_a_burst_leaves_a_window_ten_hours_later_quiet(url, client, stream):
    rows = 20 + 0.05 * gaussian(50_000, 3)
    rows[1000:1005, 0] = 65535
    send(url, stream, rows, times=MIDNIGHT + np.arange(50_000.0))
    estimate = client.estimate(stream, since=MIDNIGHT + 11 * 3600, until=MIDNIGHT + 12 * 3600)
    assert estimate.n == 3600 and estimate.covariance[0, 0] == pytest.approx(0.0025, rel=0.1)


@pytest.mark.slow
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", "40")),
    suppress_health_check=list(HealthCheck),
)
@given(
    row_times(1500),
    st.sampled_from([3, 50, 128, 333, 2000]),
    st.sampled_from([1, 20, 60, 1800]),
    st.booleans(),
)
def test_kept_edges_cut_as_pandas_does_for_any_times_and_frames(store, moments, length, every, array):
    rows, name = gaussian(len(moments), 2), store.fresh_name()
    owners = {"a": [0], "b": [1]} if array else {"a": [0, 1]}
    layout = (
        {"sensors": {sensor: [f"c{at[0]}"] for sensor, at in owners.items()}}
        if array
        else {"channels": names(2)}
    )
    store.declare(name, resolution=every, **layout)
    for index, (sensor, columns) in enumerate(owners.items()):
        channels = [f"c{column}" for column in columns]
        bodies = requests_for(
            rows[:, columns],
            max(length, len(rows) // 12) + 70 * index,
            sensor,
            channels=channels,
            times=moments,
        )
        store.send(name, bodies, fold_every=5)
    expected = pd.DataFrame(rows).groupby(moments // every * every)
    for start, part in list(expected)[:: max(len(expected) // 5, 1)]:
        estimate = store.estimate(name, start, start + every - 1e-4)
        near = ((moments > start + every - 1e-4) & (moments < start + every)).any()
        assert near or (estimate.n, estimate.left_out) == (len(part), 0)
    # A stamp of 1970 among today's would make too long a series.
    since = moments[moments > moments.max() - 1e5 * every].min() // every * every
    series, counts = store.series(name, every, since), expected.size().loc[since:]
    assert dict(zip(series.start[series.n > 0], series.n[series.n > 0], strict=True)) == counts.to_dict()
    assert series.n.sum() + (moments < since).sum() == store.estimate(name).n == len(rows)
    assert not [warning for warning in store.estimate(name).warnings if "Sensor" in warning]


def test_a_row_on_an_edge_is_in_one_of_two_neighbouring_windows_and_the_last_row_is_never_lost(
    url, client, stream
):
    send(url, stream, gaussian(61, 1), times=MIDNIGHT + np.arange(61.0))
    windows = [(0, 30), (30, 60), (0, 29), (15, 15)]
    assert [client.estimate(stream, since=MIDNIGHT + a, until=MIDNIGHT + b).n for a, b in windows] == [
        30,
        31,
        30,
        1,
    ]


@pytest.mark.slow
def test_nine_channels_keep_minutes_for_a_day_and_quarter_hours_for_sixty(tmp_path):
    moments = MIDNIGHT + 30.0 * np.arange(100 * 2880)
    rows = gaussian(len(moments), 9)
    rows[::50, 3] = np.nan
    with closing(Store(tmp_path / "dibit.db")) as store:
        store.send("x", requests_for(rows, 30_000, times=moments), fold_every=3)
        end = moments[-1] + 30
        assert store.series("x", 60, end - DAY).n.tolist() == [2] * 1440
        assert store.series("x", 900, end - 60 * DAY).n.tolist() == [30] * 5760
        nepal = store.series("x", DAY, end - 59 * DAY, timezone="Asia/Kathmandu")
        assert nepal.n[1:-1].tolist() == [2880] * 58 and nepal.start[1] % DAY == DAY - 5.75 * 3600
        with pytest.raises(dibit.InputError, match=r"Intervals of 1m cut across .* kept by 15m"):
            store.series("x", 60, end - 3 * DAY)
        whole = sql.select(sql.func.sum(sql.func.length(schema.buckets.c.moments))).where(
            schema.buckets.c.sensor == ""
        )
        assert store.scalar(whole) <= 32 * 2**20
        assert worst_entry(store.estimate("x", 0).covariance, store.estimate("x").covariance) < 1e-12


def test_a_declared_resolution_outlives_any_budget_and_the_stream_tells_it(serve, db):
    client = dibit.Client(serve("--history-bytes", 10_000, db=db).url)
    client.create_stream("x", names(2), resolution="10m")
    moments = MIDNIGHT + 20.0 * np.arange(5 * 4320)
    for part in np.split(moments, 5):
        send(client.url, "x", gaussian(len(part), 2), times=part, seed=int(part[0]))
        client.estimate("x")
    for sensor in (None, "s"):
        assert client.series("x", "10m", sensor=sensor).n.tolist() == [30] * 720
    kept = client.resolution("x")
    assert (kept[0]["since"], kept[0]["resolution"], kept[-1]["resolution"]) == (MIDNIGHT, 600, 1)
    assert [each["until"] for each in kept[:-1]] == [each["since"] for each in kept[1:]]
    for each in kept:
        series = client.series("x", each["resolution"], since=each["since"], until=each["until"])
        assert series.n.sum() == ((moments >= each["since"]) & (moments < each["until"])).sum()
    assert client.streams()[0]["resolution"] == 600
    assert "10m" in run("streams", "resolution", "x", "--url", client.url).stdout


def test_a_fold_does_no_more_work_for_a_longer_history(store):
    def steps_for_one_more_row(name, days):
        store.declare(name, channels=names(2), resolution=60)
        moments = MIDNIGHT + 60.0 * np.arange(days * 1440)
        store.send(name, requests_for(gaussian(len(moments), 2), 5000, times=moments))
        with store.counting_steps() as steps:
            store.send(name, requests_for(gaussian(1, 2), 1, times=moments[-1:] + 60, seed=2))
            assert store.estimate(name, MIDNIGHT, MIDNIGHT + 3599).n == 60
        return len(steps)

    assert steps_for_one_more_row("long", 10) < 1.2 * steps_for_one_more_row("short", 1)


@pytest.mark.slow
def test_rows_that_make_too_many_buckets_for_one_fold_all_count(tmp_path):
    rows, moments = gaussian(700, 100), MIDNIGHT + np.arange(700.0) // 2
    with closing(Store(tmp_path / "dibit.db")) as store:
        store.declare("pool", channels=names(100), resolution=1)
        store.declare("array", sensors={"s": names(100)}, resolution=1)
        bodies = requests_for(rows, 700, times=moments)
        for name in ("pool", "array"):
            store.send(name, bodies)
            assert store.series(name, 1).n.tolist() == [2] * 350
            assert (
                store.scalar(
                    sql.select(sql.func.min(schema.totals.c.revision)).where(schema.totals.c.revision > 0)
                )
                > 1
            )
        assert worst_entry(store.estimate("pool").covariance, store.estimate("array").covariance) < 1e-10
        assert z_scores(store.estimate("pool"), np.cov(rows.T)).max() < 5
