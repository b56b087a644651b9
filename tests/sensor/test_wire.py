"""What a sensor costs on the wire, and when it sends."""

import re
import time
import warnings

import msgpack
import numpy as np
import pytest

import dibit
from dibit_sensor import pace
from dibit_sensor import warnings as sensor_warnings
from dibit_sensor.pace import Pace
from support.proxy import Relay
from support.tools import eventually, gaussian, names, rows_in, run
from support.wire import Tap


@pytest.mark.parametrize("secured", [False, True])
def test_a_request_brings_at_most_260_bytes(serve, url, stream, secured):
    if secured:
        url, stream = serve("--token", "admin").url, "plant"
    token = dibit.Client(url, "admin").create_token("t", "write") if secured else None
    with (
        Relay(url) as relay,
        dibit.Sensor(relay.url, stream, names(3), token=token, max_delay=None) as sensor,
    ):
        for _ in range(5):
            sensor.add_many(gaussian(200, 3))
            sensor.flush()
    assert sensor.wire_bytes == relay.bytes <= sensor.bytes_sent + 5 * 260


def test_the_connection_outlasts_a_long_pause(url, stream, monkeypatch):
    with Relay(url) as relay, dibit.Sensor(relay.url, stream, ["x"], max_delay=None) as sensor:
        for _ in range(2):
            sensor.add([1])
            sensor.flush()
            monkeypatch.setattr(time, "monotonic", lambda before=time.monotonic: before() + 900)
    assert relay.connections == 1


@pytest.mark.parametrize(("channels", "bits"), [(1, None), (9, None), (64, None), (3, 1), (64, 2)])
def test_auto_sends_once_a_frame_has_paid(url, client, stream, monkeypatch, channels, bits):
    monkeypatch.setattr(pace, "DEFAULT_DELAY", 0.05)
    count = Pace("auto", channels, bits, None).paying_rows(0)
    rows, times = gaussian(count, channels), 1.7e9 + np.arange(count) / 10
    with dibit.Sensor(url, stream, names(channels), max_delay="auto", bits=bits) as sensor:
        sensor.add_many(rows[1:], times[1:])
        assert sensor._recorder.pace.wait(count - 1, 899, 0) > 0 >= sensor._recorder.pace.wait(1, 900, 0)
        sensor.add(rows[0], times[-1] + 0.1)
        eventually(lambda: rows_in(client, stream) == count)
    assert 1.02 < 8 * sensor.wire_bytes / rows.size / (bits or 2) < 1.3


@pytest.mark.parametrize(
    ("settings", "interval"),
    [
        ({}, 2),
        ({"max_delay": "auto"}, 900),
        ({"max_delay": None}, None),
        ({"bits": 2}, 900),
        ({"bits": 2, "max_delay": 2.0}, 2),
    ],
)
def test_the_header_says_how_often_to_expect_the_sensor(url, stream, settings, interval):
    with dibit.Sensor(url, stream, ["x"], transport=(tap := Tap()), **settings) as sensor:
        sensor.add([1])
    assert msgpack.unpackb(tap.bodies[0])["header"].get("interval") == interval


def test_simulate_keeps_to_a_budget_and_shows_the_wire(url, stream):
    said = run("simulate", "--url", url, "--stream", stream, "--bits", 1, "--sensors", 1, "--dim", 4).stdout
    body, wire = map(float, re.search(r"at\s+(\S+)\s+bits\s+per\s+value,\s+or\s+(\S+)", said).groups())
    assert 0.97 <= body <= 1.03 and body < wire < 1.1


def test_the_interval_follows_slow_rows_and_forgets_one_pause():
    def intervals(gaps):
        rhythm = Pace(2, 3, None, None)
        return [rhythm.note_frame(now) or rhythm.interval for now in np.cumsum(gaps)]

    assert set(intervals([2.1] * 50)) == {2}
    assert set(intervals([60, 60, 59, 61] * 9)[1:]) == {60}
    assert set(intervals([2, 600, 2, 2, 2] * 9)[1:]) == {600}
    assert intervals([2, 600] + [2] * 1300)[-1] == 2


def test_a_sustained_cost_is_warned_of_once(url, stream, monkeypatch):
    monkeypatch.setattr(sensor_warnings, "_COSTLY_SECONDS", 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with dibit.Sensor(url, stream, names(3), max_delay=0.001) as sensor:
            for count in range(30):
                assert count > 10 or not caught
                sensor.add([1, 2, 3])
                eventually(lambda: not sensor.pending_rows)
        with dibit.Sensor(url, stream, names(3), max_delay=None) as sensor:
            for _ in range(30):
                sensor.add_many(gaussian(500, 3))
                sensor.flush()
    [(message, file)] = [
        (str(each.message), each.filename) for each in caught if each.category is dibit.DibitWarning
    ]
    assert file == __file__
    assert 'on the wire, with HTTP\'s headers and replies. Pass max_delay="auto"' in message
