"""What a live frame costs in CPU time and in bytes written."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import dibit
from benchmarks.live import influx, load
from benchmarks.live.load import FRAME_ROWS, PERIOD, PHASES, Recording, Request
from benchmarks.live.usage import Usage, used_by
from dibit._local.launch import temporary_aggregator

_SECONDS = 60
# By the number of streams, the most that dibit may take of InfluxDB's CPU time and of its writes.
_TARGETS = {30: (0.7, 1.5), 300: (0.35, 0.5)}


class Bill(NamedTuple):
    by_process: list[Usage]
    """For each frame."""
    answers: load.Answers


def measure(
    url: str,
    processes: Sequence[int],
    encode: Callable[[Sequence[Recording]], Request],
    read: Callable[[str], int],
    streams: int,
    seconds: int = _SECONDS,
) -> Bill:
    """Send for that long, and then read every stream. The frames that make the streams aren't counted."""
    frames, start = seconds // PERIOD, time.time() + 1 + seconds / 50
    request = encode([Recording.of(phase, start, seconds + PERIOD) for phase in range(PHASES)])
    load.play(url, request, streams, start, range(1))
    before = [used_by(process) for process in processes]
    answers = load.play(url, request, streams, start, range(1, frames + 1))
    counted = {read(load.stream_of(sensor)) for sensor in range(streams)}
    used = [used_by(process).since(earlier) for process, earlier in zip(processes, before, strict=True)]
    if answers.refusals or counted != {(frames + 1) * FRAME_ROWS}:
        raise RuntimeError(
            f"{len(answers.refusals)} frames were refused, and the streams have {counted} rows."
        )
    count = frames * streams
    return Bill([Usage(each.cpu / count, each.written // count) for each in used], answers)


def of_dibit(streams: int, *arguments: str, database: Sequence[int] = (), seconds: int = _SECONDS) -> Bill:
    """`database` has the process of a database server, if there is one."""
    with temporary_aggregator(*arguments) as aggregator, dibit.Client(aggregator.url) as client:
        processes = [aggregator.process.pid, *database]
        return measure(
            aggregator.url, processes, load.as_frames, lambda name: client.estimate(name).n, streams, seconds
        )


def _line(what: str, ours: float, theirs: float, unit: str, target: float) -> None:
    verdict = "met" if ours <= target * theirs else "MISSED"
    print(
        f"  {what:<24}{ours:7.2f} against {theirs:6.2f} {unit} a frame = {ours / theirs:5.2f}×"
        f"  target at most {target:g}×: {verdict}",
        flush=True,
    )


def against_influx() -> None:
    """a minute of live frames and a read of every stream, against InfluxDB storing the same rows"""
    for streams, (cpu, writes) in _TARGETS.items():
        [ours], _ = of_dibit(streams)
        with influx.running() as server:
            [theirs], _ = measure(server.url, [server.process], influx.as_lines, server.read, streams)
        _line(f"{streams} streams, CPU", 1000 * ours.cpu, 1000 * theirs.cpu, "ms", cpu)
        _line(f"{streams} streams, written", ours.written / 1000, theirs.written / 1000, "kB", writes)
