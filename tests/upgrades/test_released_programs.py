"""Programs, sensors and aggregators of each release, together with today's."""

import json
import sys
import time

import numpy as np
import pytest

import dibit
from support.installing import call
from support.release import only
from support.tools import gaussian, run, send
from support.wire import get

# Every scheme and kind of stream, with gaps, a spike and a window. It runs under either version.
PROGRAM = """
import json, sys, dibit, numpy as np
url, prefix, token = sys.argv[1], sys.argv[2], (sys.argv[3:] or [None])[0]
client, settings = dibit.Client(url, token), {"token": token, "frame_rows": 500, "seed": 1}
rows = np.random.default_rng(0).standard_normal((4000, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]]
rows[100:150, 1], rows[700, 2] = np.nan, 8
times = 1.7e9 + 60 * np.arange(4000)
for scheme in ("adaptive", "online"):
    with dibit.Sensor(url, prefix + scheme, list("xyz"), "s", scheme=scheme, **settings) as sensor:
        sensor.add_many(rows, times)
client.create_array(prefix + "array", {"a": ["x"], "b": ["y", "z"]})
for name, channels, part in (("a", ["x"], rows[:, :1]), ("b", ["y", "z"], rows[:, 1:])):
    with dibit.Sensor(url, prefix + "array", channels, name, **settings) as sensor:
        sensor.add_many(part, times)
for kind in ("adaptive", "online", "array"):
    estimate = client.estimate(prefix + kind)
    assert estimate.counts.tolist() == [[4000, 3950, 4000], [3950] * 3, [4000, 3950, 4000]]
    assert abs(estimate.covariance[0, 1] - 0.5) < 5 * estimate.standard_error[0, 1] < 0.6
    assert 1000 <= client.estimate(prefix + kind, since=times[2000]).n <= 2000
    assert client.history(prefix + kind, points=4)
    assert {each["rows"] for each in client.sensors(prefix + kind)} == {4000}
client.delete_stream(prefix + "online")
print(json.dumps(sorted(each["stream"] for each in client.streams() if each["stream"].startswith(prefix))))
if token:
    dibit.Client(url, client.create_token("reader", "read")).estimate(prefix + "array")
    assert [each["name"] for each in client.tokens()] == ["reader"]
    client.revoke_token("reader")
"""


def test_its_sensor_and_client_work_against_todays_aggregator(released, serve):
    url = serve("--token", "t").url
    assert json.loads(released.run(PROGRAM, url, "old-", "t")) == ["old-adaptive", "old-array"]


def test_todays_sensor_and_client_work_against_its_aggregator(released_url, stream, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["", released_url, stream])
    exec(PROGRAM, {})
    assert json.loads(capsys.readouterr().out) == [f"{stream}adaptive", f"{stream}array"]


def send_on_a_budget(url, stream):
    with dibit.Sensor(url, stream, ["x", "y"], bits=2) as sensor:
        sensor.add_many(gaussian(2000, 2))


@only("1.0")
@pytest.mark.parametrize(
    "ask",
    [
        lambda client, stream: client.series(stream, every="1h"),
        lambda client, stream: client.create_stream(stream, ["x"]),
        lambda client, stream: client.create_array(stream, {"a": ["x"], "b": ["y"]}, resolution="1h"),
        lambda client, stream: client.spectrum(stream),
        lambda client, stream: client.changes(stream, reference=(0, 3600), every="1m"),
        lambda client, stream: client.add_device(stream, "node", ["x"], sample_rate=1),
        lambda client, stream: send_on_a_budget(client.url, stream),
    ],
    ids=["series", "create_stream", "resolution", "spectrum", "changes", "device", "bits"],
)
def test_a_new_feature_asked_of_its_aggregator_says_to_upgrade(released_url, stream, ask):
    client = dibit.Client(released_url)
    with pytest.raises(dibit.RefusedError, match=r"too old.*Upgrade it"):
        ask(client, stream)
    assert stream not in [each["stream"] for each in client.streams()]


def test_declaring_an_array_again_keeps_its_wait_on_its_aggregator(released_url, stream):
    client = dibit.Client(released_url)
    for options, wait in [({}, 300), ({"wait": "2h"}, 7200), ({}, 7200)]:
        client.create_array(stream, {"a": ["x"], "b": ["y"]}, **options)
        assert [each["wait"] for each in client.streams() if each["stream"] == stream] == [wait]


@only("1.0")
def test_a_call_of_the_release_to_a_command_does_the_same_today(released, url, client, stream, tmp_path):
    assert_commands_work(released, url, client, stream, tmp_path, array='"7m", None', spool="")


@only("1.1")
def test_a_call_of_the_later_release_to_a_command_does_too(released, url, client, stream, tmp_path):
    assert_commands_work(
        released, url, client, stream, tmp_path, array='"1h", "7m", None', spool="None, None,"
    )


COMMANDS = """
import contextlib, pathlib, sys, dibit, httpx
from dibit.cli import manage, options
url, stream, spool = sys.argv[1], sys.argv[2], pathlib.Path(sys.argv[3])
manage.create_array(stream, ["a=x"], options.SchemeName.adaptive, None, {array}, url, None)
away = {{"transport": httpx.MockTransport(lambda _: httpx.Response(503)), "close_timeout": 0.01}}
with contextlib.suppress(dibit.UndeliveredError):
    with dibit.Sensor(url, stream, ["x"], "a", spool=spool, **away) as sensor:
        sensor.add_many([[1], [2], [3]])
manage.send(spool, {spool} url, None, None, 20)
"""


def assert_commands_work(released, url, client, stream, folder, **calls):
    program = COMMANDS.format(**calls)
    released.run(program, url, f"{stream}-then", folder / "then")
    call(sys.executable, "-c", program, url, f"{stream}-now", folder / "now")
    then, now = (get(f"{url}/v1/streams/{stream}-{when}").json() for when in ("then", "now"))
    assert (now["wait"], now["resolution"]) == (420, then["resolution"])
    assert client.estimate(f"{stream}-now").n == 3


def test_todays_spellings_work_against_its_aggregator_or_say_to_upgrade(released, released_url, stream):
    client, now = dibit.Client(released_url), time.time()
    send(released_url, stream, gaussian(100, 2), times=now - 200 + np.arange(100))
    assert client.estimate(stream, last="15min").n == 100
    if released.version != "1.0":
        assert client.series(stream, "1 hour", timezone="UTC+1").timezone == "+01:00"
    with pytest.raises(dibit.RefusedError, match=r"too old for relative times such as -1h\. Upgrade it"):
        client.estimate(stream, since="-1h")
    with pytest.raises(dibit.RefusedError, match="'soon' is not a time"):
        client.estimate(stream, since="soon")


@only("1.1")
def test_a_file_does_not_declare_an_array_again_where_that_resets_it(released_url, stream, tmp_path):
    dibit.Client(released_url).create_array(stream, {"a": ["x"]}, wait="7m")
    (tmp_path / "a.csv").write_text("x\n1\n2\n3\n")
    flags = ["--url", released_url, "--stream", stream, "--segment", 64]
    assert "create-array" in run("send", tmp_path / "a.csv", *flags, status=1).stderr
    assert get(f"{released_url}/v1/streams/{stream}").json()["wait"] == 420


# All that 1.1 added. It runs under either version.
LATER_PROGRAM = """
import sys, dibit, numpy as np
client, stream = dibit.Client(sys.argv[1]), sys.argv[2]
times = np.arange(12_000) / 10
rows = np.random.default_rng(0).standard_normal((12_000, 2)) + np.sin(4 * np.pi * times)[:, None]
rows[-600:, 0] += 5
client.create_stream(stream, ["x", "y"], sample_rate=10, segment=64, resolution="1m")
with dibit.Sensor(client.url, stream, ["x", "y"], bits=2.5, seed=1) as sensor:
    sensor.add_many(rows, times)
assert np.abs(client.estimate(stream).covariance - np.cov(rows.T)).max() < 0.05
assert client.series(stream, "5m").n.tolist() == [3000] * 4
assert abs(client.spectrum(stream).peaks(1)[0].frequency - 2) < 0.05
assert np.abs(client.track(stream, 2, "5m").frequency - 2).max() < 0.05
assert client.changes(stream, (0, 900), "1m")[-1].causes[0].startswith("x: mean rose")
assert client.watch(stream, (0, 900), "1m", silence=0)["every"] == 60
assert client.scores(stream)[0].start == 900
device = client.add_device(stream + "-radio", stream, ["x"], sample_rate=5)
packet = dibit.PacketEncoder(device, boot=0).encode([[row % 7] for row in range(50)])
assert [client.send_packet(stream, packet) for _ in range(2)] == [50, 0]
print(client.estimate(stream + "-radio").n)
"""


@only("1.1")
def test_what_the_later_release_added_works_both_ways(released, released_url, url, stream):
    assert released.run(LATER_PROGRAM, url, stream) == "50\n"
    assert call(sys.executable, "-c", LATER_PROGRAM, released_url, stream) == "50\n"
