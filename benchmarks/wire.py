"""What a live sensor pays on the wire."""

import time
import warnings
from itertools import count

import numpy as np

import dibit
from benchmarks.harness import gaussian_rows, names
from dibit._local.launch import temporary_aggregator
from dibit_sensor.pace import DEFAULT_DELAY, MaxDelay, Pace

_SETTINGS: dict[str, tuple[MaxDelay, float | None]] = {
    "default": (DEFAULT_DELAY, None),
    'max_delay="auto"': ("auto", None),
    "bits=2": ("auto", 2),
    "bits=1": ("auto", 1),
}
_FRAMES = 10


def _measure(url: str, channels: int, rate: int, max_delay: MaxDelay, bits: float | None) -> str:
    """Real requests, with each frame ended where the sensor's timer would end it, but without the wait."""
    pace = Pace(max_delay, channels, bits, None)
    length = next(rows for rows in count(1) if pace.wait(rows, rows / rate, 0) <= 0)
    rows = gaussian_rows(channels, (_FRAMES + 1) * length * channels)
    times = time.time() + np.arange(-len(rows), 0) / rate
    marks = []
    with dibit.Sensor(url, f"plant-{channels}", names(channels), bits=bits, max_delay=None) as sensor:
        for start in range(0, len(rows), length):
            sensor.add_many(rows[start : start + length], times[start : start + length])
            sensor.flush()
            marks.append((sensor.bytes_sent, sensor.wire_bytes))
    # The first request has the run's header, which a long run doesn't feel.
    body, wire = np.subtract(marks[-1], marks[0])
    values = _FRAMES * length * channels
    return (
        f"{8 * body / values:6.2f} in bodies, {8 * wire / values:6.2f} on the wire; "
        f"a request each {length / rate:3.0f} s, {(wire - body) / _FRAMES:.0f} bytes beyond its body"
    )


def cost() -> None:
    """bits per value of a live sensor, with HTTP's headers and replies"""
    with temporary_aggregator() as aggregator, warnings.catch_warnings(action="ignore"):
        for channels in (3, 9):
            for rate in (1, 10, 100):
                for name, settings in _SETTINGS.items():
                    found = _measure(aggregator.url, channels, rate, *settings)
                    print(f"  d = {channels}, {rate:3} rows/s, {name:<17}{found}", flush=True)
