"""Live sensors of 10 channels at 100 rows/s. Their requests are made ahead, so the load costs little CPU."""

import asyncio
import hashlib
import resource
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import uvloop

from benchmarks.harness import cut, names
from benchmarks.network import exchange, head_of, port_of
from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol.messages import RUN_ID_BYTES, pack, pack_message
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer

CHANNELS, RATE, PERIOD = 10, 100, 2
FRAME_ROWS = RATE * PERIOD
# Sensors of one phase send the same rows, a little apart in time.
PHASES = 10

_SOME_RUN = b"any run, for now"

Request = Callable[[int, int], bytes]
"""A whole HTTP request, from the numbers of a sensor and of its frame."""


def stream_of(sensor: int) -> str:
    return f"machine-{sensor:05}"


def run_of(sensor: int) -> bytes:
    return hashlib.blake2b(stream_of(sensor).encode(), digest_size=RUN_ID_BYTES).digest()


class Recording(NamedTuple):
    """What the sensors of one phase measure."""

    rows: Floats
    times: Floats

    @classmethod
    def of(cls, phase: int, start: float, seconds: int) -> "Recording":
        rows = Signal(paper_covariance(CHANNELS), seed=phase).draw(seconds * RATE)
        return cls(rows, start + PERIOD * (phase % PHASES) / PHASES + np.arange(len(rows)) / RATE)

    def bodies(self, run: bytes, frame_rows: int = FRAME_ROWS) -> list[bytes]:
        framer, bodies = Framer("sensor", names(CHANNELS), "adaptive", seed=run[0]), list[bytes]()
        for rows, times in zip(cut(self.rows, frame_rows), cut(self.times, frame_rows), strict=True):
            frames = [pack(frame) for frame in framer.encode(rows, times)]
            bodies.append(pack_message(run, None if bodies else pack(framer.header), frames))
        return bodies


def as_frames(recordings: Sequence[Recording]) -> Request:
    bodies = [recording.bodies(_SOME_RUN) for recording in recordings]

    def request(sensor: int, frame: int) -> bytes:
        body = bodies[sensor % PHASES][frame].replace(_SOME_RUN, run_of(sensor), 1)
        return head_of(f"/v1/streams/{stream_of(sensor)}/frames", len(body)) + body

    return request


class Answers(NamedTuple):
    waits: list[float]
    """Seconds from the moment at which each frame was complete to its acknowledgement."""
    refusals: list[int]

    def percentile(self, share: float) -> float:
        return float(np.percentile(self.waits, share))


def play(url: str, request: Request, sensors: int, start: float, frames: range) -> Answers:
    """Each sensor has a connection, and posts each of these frames once its last row has been measured."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2**16), hard))
    answers = Answers([], [])

    async def send(sensor: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        offset = PERIOD * (sensor % PHASES + sensor / sensors) / PHASES
        for frame in frames:
            due = start + offset + PERIOD * (frame + 1)
            await asyncio.sleep(due - time.time())
            if (status := await exchange(reader, writer, request(sensor, frame))) >= 300:
                answers.refusals.append(status)
            answers.waits.append(time.time() - due)
        writer.close()

    async def everyone() -> None:
        connections = [await asyncio.open_connection("127.0.0.1", port_of(url)) for _ in range(sensors)]
        await asyncio.gather(*(send(sensor, *ends) for sensor, ends in enumerate(connections)))

    uvloop.run(everyone())
    return answers
