"""Sending a logger's CSV, against pandas. Each side is a whole process, from its start to its exit."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dibit
from benchmarks.harness import gaussian_rows, names, report
from dibit._local.launch import temporary_aggregator

ROWS, CHANNELS = 1_000_000, 9
ROUNDS = 3
PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1]).cov(numeric_only=True)"
# The peak that the system reports for a child starts at its parent's size, so the child is asked itself.
SEND = (
    "import atexit, dibit.cli; "
    "atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])); "
    "dibit.cli.main()"
)


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    output: str


def _write(path: Path, rows: int) -> None:
    """Ten rows a second, with ISO 8601 times in milliseconds and values with four decimals."""
    values = [",".join(f"{x:.4f}" for x in row) for row in gaussian_rows(CHANNELS, 10_000 * CHANNELS)]
    times = np.datetime64("2025-01-01", "ms") + 100 * np.arange(rows)
    with path.open("w") as file:
        file.write(",".join(["time", *names(CHANNELS)]) + "\n")
        file.writelines(map("{},{}\n".format, np.datetime_as_string(times).tolist(), itertools.cycle(values)))


def _run(folder: str, *arguments: object) -> Cost:
    # An installed package has its bytecode, which a working copy may be forbidden to write.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
    began, before = time.perf_counter(), os.times()
    done = subprocess.run(
        [sys.executable, "-c", *map(str, arguments)], env=env, check=True, capture_output=True, text=True
    )
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(time.perf_counter() - began, cpu, done.stdout)


def send_csv() -> None:
    """dibit send of a million rows with a timestamp and 9 channels, against pandas.read_csv(…).cov()"""
    streams = (f"s{index}" for index in itertools.count())
    with tempfile.TemporaryDirectory() as folder, temporary_aggregator() as aggregator:

        def send(path: Path, rows: int) -> Cost:
            stream = next(streams)
            cost = _run(folder, SEND, "send", path, "--url", aggregator.url, "--stream", stream)
            with dibit.Client(aggregator.url) as client:
                if (found := client.estimate(stream).n) != rows:
                    raise RuntimeError(f"{rows} rows were sent, but the estimate has {found}.")
            return cost

        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        _write(small, ROWS // 10)
        _write(large, ROWS)
        # These two also compile.
        send(small, ROWS // 10)
        _run(folder, PANDAS, small)
        tenth = send(small, ROWS // 10)
        ours, theirs = zip(
            *((send(large, ROWS), _run(folder, PANDAS, large)) for _ in range(ROUNDS)), strict=True
        )
    measures = ("by the clock", "seconds", 0.5), ("by the process's CPU time", "cpu_seconds", None)
    for what, field, target in measures:
        taken = [statistics.median(getattr(cost, field) for cost in costs) for costs in (ours, theirs)]
        report(what, ROWS * CHANNELS / taken[0], ROWS * CHANNELS / taken[1], target)
    peaks = [int(cost.output.split()[-1]) / 1024 for cost in (tenth, ours[-1])]
    print(f"  peak memory {peaks[0]:.0f} MiB at a tenth of the rows, and {peaks[1]:.0f} MiB at all")
