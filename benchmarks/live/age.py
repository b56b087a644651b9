"""Whether an old stream costs more than a new one."""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

import dibit
from benchmarks.harness import gaussian_rows, names
from benchmarks.live.load import CHANNELS
from dibit_aggregator.settings import Settings
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_protocol.coding.times import describe
from dibit_protocol.header import Header
from dibit_protocol.kinds import exact
from dibit_protocol.messages import Message

_HOUR, _DAY = 3600, 86400
_IDLE_SECONDS = 10


def _send(url: str, seconds: int, end: float) -> None:
    """A row every ten seconds."""
    times = end - np.arange(seconds, 0, -10.0)
    with dibit.Sensor(url, "plant", names(CHANNELS), "sensor", max_delay=None) as sensor:
        sensor.add_many(gaussian_rows(CHANNELS, CHANNELS * len(times)), times)


def _add_runs(file: Path, runs: int, end: float) -> None:
    """One each minute. They go straight into the store, which is quicker than by HTTP."""
    rows = gaussian_rows(CHANNELS, CHANNELS * runs)
    with closing(Database(file)) as db:
        appender = Appender(db, Settings(max_backlog_bytes=2**30))
        for first in range(0, runs, 1000):
            submissions = []
            for run in range(first, first + 1000):
                header = Header(sensor="sensor", scheme="adaptive", channels=names(CHANNELS), key=run)
                timed = describe(np.array([end - 60.0 * (runs - run)]), True)
                frame = exact.encode(rows[run : run + 1], row=0).model_copy(update=timed)
                message = Message.model_construct(v=1, run=run.to_bytes(16), header=header, frames=[frame])
                submissions.append(Submission("plant", message, 0))
            appender.append(submissions)


def _median(job: Callable[[], object]) -> float:
    taken = []
    for _ in range(100):
        began = time.perf_counter()
        job()
        taken.append(time.perf_counter() - began)
    return statistics.median(taken)


def _costs(runs: int, days: int) -> tuple[float, float]:
    """The seconds that an estimate takes, and the CPU time of an idle second with a watch."""
    end = time.time() // _HOUR * _HOUR
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "dibit.db")
        with dibit.Aggregator(file) as aggregator:
            aggregator.client.create_stream("plant", names(CHANNELS), resolution="30m")
            _add_runs(file, runs, end - days * _DAY)
            _send(aggregator.url, days * _DAY, end)
            first = end - days * _DAY
            aggregator.client.watch("plant", (first, first + 20 * _HOUR), "30m", silence="1d")
            aggregator.client.watches("plant")
            estimate = _median(lambda: aggregator.client.estimate("plant"))
            time.sleep(2)
            began = time.process_time()
            time.sleep(_IDLE_SECONDS)
            return estimate, (time.process_time() - began) / _IDLE_SECONDS


def against_new() -> None:
    """an estimate and an idle watch after 100,000 runs and after a year, against a stream of one day"""
    new = _costs(0, 1)
    for what, runs, days in (("100,000 runs", 100_000, 1), ("a year of half hours", 0, 365)):
        for cost, old, young in zip(("an estimate", "an idle second"), _costs(runs, days), new, strict=True):
            print(
                f"  {f'{what}, {cost}':<40}{1000 * old:6.2f} against {1000 * young:5.2f} ms"
                f" = {old / young:.2f}×  target at most 2×: {'met' if old <= 2 * young else 'MISSED'}",
                flush=True,
            )
