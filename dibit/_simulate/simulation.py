"""Simulated sensors against a running aggregator."""

import secrets
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dibit._send.sending import Progress
from dibit._simulate.scoring import Reference
from dibit._simulate.signals import Distribution, Signal, paper_covariance
from dibit.client import Client
from dibit_protocol.errors import InputError
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats
from dibit_sensor.delivery.connection import segment
from dibit_sensor.framer import default_frame_rows
from dibit_sensor.recordings import ReadOptions, open_recording
from dibit_sensor.sensor import Sensor

# Seconds between a paced sensor's readings.
_TICK = 0.05


def choose_covariance(dim: int | None, sigma: str, matrix: str | None) -> Floats:
    """The matrix in a file, or else the paper's Σ(a, b, c) from "a,b,c"."""
    if matrix is None:
        try:
            a, b, c = map(float, sigma.split(","))
        except ValueError:
            raise InputError(f"--sigma takes three numbers a,b,c such as 1,0.2,25, not {sigma!r}.") from None
        return paper_covariance(dim or 10, a, b, c)
    with open_recording(matrix, ReadOptions(time_column="none")) as recording:
        found = np.concatenate([chunk.rows for chunk in recording.chunks()])
    if dim not in (None, found.shape[1]):
        raise InputError(f"--dim is {dim}, but the matrix in {matrix} has {found.shape[1]} columns.")
    return found


class Simulated(NamedTuple):
    """What was sent: the rows in full precision, and the sensors, now closed."""

    reference: Reference
    sensors: list[Sensor]


@dataclass
class Simulation:
    """Pooled sensors each draw their own rows. An array's sensors share one signal's channels."""

    url: str
    stream: str
    covariance: Floats
    names: Sequence[str]
    scheme: Scheme = "online"
    distribution: Distribution = "gaussian"
    array: bool = False
    seed: int | None = None
    channels: Sequence[str] = ()
    shape: Callable[[Floats, int], Floats] = lambda rows, first: rows
    """Changes drawn rows, shaped (rows, channels), before they are sent. It gets the first row's number."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Further arguments of each Sensor."""
    declaration: dict[str, Any] = field(default_factory=dict)
    """Further arguments of an array's declaration."""

    @property
    def channel_names(self) -> list[str]:
        return list(self.channels) or [f"x{index + 1}" for index in range(len(self.covariance))]

    def run(
        self, samples: int | None, rate: float | None = None, progress: Progress = lambda *_: None
    ) -> Simulated:
        """Send `samples` rows per sensor, or go on for ever, at `rate` rows per second or flat out."""
        width = len(self.covariance)
        channels = self.channel_names
        # The names go in, so that simulators started apart with one seed don't draw the same rows.
        seed = secrets.randbits(64) if self.seed is None else self.seed
        signals = [
            Signal(self.covariance, self.distribution, [seed, *name.encode()])
            for name in (self.names[:1] if self.array else self.names)
        ]
        shares = self._share_out(channels)
        reference = Reference(width)
        sensors: list[Sensor] = []
        try:
            for name, share in zip(self.names, shares, strict=True):
                sensors.append(self._sensor(name, channels[share]))
            if self.array:
                self._line_up(sensors)
            for first, count in _paced(samples, rate, default_frame_rows(width)):
                for index, (sensor, share) in enumerate(zip(sensors, shares, strict=True)):
                    # An array has one signal, whose rows all its sensors share.
                    if index < len(signals):
                        rows = self.shape(signals[index].draw(count), first)
                        reference.add(rows)
                    sensor.add_many(rows[:, share])
                progress("Simulating", (first + count) / samples if samples else None)
        finally:
            # Side by side, or a dead aggregator would be waited for once per sensor.
            with ThreadPoolExecutor(len(sensors) + 1) as pool:
                cause = sys.exc_info()[0]
                list(pool.map(lambda sensor: sensor.__exit__(cause), sensors))
        return Simulated(reference, sensors)

    def _share_out(self, channels: list[str]) -> list[slice]:
        """Each sensor's channels. An array is declared with them."""
        if not self.array:
            return [slice(None)] * len(self.names)
        if len(self.names) > len(channels):
            raise InputError(
                f"{len(channels)} channels can't be shared among {len(self.names)} sensors of an array."
            )
        edges = [len(channels) * index // len(self.names) for index in range(len(self.names) + 1)]
        shares = [slice(start, stop) for start, stop in pairwise(edges)]
        with self._client() as client:
            owners = {name: channels[share] for name, share in zip(self.names, shares, strict=True)}
            client.create_array(self.stream, owners, scheme=self.scheme, **self.declaration)
        return shares

    def _line_up(self, sensors: list[Sensor]) -> None:
        """Begin after the last row of any earlier run, which is known once the spools are delivered."""
        for sensor in sensors:
            sensor.flush(self.settings.get("close_timeout", 30))
        with self._client() as client:
            first_row = max(sensor["next_row"] for sensor in client.sensors(self.stream))
        for sensor in sensors:
            sensor.skip_to(first_row)

    def _client(self) -> Client:
        return Client(self.url, self.settings.get("token"), ca=self.settings.get("ca"))

    def _sensor(self, name: str, channels: list[str]) -> Sensor:
        settings = dict(self.settings)
        if spool := settings.get("spool"):
            settings["spool"] = Path(spool, segment(name))
        return Sensor(self.url, self.stream, channels, name, scheme=self.scheme, seed=self.seed, **settings)


def _paced(samples: int | None, rate: float | None, most: int) -> Iterator[tuple[int, int]]:
    """The first row's number and the count of each batch, when it is due."""
    done = 0
    began = time.monotonic()
    while done != samples:
        count = most if samples is None else min(most, samples - done)
        if rate:
            rows_per_tick = max(rate * _TICK, 1)
            due = began + (done + min(rows_per_tick, count)) / rate
            time.sleep(max(due - time.monotonic(), 0))
            # More than a tick's rows, if sending has fallen behind.
            rows_due = int((time.monotonic() - began) * rate) - done
            count = min(count, max(rows_due, 1))
        yield done, count
        done += count
