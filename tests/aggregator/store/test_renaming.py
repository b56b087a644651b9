"""A renamed channel keeps its column, whichever of its names a sensor, a device or a script uses."""

from itertools import permutations
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dibit
from dibit_aggregator.answers.changes.results import Kind
from dibit_aggregator.answers.changes.rewording import Rewording
from support.machines import REFERENCE, T0, faulty, replay
from support.tools import gaussian, names, run, send
from support.wire import Tap, post, post_all, requests_for, unplugged


def rows_for(*levels, count=200):
    """Each column lies about its level, so a mean shows any value that went to another channel."""
    return gaussian(count, len(levels)) + levels


def assert_holds(client, stream, levels, count):
    estimate = client.estimate(stream)
    assert estimate.channels == list(levels)
    assert (estimate.counts == count).all()
    assert_allclose(estimate.mean, list(levels.values()), atol=0.4)
    assert_allclose(np.diag(estimate.covariance), 1, atol=0.4)


def described(client, stream):
    return next(each for each in client.streams() if each["stream"] == stream)


def test_the_history_and_the_spectra_stay_as_they_were(either_url, stream):
    client = dibit.Client(either_url)
    client.create_stream(stream, ["a", "b"], segment=16)
    send(either_url, stream, gaussian(300, 2), times=T0 + np.arange(300), channels=["a", "b"])

    def answers():
        return client.estimate(stream), client.series(stream, "1m"), client.spectrum(stream)

    before = answers()
    client.rename_channel(stream, "a", "z/1")
    after = answers()
    assert [each.channels for each in after] == [["z/1", "b"]] * 3
    assert_array_equal(after[0].covariance, before[0].covariance)
    assert_array_equal(after[1].covariance, before[1].covariance)
    assert_array_equal(after[2].density, before[2].density)
    send(either_url, stream, gaussian(300, 2) * [1, 10], channels=["b", "a"], name="t")
    power = client.spectrum(stream, sensor="t").density.real.sum(axis=0)
    assert power[0, 0] / power[1, 1] == pytest.approx(100, rel=0.4)


def test_sensors_carry_on_with_any_name_that_a_channel_has_had(either_url, stream, tmp_path):
    client = dibit.Client(either_url)
    running = dibit.Sensor(either_url, stream, ["a", "x"], "running", seed=1)
    running.add_many(rows_for(100, 0))
    running.flush()
    stranded = dibit.Sensor(either_url, stream, ["x", "a"], spool=tmp_path, transport=Tap(unplugged))
    stranded.add_many(rows_for(0, 100))
    with pytest.raises(dibit.UndeliveredError):
        stranded.close(timeout=0.01)

    client.rename_channel(stream, "a", "b")
    send(either_url, stream, rows_for(100, 0), "knows b", channels=["b", "x"])
    client.rename_channel(stream, "b", "c")
    client.rename_channel(stream, "x", "y")
    running.add_many(rows_for(100, 0))
    running.close()
    with dibit.Sensor(either_url, stream, ["y", "b"], spool=tmp_path, seed=2) as restarted:
        restarted.add_many(rows_for(0, 100))
    assert_holds(client, stream, {"c": 100, "y": 0}, 1000)
    assert described(client, stream)["former_names"] == {"a": "c", "b": "c", "x": "y"}

    client.rename_channel(stream, "c", "a")
    send(either_url, stream, rows_for(0, 100), channels=["x", "c"])
    assert_holds(client, stream, {"a": 100, "y": 0}, 1200)
    assert described(client, stream)["former_names"] == {"b": "a", "c": "a", "x": "y"}


def test_a_name_never_passes_to_another_channel(url, client, stream):
    send(url, stream, rows_for(100, 0), channels=["a", "b"])
    for _ in range(2):
        client.rename_channel(stream, "a", "spare")
    client.rename_channel(stream, "b", "b")
    for old, new, words in [
        ("b", "a", 'former name of the channel "spare".*409'),
        ("b", "spare", 'has a channel "spare".*409'),
        ("a", "c", 'renamed to "spare".*409'),
        ("a", "a", 'renamed to "spare".*409'),
        ("q", "q", 'no channel "q"; it has "spare", "b".*404'),
        ("b", "", "422"),
        ("b", "n" * 200, "max-name-length"),
    ]:
        with pytest.raises(dibit.RefusedError, match=words):
            client.rename_channel(stream, old, new)

    for both in (["a", "spare"], ["spare", "b", "a"]):
        [body] = requests_for(gaussian(9, len(both)), 9, channels=both)
        assert "two names of one channel" in post(url, stream, body).json()["detail"]
        with pytest.raises(dibit.RefusedError, match="two names of one channel"):
            client.create_stream(stream, both)
        with pytest.raises(dibit.RefusedError, match="two names of one channel"):
            client.add_device(stream, stream, both, sample_rate=1)
    assert_holds(client, stream, {"spare": 100, "b": 0}, 200)


def test_a_script_may_repeat_or_extend_its_declaration_with_the_old_names(url, client, stream):
    client.create_stream(stream, ["a"])
    client.create_stream(stream, ["a", "b"])
    client.rename_channel(stream, "a", "z")
    for channels in (["a"], ["a", "b"], ["b", "z"]):
        client.create_stream(stream, channels)
    client.create_stream(stream, ["a", "b", "c"])
    send(url, stream, rows_for(100), channels=["a"])
    estimate = client.estimate(stream)
    assert (estimate.channels, np.diag(estimate.counts).tolist()) == (["z", "b", "c"], [200, 0, 0])


def test_an_arrays_waiting_rows_meet_their_partners_under_the_new_name(either_url, stream, tmp_path):
    client, owners = dibit.Client(either_url), {"north": ["n"], "south": ["s"]}
    rows = rows_for(100, 0, count=1000)
    client.create_array(stream, owners)
    post_all(either_url, stream, requests_for(rows[:, :1], 500, "north", channels=["n"]))
    client.rename_channel(stream, "n", "up")
    client.rename_channel(stream, "s", "down")
    client.create_array(stream, owners)
    with pytest.raises(dibit.RefusedError, match="change hands"):
        client.create_array(stream, {"north": ["s"], "south": ["n"]})

    np.savetxt(tmp_path / "south.csv", rows[:, 1], header="s", comments="")
    run("send", tmp_path / "south.csv", "--stream", stream, "--url", either_url, "--resolution", "1h")
    assert_holds(client, stream, {"up": 100, "down": 0}, 1000)
    assert client.estimate(stream).covariance[0, 1] == pytest.approx(0.36, abs=0.12)
    assert [each["channels"] for each in client.sensors(stream)] == [["up"], ["down"]]
    assert described(client, stream)["resolution"] == 3600


def test_a_complex_channel_is_renamed_with_both_its_parts(url, client, stream):
    rows = rows_for(100, 200, 0, 50).view(complex)
    client.create_stream(stream, ["a", "b"], complex=True)
    with pytest.raises(dibit.RefusedError, match='it has "a", "b"'):
        client.rename_channel(stream, "a.re", "z.re")
    for old, new in ("a", "y"), ("y", "z"), ("y", "z"):
        client.rename_channel(stream, old, new)
    with pytest.raises(dibit.RefusedError, match='former name of the channel "z"'):
        client.rename_channel(stream, "b", "a")
    client.create_stream(stream, ["a", "b"], complex=True)
    send(url, stream, rows[:, ::-1], channels=["b", "y"], complex=True)
    estimate = client.estimate(stream)
    assert estimate.channels == ["z", "b"]
    assert_allclose(estimate.mean, [100 + 200j, 50j], atol=0.4)


def test_a_device_keeps_its_firmware_and_its_packets_count_once(either_url, stream):
    client = dibit.Client(either_url)

    def register(*channels):
        return client.add_device(stream, stream, channels, sample_rate=10, units=0.01)

    device = register("a", "b")
    encoder = dibit.PacketEncoder(device, 250, boot=0)
    first, second = (encoder.encode(np.rint(100 * rows_for(100, 0))) for _ in range(2))
    client.send_packet(stream, first)
    client.rename_channel(stream, "a", "z")
    assert register("a", "b").c_header() == register("z", "b").c_header() == device.c_header()
    with pytest.raises(dibit.RefusedError, match="differs"):
        register("b", "z")
    client.remove_device(stream)
    client.add_device(stream, stream, ["a", "b"], sample_rate=10, units=0.01, key=device.key)
    assert [client.send_packet(stream, each) for each in (first, second)] == [0, 200]
    assert_holds(client, stream, {"z": 100, "b": 0}, 400)
    assert client.devices(stream)[0]["channels"] == ["z", "b"]


def test_a_watch_goes_on_and_its_causes_take_the_new_name(either_url, stream):
    """The channels' names are words of a cause too."""
    client, rows = dibit.Client(either_url), faulty(1020, (660, 750), (840, 1020))
    channels = ["from", "mean", "rose"]
    replay(either_url, stream, rows, 0, 930, channels=channels)
    client.watch(stream, REFERENCE, "30s", silence=0)
    scores, alerts = client.scores(stream), client.alerts(stream)
    assert [each["state"] for each in alerts] == ["resolved", "firing"]

    def renamed(causes):
        return ["flow" + each.removeprefix("mean") if each.startswith("mean:") else each for each in causes]

    client.rename_channel(stream, "mean", "flow")
    assert client.alerts(stream) == [each | {"causes": renamed(each["causes"])} for each in alerts]
    assert client.watches(stream)[0]["causes"][0].startswith("flow: mean rose from")
    after = client.scores(stream)
    assert [(each.score, each.causes) for each in after] == [
        (each.score, renamed(each.causes)) for each in scores
    ]
    replay(either_url, stream, rows, 930, channels=channels)
    alarms = [each for each in client.scores(stream) if each.alarm]
    assert [each.findings[0].channels for each in alarms] == [["flow"]] * 9
    assert [each["id"] for each in client.alerts(stream)] == [each["id"] for each in alerts]


@pytest.mark.parametrize("kind", get_args(Kind))
def test_a_cause_is_reworded_as_its_finding_would_word_it(kind):
    """An alert keeps only the words, and the score that they came from may be gone."""
    channels = ["1", "2", "mean", "a", "a and 3", "a: b", "{x}.(\\"]
    for old in channels:
        rewording = Rewording(channels, {old: r"new\1"})
        for pair in permutations(channels, 2):
            before, after = (dibit.Finding(kind, each, 1, 2, 3) for each in (pair, rewording.channels(pair)))
            assert rewording.causes([before.words]) == [after.words]


def test_a_warning_keeps_the_name_of_a_sensor_that_is_a_channels_too():
    warnings = Rewording(["a", "b"], {"a": "z"}).warnings(['Sensor "a" has a few values of "b", "a".'])
    assert warnings == ['Sensor "a" has a few values of "b", "z".']


def test_a_watch_of_chosen_channels_may_be_repeated_with_either_name(url, client, stream):
    replay(url, stream, faulty(900, (660, 750)))
    before = client.watch(stream, REFERENCE, "30s", channels=["c1", "c2"], silence=0)
    client.rename_channel(stream, "c1", "flow")
    for name in "c1", "flow":
        again = client.watch(stream, REFERENCE, "30s", channels=[name, "c2"], silence=0)
        assert (again["channels"], again["created"]) == (["c2", "flow"], before["created"])
        changes = client.changes(stream, REFERENCE, "30s", channels=[name])
        assert (changes.channels, changes[2].findings[0].channels) == (["flow"], ["flow"])


def test_a_watchs_warnings_take_the_new_name(url, client, stream):
    rows = faulty(600)
    rows[:, 2] = np.nan
    replay(url, stream, rows)
    client.watch(stream, REFERENCE, "30s", silence=0)
    client.rename_channel(stream, "c2", "spare")
    warnings = " ".join(client.scores(stream).warnings)
    assert 'too few values of "spare"' in warnings and "c2" not in warnings


@pytest.mark.slow
def test_a_replica_that_knew_the_old_name_takes_both(serve, db):
    first, second = (serve(db=db).url for _ in range(2))
    early, late = requests_for(rows_for(100, 0), 100)
    post_all(second, "x", [early])
    assert dibit.Client(second).estimate("x").channels == names(2)
    dibit.Client(first).rename_channel("x", "c0", "z")
    post_all(second, "x", [late])
    send(second, "x", rows_for(0, 100), channels=["c1", "z"])
    assert_holds(dibit.Client(second), "x", {"z": 100, "c1": 0}, 400)


def test_a_run_is_carried_on_under_the_new_name(url, client, stream):
    rows = rows_for(100, 0, count=400)
    for channels, stop in (["a", "b"], 200), (["z", "b"], 400):
        with dibit.Sensor(url, stream, channels, "s", seed=1) as sensor:
            sensor.resume(bytes(16))
            sensor.add_many(rows[:stop])
        client.rename_channel(stream, "a", "z")
    assert_holds(client, stream, {"z": 100, "b": 0}, 400)


def test_a_released_sensor_and_its_declaration_carry_on(released, url, client, stream):
    program = """
import dibit, httpx, numpy, sys
url, stream = sys.argv[1:]
rows = numpy.random.default_rng(0).standard_normal((200, 2)) + [100, 0]
dibit.Client(url).create_array(stream, {"s": ["a", "b"]})
with dibit.Sensor(url, stream, ["a", "b"], "s", seed=1) as sensor:
    sensor.add_many(rows)
    sensor.flush()
    httpx.post(f"{url}/v1/streams/{stream}/rename-channel", json={"old": "a", "new": "z"}).raise_for_status()
    sensor.add_many(rows)
dibit.Client(url).create_array(stream, {"s": ["a", "b"]})
with dibit.Sensor(url, stream, ["b", "a"], "s", seed=2, first_row=400) as sensor:
    sensor.add_many(rows[:, ::-1])
"""
    released.run(program, url, stream)
    assert_holds(client, stream, {"z": 100, "b": 0}, 600)
