"""Erasing from what a release stored, whose buckets have no bounds on their rows."""

import re
import warnings

import numpy as np
import pytest

import dibit
from support.tools import gaussian, send

START = 1_700_006_400
# Rows 1,024 to 1,535 of "bad", and of the array, are garbage. Each frame ends with a second.
WRITER = """
import inspect, sys, dibit, numpy as np
url, start = sys.argv[1], int(sys.argv[2])
client = dibit.Client(url)
has_spectra = "segment" in inspect.signature(client.create_array).parameters
spectra = {"segment": 100} if has_spectra else {}
good = np.load(sys.argv[3])
bad = good.copy()
bad[1024:1536] *= 1e12

def send(stream, name, rows, channels):
    with dibit.Sensor(url, stream, list(channels), name, seed=1, frame_rows=128, max_delay=None) as sensor:
        sensor.add_many(rows, start + np.arange(len(rows)) / 8)

for stream in ("lone", "pool"):
    if has_spectra:
        client.create_stream(stream, ["x", "y"], **spectra)
    send(stream, "bad", bad[:1536] if stream == "lone" else bad, "xy")
send("pool", "good", good, "xy")
client.create_array("array", {"x": ["x"], "y": ["y"]}, **spectra)
for column, name in enumerate("xy"):
    send("array", name, bad[:, [column]], name)
for stream in ("lone", "pool", "array"):
    client.estimate(stream)
"""


def test_rows_that_a_release_folded_are_erased_and_corrected(released, serve, tmp_path):
    rows, db = gaussian(2560, 2), tmp_path / "old.db"
    np.save(tmp_path / "rows.npy", rows)
    old = released.serve(db=db)
    released.run(WRITER, old.url, START, tmp_path / "rows.npy")
    old.kill()
    url, left = serve(db=db).url, np.delete(rows, np.r_[1024:1536], axis=0)
    cases = ("lone", None, rows[:1024]), ("pool", "bad", np.concatenate([left, rows])), ("array", None, left)

    with dibit.Client(url) as client, warnings.catch_warnings(action="ignore"):
        for stream, sensor, expected in cases:
            with pytest.raises(dibit.RefusedError) as refusal:
                client.erase(stream, START + 128.5, START + 191.5, sensor)
            edges = re.search(r"--since (\S+) --until (\S+)", str(refusal.value)).groups()
            assert client.erase(stream, *edges, sensor) == 512
            for found in (client.estimate(stream), client.estimate(stream, since=START)):
                assert found.n == len(expected) and found.standard_error.max() < 0.1
                assert (np.abs(found.covariance - np.cov(expected.T)) < 4 * found.standard_error).all()

        times = START + np.arange(1024, 1536) / 8
        for column, name in enumerate("xy"):
            send(url, "array", rows[1024:1536, [column]], name, times, [name], first_row=1024, seed=2)
            found = client.estimate("array")
        assert (found.counts == 2560).all() and not found.warnings
        for stream in [each["stream"] for each in client.streams() if each["segment"]]:
            spectrum = client.spectrum(stream)
            assert spectrum.n >= 18 and np.abs(spectrum.density).max() < 100
