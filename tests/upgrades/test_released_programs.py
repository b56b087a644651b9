"""Programs, sensors and aggregators of the last release, together with today's."""

import json
import pickle

import numpy as np
import pytest

import dibit
from support.tools import gaussian, worst_entry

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


PICKLING = """
import pickle, sys, dibit, numpy as np
with dibit.Sensor(sys.argv[1], sys.argv[2], list("xyz")) as sensor:
    sensor.add_many(np.load(sys.argv[3]))
estimate = dibit.Client(sys.argv[1]).estimate(sys.argv[2])
untouched = pickle.dumps(estimate)
answers = [estimate.correlation, estimate.precision(), estimate.mahalanobis([1, 2, 3])]
answers.append(estimate.components(2).explained)
print(pickle.dumps([pickle.loads(untouched), estimate, answers]).hex())
"""


def test_an_estimate_that_it_pickled_loads_and_works(released, released_url, stream, tmp_path):
    rows = gaussian(3000, 3)
    np.save(tmp_path / "rows.npy", rows)
    pickled = released.run(PICKLING, released_url, stream, tmp_path / "rows.npy")
    *estimates, (correlation, precision, distance, explained) = pickle.loads(bytes.fromhex(pickled))
    for estimate in estimates:
        assert type(estimate) is dibit.Estimate and "3,000 rows" in repr(estimate)
        assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.1
        np.testing.assert_allclose(estimate.correlation, correlation)
        np.testing.assert_allclose(estimate.precision(), precision)
        np.testing.assert_allclose(estimate.components(2).explained, explained)
        assert estimate.mahalanobis({"z": 3, "y": 2, "x": 1}) == pytest.approx(distance)
        assert list(estimate.drop("y").to_frame()) == ["x", "z"]
        # A field that the release lacked must have a value all the same.
        assert all(hasattr(estimate, name) for name in dibit.Estimate.__dataclass_fields__)
