"""Logs whose faults are known: public recordings, and simulated machines."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import names
from dibit_protocol.values import Flags, Floats

START = 1_609_459_200
LOADS = ((1, 0), (1, 0, 0.75))
"""Of the simulated machines."""
_HOUR, _DAY = 3600, 86_400
# The reference's days, and the seconds of an interval.
_LONG_LOGS = {
    "server": (30, 2 * _HOUR),
    "water": (365, 12 * _HOUR),
    "turbine": (90, 6 * _HOUR),
    "office": (7, _HOUR // 2),
}


class Log(NamedTuple):
    name: str
    channels: list[str]
    times: Floats
    """(rows,), as is `faulty`."""
    faulty: Flags
    rows: Floats
    """(rows, channels)"""
    healthy_until: float
    """The reference runs from START to this."""
    every: int


def _by_the_second(
    name: str, channels: list[str], rows: Floats, faulty: Flags, healthy: int, every: int
) -> Log:
    return Log(
        name, channels, START + np.arange(len(rows), dtype=float), faulty, rows, START + healthy, every
    )


def skab(folder: Path) -> Iterator[Log]:
    for path in sorted(folder.glob("faults/skab/*.csv")):
        channels = path.read_text().partition("\n")[0].split(";")[1:9]
        table = np.loadtxt(path, delimiter=";", skiprows=1, usecols=range(1, 10))
        yield _by_the_second(path.stem, channels, table[:, :8], table[:, 8] > 0, 400, 30)


def tennessee_eastman(folder: Path) -> Iterator[Log]:
    """Each run follows the 500 healthy rows, from the next interval on."""
    healthy = np.loadtxt(folder / "faults/tep/d00.dat.gz").T
    for path in [*sorted(folder.glob("faults/tep/*_te.dat.gz")), folder / "tep_d00_te.dat"]:
        run = np.loadtxt(path)
        seconds = np.concatenate([np.arange(len(healthy)), 510 + np.arange(len(run))])
        faulty = (seconds >= 510 + 160) & ("d00" not in path.name)
        rows = np.vstack([healthy, run])
        yield Log(
            path.name.partition(".")[0], names(52), START + 1.0 * seconds, faulty, rows, START + 510, 30
        )


def long_logs(folder: Path, kind: str) -> Iterator[Log]:
    days, every = _LONG_LOGS[kind]
    for path in sorted(folder.glob(f"logs/{kind}*.csv.gz")):
        table = np.genfromtxt(path, delimiter=",", names=True)
        channels = list(table.dtype.names or ())[1:-1]
        rows = np.column_stack([table[each] for each in channels])
        name = path.name.partition(".")[0]
        yield Log(name, channels, table["time"], table["fault"] > 0, rows, START + days * _DAY, every)


def machine(loads: Sequence[float], fall: float, seed: int, minutes: int = 240) -> Log:
    """A pump that takes each of its `loads` in turn, for 5 to 25 minutes, with a row a second.

    After `minutes` of reference and as many healthy ones, flow and current are lower by the share `fall`
    whenever it runs. No other channel tells that from another load.
    """
    random = np.random.default_rng(seed)
    count = 3 * minutes * 60
    stays = random.integers(300, 1500, count // 300)
    load = np.repeat(np.resize(np.asarray(loads, dtype=float), len(stays)), stays)[:count]
    faulty = (np.arange(count) >= 2 * minutes * 60) & (load > 0)
    delivered = load * np.where(faulty, 1 - fall, 1)
    levels = np.column_stack([delivered, delivered, np.ones(count), np.ones(count)])
    # Demand moves all channels together by 1%, and each has 1% of its own. A little is left at rest.
    wobble = 0.01 * (random.standard_normal((count, 1)) + random.standard_normal((count, 4)))
    rows = (levels * (1 + wobble) + 0.002 * random.standard_normal((count, 4))) * [32, 12, 230, 20]
    name = f"machine-{len(loads)}-{fall:g}-{seed}"
    return _by_the_second(name, ["Flow", "Current", "Voltage", "Temperature"], rows, faulty, minutes * 60, 60)


def steady(channels: int, intervals: int, memory: float, seed: int) -> Log:
    """Gaussian rows with the autocorrelation `memory`: so many `intervals` of reference, and 100 more."""
    random = np.random.default_rng(seed)
    count = 30 * (intervals + 100)
    rows = 0.8 * random.standard_normal((count, channels)) + 0.6 * random.standard_normal((count, 1))
    for row in range(1, count):
        rows[row] = memory * rows[row - 1] + np.sqrt(1 - memory**2) * rows[row]
    name = f"steady-{channels}-{intervals}-{memory:g}-{seed}"
    return _by_the_second(name, names(channels), rows, np.zeros(count, dtype=bool), 30 * intervals, 30)
