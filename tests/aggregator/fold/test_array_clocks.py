"""Arrays whose sensors disagree about the time."""

import time

import numpy as np
import pytest

import dibit
from support.tools import eventually, gaussian, send
from support.wire import post, post_all, requests_for

YEAR = 365 * 86400
ROWS = gaussian(9000, 3)


def declare(client, stream, sensors, **options):
    client.create_array(stream, {sensor: [sensor] for sensor in sensors}, **options)


def send_column(url, stream, sensor, times, **settings):
    send(url, stream, ROWS[:, ["abc".index(sensor)]], sensor, times, [sensor], **settings)


@pytest.mark.parametrize("wrong", ["a", "b"])
@pytest.mark.parametrize(
    ("error", "said"), [(None, "years earlier"), (7200, "2 h later"), (-7200, "2 h earlier")]
)
def test_one_wrong_clock_moves_no_row_and_is_named(url, client, stream, wrong, error, said):
    declare(client, stream, "ab")
    times = time.time() - np.arange(9000, 0, -1) / 10
    for sensor in "ab":
        shift = 0 if sensor != wrong else error or -times[0]
        send_column(url, stream, sensor, times + shift, frame_rows=700 + ord(sensor))
    estimate = client.estimate(stream, last="1h")
    assert estimate.counts[0, 1] == estimate.n == 9000
    [warning] = estimate.warnings
    assert warning.startswith(f'Sensor "{wrong}" times 9,000 rows up to') and f"{said[2:]} than" in warning


@pytest.mark.parametrize("jitter", [0, 0.002])
@pytest.mark.parametrize(("rate", "delay", "warns"), [(100, 0, False), (100, 0.05, True), (100.2, 0, True)])
def test_sensors_that_time_a_row_differently_are_named_with_the_remedy(
    url, client, stream, jitter, rate, delay, warns
):
    declare(client, stream, "ab")
    random = np.random.default_rng(0)
    send_column(
        url, stream, "a", 1.7e9 + np.arange(9000) / 100 + random.normal(0, jitter, 9000), frame_rows=1000
    )
    send_column(url, stream, "b", 1.7e9 + delay + np.arange(9000) / rate + random.normal(0, jitter, 9000))
    warnings = client.estimate(stream).warnings
    assert bool(warnings) == warns
    assert all('"a"' in each and '"b"' in each and "resample=True" in each for each in warnings)


def test_a_replay_without_times_raises_no_alarm_and_given_times_rule(url, client, stream):
    declare(client, stream, "abc")
    for sensor, ago in (("a", 0), ("b", 3600)):
        times = np.full(9000, time.time() - ago)
        column = ROWS[:, ["abc".index(sensor)]]
        post_all(url, stream, requests_for(column, 2000, sensor, channels=[sensor], times=times, given=False))
    send_column(url, stream, "c", np.arange(9000) / 10)
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.span, estimate.warnings) == (9000, (0, 899.9), [])


def numbered(url, stream, sensor, *stretches):
    """One run that numbers its rows by time at 100 Hz, with no care for wild stamps, as release 1.0 does."""
    numbers = np.concatenate([np.arange(*stretch) for stretch in stretches])
    bodies = requests_for(
        gaussian(len(numbers), 1),
        500,
        sensor,
        channels=[sensor],
        times=numbers / 100,
        sample_rate=100,
        seed=int(numbers[-1]),
    )
    return [post(url, stream, body).status_code for body in bodies]


def test_a_row_stamped_a_year_ahead_locks_nothing_out(url, client, stream):
    declare(client, stream, "ab", sample_rate=100)
    now = int(time.time() - 600) * 100
    wild = now + 100 * YEAR
    assert set(numbered(url, stream, "a", (now, now + 1000), (wild, wild + 1))) == {200}
    assert set(numbered(url, stream, "b", (now, now + 3000))) == {200}
    assert client.estimate(stream).waiting_for["a"] >= 2000
    assert set(numbered(url, stream, "a", (now + 1001, now + 3000))) == {200}
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.counts[0, 1], estimate.waiting_rows) == (3000, 2999, 1)
    assert set(numbered(url, stream, "a", (now + 2500, now + 2600))) == {409}


@pytest.mark.slow
def test_a_wild_row_that_has_waited_enough_takes_no_others_along(url, client, stream):
    declare(client, stream, "ab", sample_rate=100, wait=3)
    now = int(time.time() - 600) * 100
    numbered(url, stream, "a", (now, now + 500), (now + 100 * YEAR, now + 100 * YEAR + 1))
    numbered(url, stream, "b", (now, now + 500))
    time.sleep(2.5)
    numbered(url, stream, "b", (now + 500, now + 1000))
    estimate = eventually(lambda: (found := client.estimate(stream)).n > 500 and found)
    assert (estimate.n, estimate.waiting_rows) == (501, 500)


def test_every_boot_at_1970_is_followed_by_rows_that_pair(url, client, stream):
    declare(client, stream, "ab", sample_rate=100)
    now = int(time.time() - 600) * 100
    for start in (now, now + 1000, now + 2000):
        assert set(numbered(url, stream, "a", (100, 600), (start, start + 1000))) == {200}
    numbered(url, stream, "b", (now, now + 3000))
    estimate = client.estimate(stream)
    assert estimate.counts.tolist() == [[4500, 3000], [3000, 3000]]
    assert any("dated 1970" in warning for warning in estimate.warnings)
    assert client.estimate(stream, last="1h").warnings == []


def test_rows_wait_for_a_sensor_that_has_announced_long_pauses(url, client, stream):
    declare(client, stream, "ab", wait=0)
    post_all(url, stream, requests_for(ROWS[:100, :1], 100, "a", channels=["a"], interval=900.0))
    post_all(url, stream, requests_for(ROWS[:500, :1], 500, "b", channels=["b"]))
    assert client.estimate(stream).waiting_for == {"a": 400}
    assert [each["interval"] for each in dibit.Client(url).sensors(stream)] == [900, None]
