"""A thousand live streams, each with a watch, while somebody reads them."""

import math
import random
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import httpx

import dibit
from benchmarks import network
from benchmarks.live import load
from benchmarks.live.load import FRAME_ROWS, PERIOD, PHASES, RATE, Recording, stream_of
from benchmarks.live.usage import peak_memory, used_by
from dibit._local.launch import temporary_aggregator

_INTERVAL = 60
_REFERENCE = 30 * _INTERVAL
# Frames in which every sensor opens its run, and which aren't counted.
_OPENING = 5


def _set_up(client: dibit.Client, streams: int, consecutive: int) -> None:
    """Half an hour of healthy rows for each stream, and a watch."""
    end = time.time() // _INTERVAL * _INTERVAL
    healthy = [
        Recording.of(PHASES + phase, end - _REFERENCE - 2 * PERIOD, _REFERENCE) for phase in range(PHASES)
    ]
    bodies = [recording.bodies(b"the healthy past", 60_000) for recording in healthy]
    for sensor in range(streams):
        network.post(client.url, f"/v1/streams/{stream_of(sensor)}/frames", [bodies[sensor % PHASES]])
        reference = end - _REFERENCE, end
        client.watch(stream_of(sensor), reference, _INTERVAL, consecutive=consecutive, silence="1h")


def _read_until(done: threading.Event, url: str, streams: int) -> dict[str, list[float]]:
    """The seconds that reads take: an estimate each second, and the lists each half minute."""
    taken: dict[str, list[float]] = defaultdict(list)
    chance = random.Random(0)
    with httpx.Client(base_url=url, trust_env=False, timeout=120) as web:

        def read(what: str, path: str) -> None:
            began = time.perf_counter()
            web.get(path).raise_for_status()
            taken[what].append(time.perf_counter() - began)

        while not done.wait(1):
            read("an estimate", f"/v1/streams/{stream_of(chance.randrange(streams))}/estimate")
            if len(taken["an estimate"]) % 30 == 0:
                for path in ("/v1/streams", "/v1/watches", "/metrics"):
                    read(path, path)
    return taken


def _verdict(what: str, found: float, most: float, shown: Callable[[float], str]) -> None:
    print(
        f"  {what}: {shown(found)}  target under {shown(most)}: {'met' if found < most else 'MISSED'}",
        flush=True,
    )


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms"


def thousand(streams: int = 1000, seconds: int = 300, consecutive: int = 2) -> None:
    """five minutes of 1,000 streams with a connection and a one-minute watch each; a tenth develop a fault"""
    frames = seconds // PERIOD
    with temporary_aggregator() as aggregator, dibit.Client(aggregator.url) as client:
        _set_up(client, streams, consecutive)
        start = time.time() + 5
        # The last interval that ends a minute before the load does.
        alert_due = (start + seconds) // _INTERVAL * _INTERVAL - _INTERVAL
        fault = alert_due - consecutive * _INTERVAL
        recordings = [Recording.of(phase, start, seconds + PERIOD * _OPENING) for phase in range(PHASES)]
        request = load.as_frames(recordings)
        broken = [each._replace(rows=each.rows + 3.0 * (each.times >= fault)[:, None]) for each in recordings]
        faulty_request = load.as_frames(broken)
        # Spread over the order in which the watches come up.
        faulty = set(random.Random(0).sample(range(streams), streams // 10))

        def either(sensor: int, frame: int) -> bytes:
            return (faulty_request if sensor in faulty else request)(sensor, frame)

        load.play(aggregator.url, either, streams, start, range(_OPENING))
        before, done = used_by(aggregator.process.pid), threading.Event()
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(_read_until, done, aggregator.url, streams)
            try:
                answers = load.play(
                    aggregator.url, either, streams, start, range(_OPENING, _OPENING + frames)
                )
            finally:
                done.set()
        used, memory = used_by(aggregator.process.pid).since(before), peak_memory(aggregator.process.pid)
        # A chance alarm just before the fault makes its alert begin, and fall due, an interval earlier.
        late_by = {
            each["stream"]: each["raised"] - each["started"] - consecutive * _INTERVAL
            for each in client.alerts(firing=True)
        }
        rows = {each["rows"] for each in client.streams()}

    if answers.refusals or rows != {_REFERENCE * RATE + (_OPENING + frames) * FRAME_ROWS}:
        raise RuntimeError(f"{len(answers.refusals)} frames were refused, and the streams have {rows} rows.")
    delays = [late_by.get(stream_of(sensor), math.inf) for sensor in faulty]
    taken = {what: statistics.median(times) for what, times in reading.result().items()}
    written = used.written / (frames * streams)
    print(f"  {used.cpu / seconds:.2f} cores, and {written / 1000:.1f} kB written a frame")
    _verdict("peak memory", memory, 500e6, lambda size: f"{size / 1e6:.0f} MB")
    _verdict("99% of acknowledgements", answers.percentile(99), 0.25, _milliseconds)
    _verdict("an estimate's median", taken.pop("an estimate"), 0.1, _milliseconds)
    _verdict("the last alert, after its interval's end", max(delays), 10, lambda delay: f"{delay:.1f} s")
    print(f"  the median alert: {statistics.median(delays):.1f} s")
    print("  medians:", ", ".join(f"{what} {_milliseconds(time)}" for what, time in taken.items()))


def thousand_at_the_first_alarm() -> None:
    """the same with consecutive=1, so that any watch may be the next to fire and none can go first"""
    thousand(consecutive=1)
