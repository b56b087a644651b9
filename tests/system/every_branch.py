"""Sends rows that take every branch of encoding and folding to an aggregator, and prints its answers.

Row numbers and times don't fit in 32 bits.
"""

import json
import sys
import tempfile
import warnings

import numpy as np

import dibit
from dibit._local import launch

PLAIN = np.random.default_rng(0).integers(-1000, 1000, (3000, 5)).cumsum(axis=1) / 64
ROUGH = PLAIN * [1, 2.0**-40, 2.0**40, 1, 0] + [0, 0, 0, 1e9, 7]
ROUGH[100:150, 1] = ROUGH[1024:1300, 2] = ROUGH[2100::2, 0] = np.nan
ROUGH[700, 3] = 1e12
TIMES = 2.0**32 + 37 * np.arange(3000)
KINDS = {"adaptive": {}, "online": {"scheme": "online"}, "budget": {"bits": 2}}
OWNERS = {"l": list("ab"), "r": list("cde")}


def answers(client):
    def send(stream, rows, channels="abcde", name="s", times=TIMES, **settings):
        settings |= {"seed": 1, "max_delay": None, "frame_rows": 700, "spool": tempfile.mkdtemp()}
        with dibit.Sensor(client.url, stream, list(channels), name, close_timeout=200, **settings) as sensor:
            sensor.add(rows[0], times[0])
            sensor.add_many(rows[1:], times[1:])

    def read(stream):
        whole, days = client.estimate(stream), client.series(stream, every="1d")
        assert not [warning for warning in whole.warnings if "not counted" in warning], whole.warnings
        assert client.history(stream, points=4)
        for name, estimate in {stream: whole, f"{stream}, last day": days[-1]}.items():
            fields = estimate.counts, estimate.mean, estimate.covariance, estimate.standard_error
            yield name, [field.tolist() for field in fields]

    for kind, settings in KINDS.items():
        for label, rows in {"plain": PLAIN, "rough": ROUGH}.items():
            send(f"{kind}-{label}", rows, **settings)
            send(f"{kind}-{label}", rows[:, ::-1], "edcba", "other", first_row=2**40, **settings)
            yield from read(f"{kind}-{label}")
        client.create_array(kind, OWNERS, scheme=settings.get("scheme", "adaptive"))
        send(kind, ROUGH[:, :2], "ab", "l", first_row=2**40, **settings)
        send(kind, ROUGH[300:, 2:], "cde", "r", TIMES[300:], first_row=2**40 + 300, **settings)
        yield from read(kind)

    client.create_array("clock", OWNERS, sample_rate=100, segment=128)
    ticks = 2.0**32 + np.delete(np.arange(3100), np.s_[500:600]) / 100
    send("clock", ROUGH[:, :2], "ab", "l", ticks, sample_rate=100)
    send("clock", PLAIN[:, 2:], "cde", "r", ticks + 0.003, sample_rate=100, resample=True)
    yield from read("clock")
    spectrum = client.spectrum("clock")
    power = spectrum.density.real.sum(axis=0)
    yield "spectrum", [spectrum.counts.tolist(), np.sqrt(abs(np.diag(power))).tolist(), *[power.tolist()] * 2]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dibit.DibitWarning)
    # Under emulation, the first import of the libraries takes most of a minute.
    launch._START_PATIENCE = 600
    with launch.temporary_aggregator("--fold-interval", "3600") as child:
        try:
            print(json.dumps([np.dtype(np.intp).itemsize, dict(answers(dibit.Client(child.url)))]))
        finally:
            print(child.log.read_text(), file=sys.stderr)
