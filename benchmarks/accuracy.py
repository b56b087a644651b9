"""Errors and bits, on simulated rows over HTTP and on the public recordings."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dibit
from benchmarks.harness import SCHEMES, gaussian_rows, names, requests
from dibit._local.launch import temporary_aggregator
from dibit._send import comparison
from dibit._simulate.scoring import operator_error
from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol.header import Scheme
from dibit_sensor.recordings import ReadOptions, open_recording


class _Case(NamedTuple):
    scheme: Scheme
    budget: float | None
    horizon: int
    rows: int
    trials: int
    most: float | None
    """The target for the ratio of errors."""


def gaussian() -> None:
    """mean operator-norm error over full precision's, over HTTP, Σ(1, 0.2, 25), d = 10"""
    truth = paper_covariance(10)
    cases = [
        _Case("online", None, 1600, 1600, 1000, 2.5),
        _Case("online", None, 10**6, 1600, 1000, 2.5),
        _Case("adaptive", None, 10**6, 1600, 1000, 1.45),
        _Case("online", None, 10**6, 10**6, 30, None),
        _Case("adaptive", None, 10**6, 10**6, 30, 1.6),
        _Case("adaptive", 2.1, 10**6, 1600, 1000, 1.15),
        _Case("adaptive", 2.1, 10**6, 10**6, 15, 1.15),
    ]
    with (
        temporary_aggregator() as aggregator,
        warnings.catch_warnings(action="ignore", category=dibit.DibitWarning),
    ):
        client = dibit.Client(aggregator.url)
        for scheme, budget, horizon, n, trials, most in cases:
            errors = []
            for trial in range(trials):
                rows = Signal(truth, seed=trial).draw(n)
                with dibit.Sensor(
                    client.url, "x", names(10), "s", scheme=scheme, horizon=horizon, seed=trial, bits=budget
                ) as sensor:
                    sensor.add_many(rows)
                errors.append(
                    [
                        operator_error(each, truth)
                        for each in (client.estimate("x").covariance, rows.T @ rows / n)
                    ]
                )
                client.delete_stream("x")
            ours, exact = np.mean(errors, axis=0)
            planned = f" with N = {horizon:,}" if scheme == "online" else ""
            planned += f" with bits = {budget}" if budget else ""
            verdict = (
                "" if most is None else f"  at most {most}: {'met' if ours / exact <= most else 'MISSED'}"
            )
            print(
                f"  {scheme}{planned}, n = {n:,}, {trials} trials: {ours / exact:.2f}×{verdict}", flush=True
            )


def bits() -> None:
    """bits per value of all request bodies for 200,000 rows of 10 channels, by the rows in a frame"""
    rows = gaussian_rows(10, 2_000_000)
    for length in (0, 2000, 200, 20):
        found = [
            f"{scheme} {8 * sum(map(len, requests(rows, scheme, length=length))) / rows.size:.3f}"
            for scheme in SCHEMES
        ]
        print(f"  {length or 'full'}: {', '.join(found)}")


def recordings(folder: str) -> None:
    """`dibit compare` on each recording, as a Markdown table."""
    print(
        "| Recording | Rows × channels | Default: bits | Default | bits=2.1 | bits=1 | Online | "
        "Every 8th row | Within error bars |"
    )
    gains = []
    for path in sorted(path for path in Path(folder).iterdir() if path.is_file() and path.suffix != ".md"):
        with tempfile.TemporaryDirectory() as scratch:
            source = path
            if path.name == "ecg12_ptb.dat":
                source = Path(scratch, "ecg.npy")
                np.save(source, np.fromfile(path, "<i2").reshape(-1, 12))
            options = ReadOptions(missing=["-200"] if path.name == "airquality_uci.csv" else [])
            with open_recording(source, options) as recording:
                rows, outcomes = comparison.compare(recording, 33, lambda *_: None, budgets=(2.1, 1))
        default, online, _, thinned, *budgets = outcomes
        gains.append([default.worst_entry / each.worst_entry for each in budgets])
        cells = [
            path.name,
            f"{rows:,} × {len(recording.channels)}",
            f"{default.bits_per_entry:.2f}",
            f"{default.worst_entry:.2g}",
            *(f"{each.worst_entry:.2g} at {each.bits_per_entry:.2f}" for each in budgets),
            f"{online.worst_entry:.2g}{'' if online.warnings else ' (no warning)'}",
            f"{thinned.worst_entry:.2g}",
            ", ".join(f"{each.coverage:.1%}" for each in (default, *budgets)),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    for budget, gain, target in zip((2.1, 1), np.transpose(gains), (5, 1.3), strict=True):
        mean = np.exp(np.log(gain).mean())
        print(
            f"Default's error over bits={budget}'s: geometric mean {mean:.1f}, least {gain.min():.2f}"
            f"  target {target}: {'met' if mean >= target else 'MISSED'}"
        )
