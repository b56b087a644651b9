"""A retired sensor keeps its rows, nothing waits for it, and new rows bring it back."""

import numpy as np
import pytest
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from support.machines import REFERENCE, T0, steady
from support.tools import eventually, gaussian, send
from support.wire import post_all, requests_for


def retired(client, stream):
    return [each["sensor"] for each in client.sensors(stream) if each["retired"]]


def test_an_array_stops_waiting_for_it_until_it_sends_new_rows(either_url, stream):
    client, rows = dibit.Client(either_url), gaussian(400, 2)
    client.create_array(stream, {"north": ["n"], "south": ["s"]}, wait="1h")
    north = requests_for(rows[:, :1], 100, "north", channels=["n"])
    south = requests_for(rows[:, 1:], 100, "south", channels=["s"], seed=2)

    def standing():
        estimate = client.estimate(stream)
        return estimate.counts.tolist(), estimate.waiting_for, retired(client, stream)

    post_all(either_url, stream, [*north[:2], south[0]])
    assert standing() == ([[100, 100], [100, 100]], {"south": 100}, [])
    client.retire(stream, "south")
    assert standing() == ([[200, 100], [100, 100]], {}, ["south"])
    post_all(either_url, stream, [south[0], north[2]])
    client.create_array(stream, {"north": ["n"], "south": ["s"]})
    assert standing() == ([[300, 100], [100, 100]], {}, ["south"])

    post_all(either_url, stream, [south[3]])
    assert standing() == ([[300, 100], [100, 100]], {"north": 100}, [])
    client.retire(stream, "north")
    client.retire(stream, "south")
    assert standing() == ([[300, 100], [100, 200]], {}, ["north", "south"])


def test_a_sensor_that_never_sent_is_retired_and_may_still_come(either_url, stream):
    client, rows = dibit.Client(either_url), gaussian(200, 2)
    client.create_array(stream, {"north": ["n"], "south": ["s"]}, wait="1h")
    client.retire(stream, "south")
    [listed] = [each for each in client.streams() if each["stream"] == stream]
    assert (listed["sensors"], listed["last_contact"]) == (2, None)
    before = client.sensors(stream)
    client.retire(stream, "south")
    assert client.sensors(stream) == before

    send(either_url, stream, rows[:100, :1], "north", channels=["n"])
    assert client.estimate(stream).counts.tolist() == [[100, 0], [0, 0]]
    send(either_url, stream, rows[100:, 1:], "south", channels=["s"], first_row=100)
    assert client.estimate(stream).waiting_for == {"north": 100}
    assert [(each["runs"], each["retired"]) for each in client.sensors(stream)] == [(1, None)] * 2
    with pytest.raises(dibit.RefusedError, match='no sensor "east"; it has "north", "south"'):
        client.retire(stream, "east")


def test_a_devices_lost_packets_are_not_awaited_and_a_repeat_is_no_sign_of_life(either_url, stream):
    client, name = dibit.Client(either_url), f"{stream}-device"
    client.create_array(stream, {name: ["d"], "s": ["c0"]}, wait="1h")
    encoder = dibit.PacketEncoder(client.add_device(stream, name, ["d"], sample_rate=1), 60, first_row=0)
    packets = [encoder.encode(np.rint(100 * gaussian(50, 1, seed))) for seed in range(4)]
    for packet in packets[0], packets[2]:
        client.send_packet(name, packet)
    send(either_url, stream, gaussian(150, 1))
    assert client.estimate(stream).waiting_for == {name: 50}

    client.retire(stream, name)
    client.send_packet(name, packets[2])
    estimate = client.estimate(stream)
    assert (estimate.counts.tolist(), estimate.waiting_rows) == ([[100, 100], [100, 150]], 0)
    assert client.devices(stream)[0]["retired"]
    client.send_packet(name, packets[3])
    assert client.devices(stream)[0]["retired"] is None


def test_a_pool_keeps_its_rows_and_its_silent_device_can_be_retired(url, client, stream):
    send(url, stream, gaussian(100, 1), "pump")
    client.add_device(stream, stream, ["c0"], sample_rate=1)
    for sensor in "pump", stream:
        client.retire(stream, sensor)
    assert retired(client, stream) == ["pump", stream]
    assert client.estimate(stream).n == client.estimate(stream, sensor="pump").n == 100
    assert client.estimate(stream, sensor=stream).n == 0


def test_its_silence_alert_ends_and_another_is_raised_only_once_it_has_been_back(either_url, stream):
    client = dibit.Client(either_url)
    client.create_array(stream, {"gone": ["c0", "c1"], "unborn": ["u"]}, wait=0)
    *earlier, later = requests_for(steady(900, 2), 300, "gone", times=T0 + np.arange(900))
    post_all(either_url, stream, earlier)
    client.watch(stream, REFERENCE, "30s", silence=0.05)

    def silent():
        return sorted(each["sensor"] for each in client.alerts(stream, firing=True))

    eventually(lambda: silent() == ["gone", "unborn"])
    for sensor in "gone", "unborn":
        client.retire(stream, sensor)
    post_all(either_url, stream, earlier)
    assert not silent() and client.watches(stream)[0]["state"] != "silent"
    post_all(either_url, stream, [later])
    eventually(lambda: silent() == ["gone"])
    assert [each["state"] for each in client.alerts(stream)].count("resolved") == 2


def test_the_commands_rename_and_retire_and_the_lists_show_it(url, client, stream):
    def command(*arguments):
        done = CliRunner().invoke(app, [*arguments, "--url", url], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.output

    send(url, stream, gaussian(9, 1), "pump")
    client.add_device(stream, stream, ["c0"], sample_rate=1)
    command("streams", "retire", stream, stream)
    command("streams", "rename-channel", stream, "c0", "flow")
    assert f'In {stream}, "c0" is now "flow".' in command("streams", "list")
    assert "retired" in command("devices", "list", stream)
    assert command("streams", "sensors", stream).count("retired") == 1


def test_only_the_admin_renames_and_whoever_may_watch_retires(serve):
    url = serve("--token", "secret").url
    admin = dibit.Client(url, "secret")
    send(url, "x", gaussian(9, 1), token="secret")
    grants = [("read", None), ("write", None), ("read-write", "y"), ("read-write", "x")]
    *refused, keeper = (
        dibit.Client(url, admin.create_token(f"t{index}", *grant)) for index, grant in enumerate(grants)
    )
    for client in refused:
        with pytest.raises(dibit.RefusedError, match="403"):
            client.retire("x", "s")
    with pytest.raises(dibit.RefusedError, match="admin"):
        keeper.rename_channel("x", "c0", "z")
    keeper.retire("x", "s")
    assert retired(admin, "x") == ["s"]
