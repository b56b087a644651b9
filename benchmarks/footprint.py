"""What must not stall, and what must not grow. Memory is read from Linux's /proc."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import httpx
import msgpack
import numpy as np

import dibit
from benchmarks import network
from benchmarks.harness import gaussian_rows, names, requests
from benchmarks.live.usage import peak_memory
from benchmarks.throughput import fleet_requests
from dibit._local.launch import temporary_aggregator
from dibit._simulate.scoring import Reference
from dibit_aggregator.answers.covariance.linalg import distance
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import estimates
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_protocol.coding.times import describe
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.kinds import exact
from dibit_protocol.messages import Message


def _probe(what: str, ask: Callable[[], object], work: Callable[[], object]) -> None:
    def timed() -> float:
        time.sleep(0.02)
        began = time.perf_counter()
        ask()
        return 1000 * (time.perf_counter() - began)

    idle = statistics.median(timed() for _ in range(20))
    busy = []
    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        while not working.done():
            busy.append(timed())
        working.result()
    print(
        f"  {what}: idle {idle:.1f} ms, busy median {statistics.median(busy):.0f} ms, "
        f"longest {max(busy):.0f} ms",
        flush=True,
    )


def stalls() -> None:
    """how long a read and /healthz take while the aggregator is flat out"""
    with (
        temporary_aggregator() as aggregator,
        httpx.Client(base_url=aggregator.url, trust_env=False, timeout=120) as web,
    ):
        url = aggregator.url
        senders = fleet_requests(200, 150)
        network.post(url, "/v1/streams/fleet/frames", [bodies[:1] for bodies in senders])
        _probe(
            "estimate of a stream that 200 sensors are writing to",
            lambda: web.get("/v1/streams/fleet/estimate").raise_for_status(),
            lambda: network.post(url, "/v1/streams/fleet/frames", senders),
        )
        wide = [requests(gaussian_rows(2048, 2**25), "adaptive")]

        def fold_wide() -> None:
            network.post(url, "/v1/streams/wide/frames", wide)
            web.get("/v1/streams/wide/estimate").raise_for_status()

        _probe(
            "/healthz while d = 2,048 folds and is served",
            lambda: web.get("/healthz").raise_for_status(),
            fold_wide,
        )
        print(f"  peak memory with that stream: {peak_memory(aggregator.process.pid) / 1e6:,.0f} MB")


def growth() -> None:
    """the aggregator's peak memory and its database at ten times the rows, d = 64"""
    bodies = requests(gaussian_rows(64, 2**22), "adaptive")
    memories, sizes = [], []
    for repeats in (150, 1500):
        with temporary_aggregator() as aggregator:
            for _ in range(repeats // 10):
                network.post(aggregator.url, "/v1/streams/x/frames", [_renamed(bodies) for _ in range(10)])
            n = dibit.Client(aggregator.url).estimate("x").n
            memories.append(peak_memory(aggregator.process.pid))
            # Free pages go back to the file system when the folder is next idle.
            time.sleep(4)
            aggregator.stop()
            sizes.append(aggregator.log.with_name("dibit.db").stat().st_size)
        print(
            f"  {n:>11,} rows: memory {memories[-1] / 1e6:.0f} MB, database {sizes[-1] / 1e6:.2f} MB",
            flush=True,
        )
    print(f"  ratios: memory {memories[1] / memories[0]:.2f}×, database {sizes[1] / sizes[0]:.2f}×")


def _renamed(bodies: list[bytes]) -> list[bytes]:
    """The same requests as those of a new run."""
    old, new = msgpack.unpackb(bodies[0])["run"], os.urandom(16)
    return [body.replace(old, new, 1) for body in bodies]


def sensor_import() -> None:
    """a fresh interpreter's time and memory to get a Sensor, against importing NumPy alone"""
    script = (
        "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t, "
        "open('/proc/self/status').read().split('VmRSS:')[1].split()[0])"
    )
    times, memories = [], []
    for statement in ("from dibit import Sensor", "import numpy"):
        runs = [
            subprocess.check_output([sys.executable, "-c", script.format(statement)]).split()
            for _ in range(7)
        ]
        seconds, kibibytes = np.median(np.array(runs, dtype=float), axis=0)
        times.append(seconds)
        memories.append(kibibytes)
        print(f"  {statement}: {1000 * seconds:.0f} ms, {kibibytes * 1024 / 1e6:.0f} MB resident")
    print(f"  ratios: time {times[0] / times[1]:.1f}×, memory {memories[0] / memories[1]:.1f}×")


def year() -> None:
    """a year of one sensor's one-minute buckets at d = 64, through the store"""
    settings = Settings()
    header = Header(sensor="s", scheme="adaptive", channels=names(64), key=0)
    minutes = 365 * 1440
    random = np.random.default_rng(0)
    reference = Reference(64)
    largest = 0
    start = time.time() // 60 * 60 - 60 * minutes
    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder, "year.db"))) as db:
        appender, folding = Appender(db, settings), Folder(db, settings)
        for first in range(0, minutes, 360):
            rows = random.standard_normal((360, 2, 64)) + np.sin(first / 1e5 + np.arange(64))
            reference.add(rows.reshape(-1, 64))
            frames: list[Frame] = [
                exact.encode(pair, row=2 * minute).model_copy(
                    update=describe(start + 60 * minute + np.array([0, 59.0]), True)
                )
                for minute, pair in enumerate(rows, first)
            ]
            appender.append(
                [
                    Submission(
                        "year", Message.model_construct(v=1, run=bytes(16), header=header, frames=frames), 0
                    )
                ]
            )
            with db.read() as connection:
                stream = catalog.require(connection, "year")
            folding.catch_up(stream)
            largest = max(largest, Path(folder, "year.db").stat().st_size)
        with db.read() as connection:
            total, merged = (
                estimates.estimate(connection, stream, window, None, None) for window in (Window(), Window(0))
            )
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    print(
        f"  {minutes:,} minutes: the database peaked at {largest / 1e6:.0f} MB, "
        f"and ends at {size / 1e6:.0f} MB with its log"
    )
    truth = reference.result().covariance
    print(
        f"  worst entry against the rows: all-time {distance(total.covariance, truth):.1e}, "
        f"merged buckets {distance(merged.covariance, truth):.1e}"
    )
