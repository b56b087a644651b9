"""Timing, reporting and the rows that the benchmarks share."""

import os
import shutil
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol.header import Scheme
from dibit_protocol.messages import pack, pack_message
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows

WIDTHS = (10, 64, 512)
SCHEMES: tuple[Scheme, ...] = ("adaptive", "online")


def program(name: str, package: str, *folders: Path) -> str:
    """Its path, on PATH or in one of the folders. `package` is Debian's."""
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *map(str, folders)]))
    if not found:
        raise SystemExit(f"This benchmark needs {name}. On Debian: sudo .ci/install {package}")
    return found


def names(channels: int) -> list[str]:
    return [f"x{index}" for index in range(channels)]


def gaussian_rows(channels: int, values: int) -> Floats:
    return Signal(paper_covariance(channels), seed=0).draw(values // channels)


def cut(rows: Floats, length: int) -> list[Floats]:
    return np.split(rows, range(length, len(rows), length))


def requests(
    rows: Floats, scheme: Scheme, sensor: str = "s", length: int = 0, frames: int = 1, rate: float = 0
) -> list[bytes]:
    """One run's bodies, each with that many `frames` of `length` rows, measured at `rate` up to now."""
    framer = Framer(sensor, names(rows.shape[1]), scheme, seed=0)
    run = os.urandom(16)
    times = time.time() + (np.arange(-len(rows), 0) / rate if rate else np.zeros(len(rows)))
    length = length or default_frame_rows(rows.shape[1])
    packed = [
        pack(frame)
        for part, when in zip(cut(rows, length), cut(times, length), strict=True)
        for frame in framer.encode(part, when)
    ]
    return [
        pack_message(run, None if start else pack(framer.header), packed[start : start + frames])
        for start in range(0, len(packed), frames)
    ]


def seconds(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each job's median time after a round of warming up. They take turns, so all meet the same noise."""
    taken: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds + 1):
        for job, times in zip(jobs, taken, strict=True):
            began = time.perf_counter()
            job()
            times.append(time.perf_counter() - began)
    return [statistics.median(times[1:]) for times in taken]


def report(
    what: str, ours: float, baseline: float, target: float | None = None, unit: str = "M values/s"
) -> None:
    scale = 1e6 if unit.startswith("M ") else 1
    verdict = (
        "" if target is None else f"  target {target:g}×: {'met' if ours / baseline >= target else 'MISSED'}"
    )
    print(
        f"  {what:<42}{ours / scale:>10,.1f} against {baseline / scale:>9,.1f} "
        f"{unit} = {ours / baseline:6.2f}×{verdict}",
        flush=True,
    )
