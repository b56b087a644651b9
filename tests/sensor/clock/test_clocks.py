"""Sensors that number their rows by time, with clocks that go wrong or are their own."""

import warnings

import numpy as np
import pytest

import dibit
from dibit_sensor.clock.numbering import UsedRows
from support.tools import gaussian, send
from support.wire import get

START, YEAR = 1.7e9, 365 * 86400


def tones(times):
    frequencies = np.array([1.3, 7.1, 16.9, 25.0])
    return np.sin(2 * np.pi * frequencies * times[:, None] + frequencies).sum(axis=1, keepdims=True)


def feed(url, stream, rows, times, singly, run=None, **settings):
    """Sends as sensor "a", and returns it with its warnings."""
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        dibit.Sensor(url, stream, ["a"], "a", sample_rate=100, seed=1, **settings) as sensor,
    ):
        if run:
            sensor.resume(run)
        if singly:
            for row, moment in zip(rows, times, strict=True):
                sensor.add(row, moment)
        else:
            sensor.add_many(rows, times)
    return sensor, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(3))
def test_one_signal_on_sensors_at_about_100_hz(url, client, stream, seed):
    random = np.random.default_rng(seed)
    client.create_array(stream, {name: [name] for name in "abc"}, sample_rate=100)
    for name, rate in zip("abc", (101.3, 98.9, 50), strict=True):
        true = random.random() + np.arange(int(120 * rate)) / rate
        stamps = START + true + random.normal(0, 0.002, len(true))
        sensor = send(url, stream, tones(true), name, stamps, [name], sample_rate="stream", resample=True)
    estimate = client.estimate(stream)
    assert estimate.correlation[0, 1] > 0.99
    assert np.diag(estimate.covariance)[:2] == pytest.approx([2, 2], rel=0.03)
    assert estimate.counts.min() > 11_800
    assert 8 * sensor.bytes_sent / estimate.counts[2, 2] < 2.5
    assert not [warning for warning in estimate.warnings if "resample" in warning]


# The rows whose stamps are off and by how much, the warning, and the rows that then can't be paired.
FAULTS = {
    "a year ahead": (np.s_[700], YEAR, "lies far", 1),
    "five seconds ahead": (np.s_[700], 5, "lies far", 1),
    "1970": (np.s_[700], -START, "lies far", 1),
    "before 1970": (np.s_[700], -START - 9, "lies far", 1),
    "the first, ahead": (np.s_[0], YEAR, "lies far", 1),
    "the first, 1970": (np.s_[0], -START, "lies far", 1),
    "the last, ahead": (np.s_[-1], YEAR, "lies far", 1),
    "a boot at 1970": (np.s_[:300], -START, "", 300),
    "a boot two hours ahead": (np.s_[:300], 7200, "stepped back", 300),
    "a boot a second ahead": (np.s_[:300], 1, "left out until", 100),
    "a while a year ahead": (np.s_[700:900], YEAR, "stepped back", 200),
    "a while ten seconds ahead": (np.s_[300:500], 10, "left out until", 200),
}


@pytest.mark.parametrize("resample", [False, True], ids=["numbered", "resampled"])
@pytest.mark.parametrize("singly", [False, True], ids=["at once", "singly"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_clock_locks_nothing_out(url, client, stream, fault, singly, resample):
    where, error, warning, unpaired = FAULTS[fault]
    rows, true = gaussian(2000, 1), START + np.arange(2000) / 100
    stamps = true.copy()
    stamps[where] += error
    client.create_array(stream, {"a": ["a"], "b": ["b"]}, sample_rate=100)
    sensor, said = feed(url, stream, rows, stamps, singly, resample=resample, max_delay=None)
    send(url, stream, rows, "b", true, ["b"], sample_rate=100)
    assert warning in said if warning else not said
    # A fitted clock can time a row in spite of its stamp.
    unpaired -= resample and where == 700
    assert client.estimate(stream).counts[0, 1] == 2000 - unpaired
    assert client.sensors(stream)[0]["rows"] == 2000 - sensor.mistimed_rows
    assert warning != "lies far" or sensor.mistimed_rows == unpaired


def test_a_wild_stamp_is_not_sent_by_a_flush(url, client, stream):
    with (
        pytest.warns(dibit.DibitWarning, match="lies far"),
        dibit.Sensor(url, stream, ["a"], sample_rate=1) as sensor,
    ):
        for offset, sent in [(0, 1), (100, 2), (YEAR, 2), (102, 3)]:
            sensor.add([1], START + offset)
            sensor.flush()
            assert client.estimate(stream).n == sent


def test_jittered_and_repeated_times_are_refused_and_point_to_resample(url, client, stream):
    times = START + np.arange(500) / 100
    with dibit.Sensor(url, stream, ["a"], sample_rate=100) as sensor:
        sensor.add_many(gaussian(500, 1), times)
        for bad in (
            times,
            times[-1:],
            times[-3:-2],
            times[[0, 1, 3, 2]] + 9,
            START + 9 + np.arange(500) / 101.3,
        ):
            with pytest.raises(dibit.InputError, match="resample=True"):
                sensor.add_many(gaussian(len(bad), 1), bad)
        sensor.add([1], times[-1] + 0.01)
    assert client.estimate(stream).n == 501


@pytest.mark.parametrize("resample", [False, True])
def test_a_source_with_a_step_back_is_resumed_without_repeats(url, client, stream, resample):
    rows, stamps, run = gaussian(1500, 1), START + np.arange(1500) / 100, bytes(range(16))
    stamps[:500] += 7200
    for stop in (300, 900, 1500, 1500):
        feed(url, stream, rows[:stop], stamps[:stop], False, run, resample=resample)
        assert client.estimate(stream).n == stop
    with dibit.Sensor(url, stream, ["a"], sample_rate=100) as sensor:
        assert sensor.resume(run) == 1500


def test_runs_of_one_seed_and_one_first_row_have_their_own_dithers(url, stream):
    stamps = START + np.arange(200) / 100 + 7200 * (np.arange(200) < 100)
    sensor, _ = feed(url, stream, np.ones((200, 1)), stamps, False)
    path = f"{url}/v1/streams/{stream}/runs"
    assert len({get(f"{path}/{run.hex()}").json()["key"] for run in sensor._recorder.runs}) == 2


def test_used_rows_forget_only_the_shortest_gaps():
    used = UsedRows()
    for index in range(100):
        used.take(index * index, index * index + 1)
    assert used.free(0, 68**2 + 5) == [(67**2 + 1, 68**2), (68**2 + 1, 68**2 + 5)]
