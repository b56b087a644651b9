"""What real devices publish, as rows."""

import json
import math

import numpy as np
import pytest

import dibit
from dibit._devices.subscription import Reporter
from dibit._send.live.lining_up import Liner
from dibit._send.live.messages import Naming, Unrelated, listed
from dibit_sensor.recordings import ReadOptions

START = 1_700_000_000


def liner_of(topics, messages, **flags):
    """`messages` are (seconds, topic, payload)."""
    options = ReadOptions(**flags)
    naming = Naming(topics, options)
    liner = Liner(naming, options, listed(options.columns), list, Reporter(), print)
    for place, (seconds, topic, payload) in enumerate(messages):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        liner.add(place, naming.message(topic, text.encode(), START + seconds))
    return liner


def tasmota(power, time="2024-03-05T10:00:00", **more):
    energy = {"TotalStartTime": "2023-10-21T22:15:00", "Power": power, "Voltage": 231.5}
    return {"Time": time, "ENERGY": energy | more, "TempUnit": "C"}


def test_a_wildcard_tells_sensors_apart_or_else_channels():
    messages = [(0, "tele/a/SENSOR", tasmota(5)), (1, "tele/b/SENSOR", tasmota(7))]
    liner = liner_of(["tele/{sensor}/SENSOR"], messages)
    rows = liner.take(math.inf).rows
    assert liner.channels == ["ENERGY.Power", "ENERGY.Voltage"]
    assert {name: values.tolist() for name, (values, _) in rows.items()} == {
        "a": [[5, 231.5]],
        "b": [[7, 231.5]],
    }
    assert rows["b"][1].tolist() == [START + 1]

    liner = liner_of(["tele/+/SENSOR"], messages, every="10s")
    assert liner.take(math.inf).rows[None][0].tolist() == [[5, 231.5, 7, 231.5]]
    assert liner.channels[::2] == ["a.ENERGY.Power", "b.ENERGY.Power"]


@pytest.mark.parametrize(
    ("topics", "topic", "payload", "cells"),
    [
        (["home/temp"], "home/temp", b" 21.5\r\n", {"temp": "21.5"}),
        (["home/temp", "home/hum"], "home/hum", b'"40"', {"hum": "40"}),
        (["shellies/{sensor}/#"], "shellies/plug/relay/0/power", b"3.5\0", {"relay.0.power": "3.5"}),
        (["$share/group/imu"], "imu", b"[1, 2]", {"1": "1", "2": "2"}),
        (["+/sensor/+/state"], "attic/sensor/co2/state", b"412", {"attic.co2": "412"}),
        (["a/b", "b/a"], "b/a", b'{"v": [3]}', {"b.a.v.1": "3"}),
    ],
)
def test_names_come_from_the_levels_that_tell_topics_apart(topics, topic, payload, cells):
    assert Naming(topics, ReadOptions()).message(topic, payload, 0).cells == cells


@pytest.mark.parametrize(
    "payload",
    [b"Online", b"nan", b'{"state": "online"}', b'[{"a": 1}]', b"\xff\x00\x01", b"[" * 9000, b"1" * 2**19],
    ids=lambda payload: ascii(payload[:12]),
)
def test_what_has_no_numbers_is_unrelated(payload):
    with pytest.raises(Unrelated):
        Naming(["#"], ReadOptions()).message("a", payload, 0)


@pytest.mark.parametrize(
    ("topics", "words"),
    [
        ([], "--topic"),
        (["a/#/b"], "invalid"),
        (["a/+", "+/b"], "overlap"),
        (["{sensor}/a", "b"], "put it in all"),
    ],
)
def test_topics_that_cannot_work_are_refused(topics, words):
    with pytest.raises(dibit.InputError, match=words):
        Naming(topics, ReadOptions())


def test_bare_numbers_wait_for_the_end_of_their_interval_and_are_averaged(caplog):
    values = [(0, "t", "20"), (1, "h", "40"), (9, "t", "22"), (11, "t", "30"), (21, "h", "50")]
    messages = [(seconds, f"attic/sensor/{name}/state", text) for seconds, name, text in values]
    liner = liner_of(["attic/sensor/+/state"], messages, every="10s")
    lined = liner.take(START + 22)
    np.testing.assert_equal(lined.rows[None], ([[21, 40], [30, np.nan]], [START, START + 10]))
    assert (sorted(lined.places), liner.held) == ([0, 1, 2, 3], 1)
    assert 'no value for "h"' in caplog.text

    liner = liner_of(["attic/sensor/+/state"], messages)
    assert (liner.take(math.inf), liner.held) == (({}, []), 5)
    assert "need --every" in caplog.text


def test_a_bad_value_a_missing_field_and_a_new_one_are_each_reported(caplog):
    payloads = [
        {"temperature": 20.5, "humidity": 40},
        {"temperature": "ERR", "humidity": 41},
        {"temperature": None, "humidity": 42, "pressure": 1003},
        {"temperature": -127, "humidity": "43"},
        {"temperature": 1e200},
        {"brightness": 215, "state": "ON"},
    ]
    messages = [(at, f"zigbee2mqtt/d{at // 4}", payload) for at, payload in enumerate(payloads)]
    liner = liner_of(["zigbee2mqtt/{sensor}"], messages, columns=["temperature,humidity"], missing=["-127"])
    lined = liner.take(math.inf)
    np.testing.assert_equal(lined.rows["d0"][0], [[20.5, 40], [np.nan, 42], [np.nan, 43]])
    assert (list(lined.rows), len(lined.places), liner.skipped) == (["d0"], 6, 3)
    for words in ["--missing ERR", '"pressure"', '"brightness"', 'no value for "temperature"', "1e+200"]:
        assert words in caplog.text


def test_a_devices_own_times_are_used_where_they_can_be(caplog):
    times = ["2024-03-05T10:00:00", "1970-01-01T00:00:09", "soon", "", "2024-03-05T10:00:05"]
    messages = [(at, f"tele/d{at}/SENSOR", tasmota(at, time)) for at, time in enumerate(times)]
    liner = liner_of(["tele/{sensor}/SENSOR"], messages, time_column="Time", timezone="+01:00")
    found = [times[0] for _, times in liner.take(math.inf).rows.values()]
    assert found == [1709629200, START + 1, START + 2, START + 3, 1709629205]
    assert caplog.text.count("gets the time of its arrival") == 3


def test_a_key_may_name_the_sensor():
    event = {"src": "shellyplus1-a8", "params": {"ts": 1631186545.04, "switch:0": {"id": 0, "apower": 8.9}}}
    liner = liner_of(["events/rpc"], [(0, "events/rpc", event)], sensor_column="src", time_column="params.ts")
    np.testing.assert_equal(liner.take(math.inf).rows, {"shellyplus1-a8": ([[8.9]], [1631186545.04])})
    assert liner.channels == ["params.switch:0.apower"]


def test_no_message_is_given_up_while_the_flags_fit_none():
    liner = liner_of(["a"], [(0, "a", {"power": 1})], columns=["pwoer"])
    assert (liner.take(math.inf), liner.held) == (({}, []), 1)


def test_a_marker_is_noted_once_though_it_comes_alone_and_is_averaged(capsys):
    liner = liner_of(["t"], [], columns=["t"], every="1m")
    naming = Naming(["t"], ReadOptions())
    for place, value in enumerate([20.5, 21, -127, 20, -127, 21.5, -127, -127]):
        liner.add(place, naming.message("t", str(value).encode(), START + place))
        liner.take(math.inf)
    assert capsys.readouterr().out.count("pass --missing t=-127.") == 1
