"""What a live frame costs in CPU time and in bytes written."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import dibit
from benchmarks.harness import program
from benchmarks.live import influx, load
from benchmarks.live.cluster import DEBIAN_FOLDERS, Cluster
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
    past = time.time() - 2 * PERIOD
    opening = encode([Recording.of(phase, past, PERIOD) for phase in range(PHASES)])
    load.play(url, opening, streams, past, range(1))

    # The timed frames are dated from here, however long it took to make the streams.
    frames, start = seconds // PERIOD, time.time() + seconds / 50 - 1
    request = encode([Recording.of(phase, start, seconds + PERIOD) for phase in range(PHASES)])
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


def _describe(what: str, streams: int, bill: Bill) -> None:
    cpu = [each.cpu for each in bill.by_process]
    print(
        f"  {what:<28}{' + '.join(f'{1000 * each:.2f}' for each in cpu)} ms of CPU and "
        f"{sum(each.written for each in bill.by_process) / 1000:.1f} kB a frame, which is "
        f"{sum(cpu) * streams / PERIOD:.2f} cores; "
        f"99% acknowledged in {1000 * bill.answers.percentile(99):,.0f} ms",
        flush=True,
    )


def capacity() -> None:
    """the same load on ever more streams, until one process takes a second over a hundredth of its frames"""
    for streams in range(1000, 20_000, 1000):
        bill = of_dibit(streams, "--max-streams", str(streams))
        _describe(f"{streams:,} streams", streams, bill)
        if bill.answers.percentile(99) > 1:
            return


def on_postgres() -> None:
    """the same load on PostgreSQL on this machine, with the aggregator's CPU time and then the database's"""
    for streams, workers in ((30, 1), (300, 1), (1000, 1), (1000, 2), (2000, 1), (2000, 2)):
        cluster = Cluster(program("initdb", "postgresql", *DEBIAN_FOLDERS))
        try:
            arguments = (
                "--db",
                cluster.create_database(),
                "--workers",
                str(workers),
                "--max-streams",
                str(streams),
            )
            bill = of_dibit(streams, *arguments, database=[cluster.process])
        finally:
            cluster.remove()
        _describe(f"{streams:,} streams, workers: {workers}", streams, bill)
