"""Each kind of log through a real aggregator, with both codes and beside the rivals."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dibit
from benchmarks.alerts import logs, rivals
from benchmarks.alerts.logs import Log
from benchmarks.alerts.measures import Outcomes, outcomes_of, pooled
from dibit._local.launch import temporary_aggregator
from dibit_protocol.values import Flags, Floats

_BITS = (None, 2.1)
_SEEDS = (1, 2, 3)


def changes_of(client: dibit.Client, log: Log, bits: float | None, seed: int) -> dibit.Changes:
    stream = f"{log.name}-{bits}-{seed}"
    client.create_stream(stream, log.channels, resolution=log.every)
    with dibit.Sensor(client.url, stream, log.channels, bits=bits, seed=seed, max_delay=None) as sensor:
        sensor.add_many(log.rows, log.times)
    changes = client.changes(stream, (logs.START, log.healthy_until), log.every)
    client.delete_stream(stream)
    return changes


def _edges(changes: dibit.Changes) -> Floats:
    return np.array([*(each.start for each in changes), changes[-1].stop])


def outcomes_in(log: Log, changes: dibit.Changes) -> Outcomes:
    return outcomes_of(log, _edges(changes), np.array([each.score for each in changes]))


def _kinds(folder: Path) -> Iterator[tuple[str, list[Log]]]:
    for loads in logs.LOADS:
        cases = itertools.product((0.4, 0.1), range(3))
        yield f"Machines with {len(loads)} loads", [logs.machine(loads, fall, seed) for fall, seed in cases]
    yield "SKAB", list(logs.skab(folder))
    yield "Tennessee Eastman", list(logs.tennessee_eastman(folder))
    for kind in ("server", "water", "turbine", "office"):
        yield kind.capitalize(), list(logs.long_logs(folder, kind))
    for memory in (0, 0.9):
        shapes = enumerate(itertools.product((1, 2, 8, 32), (10, 16, 60)))
        yield f"Gaussian, memory {memory}", [logs.steady(*shape, memory, seed) for seed, shape in shapes]


def _share(alarms: Flags, digits: int = 0) -> str:
    return f"{100 * alarms.mean():.{digits}f}" if len(alarms) else "–"


def _cell(outcomes: list[Outcomes]) -> str:
    faults, faulty, healthy = pooled(outcomes)
    return f"{_share(faults)} / {_share(faulty)} / {_share(healthy, 1)}"


def show(folder: str) -> None:
    """As a Markdown table. dibit's figures are over three dithers."""
    print("In %: faults caught / faulty intervals that alarm / healthy intervals that alarm")
    print("| Logs | Fixed code | bits=2.1 | Nearest neighbours | PCA's T² | false_alarm_rate | Worst log |")
    with temporary_aggregator() as aggregator, dibit.Client(aggregator.url) as client:
        for name, kind in _kinds(Path(folder)):
            cells, rates, worst = [], [], []
            for bits in _BITS:
                judged = [
                    [changes_of(client, log, bits, 100 * seed + at) for seed in _SEEDS]
                    for at, log in enumerate(kind)
                ]
                by_log = [
                    pooled(outcomes_in(log, each) for each in own)
                    for log, own in zip(kind, judged, strict=True)
                ]
                cells.append(_cell(by_log))
                rates += [each.false_alarm_rate or 0 for own in judged for each in own]
                worst.append(max((each.healthy for each in by_log if len(each.healthy)), key=np.mean))
            edges = [_edges(own[0]) for own in judged]
            for rival in (rivals.nearest_neighbours, rivals.hotelling):
                pairs = zip(kind, edges, strict=True)
                cells.append(
                    _cell([outcomes_of(log, own, rivals.scores_of(rival, log, own)) for log, own in pairs])
                )
            cells += [f"{100 * np.mean(rates):.1f}", ", ".join(_share(each, 1) for each in worst)]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
