"""The aggregator over HTTP on SQLite. Every timing ends when all rows are folded into a served estimate."""

import itertools
import resource
import statistics
import time
from functools import partial

import httpx
import numpy as np

import dibit
from benchmarks import baseline, network
from benchmarks.harness import SCHEMES, WIDTHS, cut, gaussian_rows, names, report, requests, seconds
from dibit._local.launch import temporary_aggregator
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats
from dibit_sensor.framer import default_frame_rows

_streams = (f"s{index}" for index in itertools.count())


def _check(client: dibit.Client, stream: str, rows: int) -> None:
    if (found := client.estimate(stream).n) != rows:
        raise RuntimeError(f"{rows} rows were sent, but the estimate has {found}.")


def _ingest(client: dibit.Client, senders: list[list[bytes]], rows: int) -> network.Load:
    stream = next(_streams)
    load = network.post(client.url, f"/v1/streams/{stream}/frames", senders)
    _check(client, stream, rows)
    return load


def _ingest_floats(client: httpx.Client, senders: list[list[bytes]]) -> None:
    stream = next(_streams)
    network.post(str(client.base_url), f"/rows/{stream}", senders)
    client.get(f"/estimate/{stream}").raise_for_status().json()


def ingest() -> None:
    """prepared one-frame requests on 4 connections, durable and folded, against the rows as float32"""
    with temporary_aggregator() as aggregator, baseline.running() as plain:
        client = dibit.Client(aggregator.url)
        floats = httpx.Client(base_url=plain, trust_env=False)
        for width in WIDTHS:
            rows = gaussian_rows(width, 2**25)
            bodies = [baseline.body(part) for part in cut(rows, default_frame_rows(width))]
            jobs = [
                partial(_ingest, client, [requests(rows, scheme, name) for name in "abcd"], 4 * len(rows))
                for scheme in SCHEMES
            ]
            *ours, theirs = seconds(*jobs, partial(_ingest_floats, floats, [bodies] * 4))
            for scheme, taken in zip(SCHEMES, ours, strict=True):
                report(
                    f"d = {width}, {scheme}",
                    4 * rows.size / taken,
                    4 * rows.size / theirs,
                    1 if width == 64 else None,
                )


def _path(client: dibit.Client, rows: Floats, scheme: Scheme) -> None:
    stream = next(_streams)
    with dibit.Sensor(client.url, stream, names(rows.shape[1]), scheme=scheme) as sensor:
        sensor.add_many(rows)
    _check(client, stream, len(rows))


def _path_floats(client: httpx.Client, rows: Floats) -> None:
    stream = next(_streams)
    for part in cut(rows, default_frame_rows(rows.shape[1])):
        client.post(f"/rows/{stream}", content=baseline.body(part)).raise_for_status()
    client.get(f"/estimate/{stream}").raise_for_status().json()


def whole_path() -> None:
    """add_many to estimate, against httpx posting float32"""
    with temporary_aggregator() as aggregator, baseline.running() as plain:
        for width in WIDTHS:
            _race(
                f"d = {width}, loopback",
                aggregator.url,
                plain,
                gaussian_rows(width, 2**26),
                5,
                0.7 if width == 64 else None,
            )
        with network.slow_link(aggregator.url, 1e7) as ours, network.slow_link(plain, 1e7) as theirs:
            _race("d = 64, 10 Mbit/s", ours, theirs, gaussian_rows(64, 2**23), 1, 12)


def _race(what: str, url: str, plain: str, rows: Floats, rounds: int, target: float | None) -> None:
    with dibit.Client(url) as client, httpx.Client(base_url=plain, trust_env=False, timeout=60) as floats:
        jobs = [partial(_path, client, rows, scheme) for scheme in SCHEMES]
        *ours, theirs = seconds(*jobs, partial(_path_floats, floats, rows), rounds=rounds)
    for scheme, taken in zip(SCHEMES, ours, strict=True):
        report(f"{what}, {scheme}", rows.size / taken, rows.size / theirs, target)


def fleet_requests(sensors: int, each: int) -> list[list[bytes]]:
    """Frames of 256 rows by 10 channels, two and a half to a second of each sensor's clock."""
    rows = gaussian_rows(10, 2560 * each)
    return [requests(rows, "adaptive", f"sensor-{index}", 256, rate=640) for index in range(sensors)]


def fleet() -> None:
    """1,000 connections each posting 256-row frames, d = 10, against a FastAPI route that does nothing"""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    senders = fleet_requests(1000, 30)
    count = sum(map(len, senders))
    ours, theirs, loads = [], [], []
    with temporary_aggregator() as aggregator, baseline.running() as plain:
        for _ in range(3):
            loads.append(_ingest(dibit.Client(aggregator.url), senders, 256 * count))
            ours.append(count / (time.perf_counter() - loads[-1].began))
            began = network.post(plain, "/nothing", senders).began
            theirs.append(count / (time.perf_counter() - began))
    report("1,000 sensors", statistics.median(ours), statistics.median(theirs), 0.25, "requests/s")
    middle, tail = 1000 * np.percentile([each for load in loads for each in load.latencies], [50, 99])
    errors = sum(load.statuses.total() - load.statuses[200] for load in loads)
    print(
        f"  latency with all 1,000 sending flat out: median {middle:.0f} ms, p99 {tail:.0f} ms; "
        f"{errors} errors"
    )
