"""What a device, a sensor or a token for one stream can claim and learn."""

import httpx
import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.db.schema import buckets
from support.radios import counts, packets_of
from support.tools import gaussian, names

START = 1_700_000_100


def bucket_bytes(path):
    db = Database(str(path))
    with db.read() as connection:
        size = connection.scalar(sql.select(sql.func.sum(sql.func.length(buckets.c.moments))))
    db.close()
    return size


@pytest.mark.parametrize(
    ("channels", "rows", "options", "array"),
    [
        (255, 319, {}, False),
        (128, 800, {}, False),
        (30, 4095, {"resolution": "1s"}, False),
        (30, 4095, {"resolution": "1s"}, True),
        (30, 4095, {"resolution": "1s", "segment": 16}, False),
    ],
)
def test_a_packet_of_constant_rows_counts_whole_in_little_storage(
    serve, tmp_path, channels, rows, options, array
):
    client = dibit.Client(serve().url)
    if array:
        client.create_array("s", {"node": names(channels)}, **options)
    else:
        client.create_stream("s", names(channels), **options)
    node = client.add_device("s", "node", names(channels), sample_rate=1)
    [packet] = packets_of(node, np.full((rows, channels), 3), rows, 4096)
    assert len(packet) < 500
    assert client.send_packet("node", packet) == rows
    estimate = client.estimate("s", last="1d")
    assert (estimate.n, estimate.mean.tolist()) == (rows, [3] * channels)
    assert bucket_bytes(tmp_path / "dibit.db") < 6e6


def test_frames_of_constant_rows_count_whole_and_a_finer_window_says_what_it_lacks(serve, tmp_path):
    url = serve().url
    client = dibit.Client(url)
    client.create_stream("s", names(30), resolution="1s")
    with dibit.Sensor(url, "s", names(30), bits=2, frame_rows=512) as sensor:
        sensor.add_many(np.ones((4096, 30)), START + np.arange(4096))
    assert client.estimate("s", since=START, until=START + 4500).n == 4096
    assert bucket_bytes(tmp_path / "dibit.db") < 6e6
    assert "rows are left out" in client.estimate("s", since=START + 1, until=START + 4500).warnings[0]


@pytest.mark.parametrize(
    ("channels", "scale", "settings"), [(64, 1, {}), (64, 1, {"bits": 1.5}), (3, 0, {"bits": 2})]
)
def test_slow_sensors_and_narrow_constant_ones_keep_every_row_apart(
    url, client, stream, channels, scale, settings
):
    client.create_stream(stream, names(channels), resolution="1m")
    with dibit.Sensor(url, stream, names(channels), **settings) as sensor:
        sensor.add_many(scale * gaussian(200, channels), START + 60 * np.arange(200))
    assert client.series(stream, every="1m").n.tolist() == [1] * 200


@pytest.mark.parametrize(
    ("channels", "rows", "bits", "varying"),
    [(10, 2000, 0.25, 10), (32, 300, 0.25, 32), (32, 300, 2, 1), (128, 64, 1, 128)],
)
def test_low_budgets_and_mostly_constant_channels_keep_the_resolution(
    url, client, stream, channels, rows, bits, varying
):
    client.create_stream(stream, names(channels), resolution="1m")
    values = gaussian(rows, channels)
    values[:, varying:] = 3
    with dibit.Sensor(url, stream, names(channels), bits=bits) as sensor:
        sensor.add_many(values, START + 60 * np.arange(rows))
    assert client.series(stream, every="1m").n.tolist() == [1] * rows


@pytest.mark.parametrize("minutes", [10, 20])
def test_constant_rows_keep_a_resolution_that_they_can_afford(url, client, stream, minutes):
    client.create_stream(stream, names(10), resolution=f"{minutes}m")
    start = START // 1200 * 1200
    with dibit.Sensor(url, stream, names(10), bits=2) as sensor:
        sensor.add_many(np.ones((560 * minutes, 10)), start + 60 * np.arange(560 * minutes))
    assert client.series(stream, every=f"{minutes}m").n.tolist() == [minutes] * 560


def test_a_stream_has_room_for_so_many_devices_and_sensors(serve):
    url = serve("--max-devices", 2, "--max-sensors", 1).url
    client = dibit.Client(url)
    a, b, _ = (client.add_device("s", name, names(3), sample_rate=1) for name in "aba")
    with pytest.raises(dibit.RefusedError, match="--max-devices"):
        client.add_device("s", "c", names(3), sample_rate=1)
    client.add_device("other", "c", names(3), sample_rate=1)

    for boot in range(2):
        assert client.send_packet("a", packets_of(a, counts(55), boot=boot)[0]) == 55
    with pytest.raises(dibit.RefusedError, match="--max-sensors"):
        client.send_packet("b", packets_of(b, counts(55))[0])
    with (
        pytest.raises(dibit.RefusedError, match="--max-sensors"),
        dibit.Sensor(url, "s", names(3), "x") as sensor,
    ):
        sensor.add_many(gaussian(10, 3))
    assert [each["sensor"] for each in client.sensors("s")] == ["a"]


def test_a_scoped_token_learns_nothing_of_other_streams_but_that_a_name_is_taken(serve):
    url = serve("--token", "admin").url
    admin = dibit.Client(url, "admin")
    secret = admin.add_device("theirs", "secret", names(3), sample_rate=100, key="abc")
    [packet] = packets_of(secret, counts(55))
    headers = {"Authorization": f"Bearer {admin.create_token('mine', 'read-write', 'mine')}"}
    right = {"stream": "mine", "channels": names(3), "sample_rate": 100, "key": "abc"}

    with httpx.Client(base_url=f"{url}/v1", headers=headers, trust_env=False) as http:

        def answers(device, stream):
            event = {"deviceInfo": {"deviceName": device}, "fPort": 1, "data": "AAAA"}
            responses = [
                http.get(f"/devices/{device}"),
                http.delete(f"/devices/{device}"),
                http.post(f"/devices/{device}/packets", content=packet),
                http.post("/uplinks", json=event),
                http.put(f"/devices/{device}", json=right | {"stream": stream}),
                http.get("/devices", params={"stream": stream}),
            ]
            return [(each.status_code, each.text.replace(device, "")) for each in responses]

        assert answers("secret", "theirs") == answers("unknown", "nowhere")
        guesses = [
            {},
            {"key": "abd"},
            {"channels": ["x"]},
            {"sample_rate": 1},
            {"kind": "online"},
            {"units": [2] * 3},
        ]
        refusals = [http.put("/devices/secret", json=right | guess) for guess in guesses]
        assert {(each.status_code, each.text) for each in refusals} == {(409, refusals[0].text)}
        assert "theirs" not in refusals[0].text
        assert http.put("/devices/own", json=right).status_code == 200
        assert http.put("/devices/twin", json=right).status_code == 409
        assert [each["name"] for each in http.get("/devices").json()["devices"]] == ["own"]
    assert admin.devices("theirs")[0]["refused"] == 0
