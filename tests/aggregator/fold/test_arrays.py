import random

import numpy as np
import pandas as pd
import pytest

import dibit
from support.tools import eventually, gaussian, names, send, worst_entry, z_scores
from support.wire import post_all, requests_for

OWNERS = {"a": ["c0", "c1"], "b": ["c2"], "c": ["c3"]}
COLUMNS = {"a": slice(0, 2), "b": slice(2, 3), "c": slice(3, 4)}


@pytest.fixture
def client(either_url):
    return dibit.Client(either_url)


def send_part(client, stream, rows, sensor, start=0, stop=None, **settings):
    part = rows[start:stop, COLUMNS[sensor]]
    send(client.url, stream, part, sensor, channels=OWNERS[sensor], first_row=start, **settings)


def assert_matches_pandas(estimate, rows):
    present = 1 * ~np.isnan(rows)
    assert (estimate.counts == present.T @ present).all()
    assert z_scores(estimate, pd.DataFrame(rows).cov().values).max() < 3.5


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.slow
def test_the_order_of_arrival_does_not_matter(client, stream, scheme):
    rows, queues = gaussian(5000, 4), {}
    for sensor, start, length in (("a", 0, 700), ("b", 130, 333), ("c", 1001, 64)):
        part = rows[start:, COLUMNS[sensor]].copy()
        queues[sensor] = requests_for(part, length, sensor, scheme, OWNERS[sensor], start)
        rows[:start, COLUMNS[sensor]] = np.nan
    turns, results = [sensor for sensor in queues for _ in queues[sensor]], []
    for trial, order in enumerate([turns, turns[::-1], random.Random(0).sample(turns, len(turns))]):
        name, left = f"{stream}-{trial}", {sensor: iter(queue) for sensor, queue in queues.items()}
        client.create_array(name, OWNERS, scheme=scheme)
        for index, sensor in enumerate(order):
            post_all(client.url, name, [next(left[sensor])])
            if index % 7 == 0:
                client.estimate(name)
        results.append(client.estimate(name, centred=True))
    assert_matches_pandas(results[0], rows)
    for result in results:
        assert (result.n, result.waiting_rows) == (5000, 0)
        assert worst_entry(result.covariance, results[0].covariance) < 1e-10
        np.testing.assert_allclose(result.standard_error, results[0].standard_error, rtol=0.02)


def test_sensors_with_one_seed_do_not_share_a_dither(client, stream):
    # At the ends of a range the error is the dither itself, so a shared one would show plainly.
    rows = np.random.default_rng(0).choice([-1.0, 1.0], (60_000, 2))
    rows[0] = 1
    client.create_array(stream, {"a": ["x"], "b": ["y"]})
    for index, (sensor, channel) in enumerate(["ax", "by"]):
        send(client.url, stream, rows[:, [index]], sensor, channels=[channel], seed=7)
    estimate = client.estimate(stream)
    assert z_scores(estimate, np.cov(rows.T))[0, 1] < 3
    assert abs(estimate.covariance[0, 1]) < 3 * np.hypot(estimate.standard_error[0, 1], 60_000**-0.5)


def test_a_sensor_silent_for_a_third_matches_pandas_on_the_same_gaps(client, stream):
    rows = gaussian(9000, 4) + np.linspace(0, 4, 9000)[:, None]
    client.create_array(stream, OWNERS)
    send_part(client, stream, rows, "a")
    send_part(client, stream, rows, "b", 0, 4000)
    send_part(client, stream, rows, "b", 4000)
    with dibit.Sensor(client.url, stream, ["c3"], "c", seed=1) as sensor:
        sensor.add_many(rows[:3000, 3:])
        sensor.skip_to(6000)
        sensor.add_many(rows[6000:, 3:])
    rows[3000:6000, 3] = np.nan
    estimate = client.estimate(stream)
    assert_matches_pandas(estimate, rows)
    assert [warning[:44] for warning in estimate.warnings] == ['Sensor "c" was silent in 3,000 of 9,000 rows']


def test_rows_wait_through_a_crash_and_say_for_whom(serve, db):
    rows, server = gaussian(3000, 4), serve(db=db)
    client = dibit.Client(server.url)
    client.create_array("x", OWNERS)
    for sensor, stop in (("a", 3000), ("b", 2000), ("c", 500)):
        send_part(client, "x", rows, sensor, 0, stop)
    before = client.estimate("x")
    server.kill()
    client = dibit.Client(serve(db=db).url)
    for estimate in (before, client.estimate("x")):
        assert (estimate.n, estimate.waiting_rows, estimate.waiting_for) == (
            500,
            2500,
            {"b": 1000, "c": 2500},
        )
    send_part(client, "x", rows, "b", 2000)
    send_part(client, "x", rows, "c", 500)
    assert_matches_pandas(client.estimate("x"), rows)


def test_late_frames_count_for_their_own_channels_only(client, stream):
    rows = gaussian(3000, 4)
    client.create_array(stream, OWNERS)
    for sensor, stop in (("a", 3000), ("b", 3000), ("c", 1000)):
        send_part(client, stream, rows, sensor, 0, stop)
    client.create_array(stream, OWNERS, wait=0.2)
    eventually(lambda: client.estimate(stream).n == 3000)
    assert "silent in 2,000" in client.estimate(stream).warnings[0]
    send_part(client, stream, rows, "c", 1000)
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.counts[3].tolist()) == (3000, [1000, 1000, 1000, 3000])
    truth = np.cov(rows.T)
    truth[3, :3] = truth[:3, 3] = np.cov(rows[:1000].T)[3, :3]
    assert z_scores(estimate, truth).max() < 3.5
    assert 'Sensor "c" sent 2,000 rows after' in estimate.warnings[0]


def test_waiting_rows_are_bounded(client, stream):
    client.create_array(stream, OWNERS, max_waiting=700)
    send_part(client, stream, gaussian(3000, 4), "a")
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.waiting_rows) == (2300, 700)


def test_a_silent_sensor_cannot_fill_the_backlog(serve):
    client = dibit.Client(serve("--max-backlog-bytes", 20_000).url)
    client.create_array("x", OWNERS)
    send_part(client, "x", gaussian(40_000, 4), "a", frame_rows=2000)
    estimate = client.estimate("x")
    assert estimate.n + estimate.waiting_rows == 40_000
    assert 0 < estimate.waiting_rows <= 12_000


def test_a_restart_that_repeats_row_numbers_is_refused(client, stream):
    rows = gaussian(1000, 4)
    client.create_array(stream, OWNERS)
    send_part(client, stream, rows, "a", 500)
    with pytest.raises(dibit.RefusedError, match=r"already sent rows 500 to 999.*first_row"):
        send_part(client, stream, rows, "a")
    send_part(client, stream, rows, "a", 0, 500)
    assert client.sensors(stream)[0]["rows"] == 1000


def test_times_number_the_rows(client, stream):
    rows, random = gaussian(4000, 4), np.random.default_rng(0)
    client.create_array(stream, OWNERS, sample_rate=100)
    for sensor, kept in (("a", np.r_[0:4000]), ("b", np.r_[250:4000]), ("c", np.r_[0:1000, 1500:4000])):
        times = 1.7e9 + kept / 100 + random.uniform(-0.003, 0.003, len(kept))
        part = rows[kept, COLUMNS[sensor]]
        send(client.url, stream, part, sensor, times, OWNERS[sensor], sample_rate="stream", frame_rows=500)
        rows[np.setdiff1d(np.arange(4000), kept), COLUMNS[sensor]] = np.nan
    assert_matches_pandas(client.estimate(stream), rows)
    assert 1500 <= client.estimate(stream, since=1.7e9 + 19.9).n <= 2010


def test_what_does_not_fit_an_array_is_named(client, stream):
    client.create_array(stream, OWNERS, sample_rate=10)
    assert client.estimate(stream).n == 0
    rows = gaussian(10, 1)
    for settings, cause in [
        ({"name": "d", "channels": ["c3"]}, 'no sensor "d"'),
        ({"name": "c", "channels": ["c2"]}, 'lacks the channels "c3"'),
        ({"name": "c", "channels": ["c3"], "sample_rate": 20, "times": np.arange(10.0)}, "sample rate"),
    ]:
        with pytest.raises(dibit.RefusedError, match=cause):
            send(client.url, stream, rows, **settings)
    with pytest.raises(dibit.RefusedError, match="other sensors or channels"):
        client.create_array(stream, {"a": names(4)}, sample_rate=10)
    with pytest.raises(dibit.RefusedError, match='"x" is repeated'):
        client.create_array(f"{stream}-2", {"a": ["x"], "b": ["x"]})
    with pytest.raises(dibit.RefusedError, match="is an array"):
        client.estimate(stream, sensor="a")
