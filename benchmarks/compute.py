"""Folding and encoding in one process."""

from collections.abc import Sequence
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from precise import EmpiricalCovariance as PreciseCovariance
from river.covariance import EmpiricalCovariance as RiverCovariance

import dibit
from benchmarks import first_read
from benchmarks.first_read import Run
from benchmarks.harness import SCHEMES, WIDTHS, cut, gaussian_rows, names, report, seconds
from dibit._local.launch import temporary_aggregator
from dibit_aggregator.answers.covariance.readout import read_out
from dibit_aggregator.fold import pooling
from dibit_aggregator.fold.arrays import pairing, waiting
from dibit_aggregator.fold.arrays.record import Record
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.moments import merge, size_in_bytes
from dibit_aggregator.fold.retention import Retention
from dibit_aggregator.settings import Settings
from dibit_protocol.header import Scheme
from dibit_protocol.messages import pack, unpack_frame
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows

# Eight megabytes of frames: what a busy aggregator folds at once.
_VALUES = 2**25
# Rows with times begin here, off any round second.
_START = 1_700_000_000.3
_HISTORY_BYTES = Settings().history_bytes
_RATES = (1, 100, 1000)
_TARGET_RATES = (1, 100)


def _encode(
    rows: Floats, scheme: Scheme, length: int = 0, rate: float = 0, sensor: str = "s", jitter: float = 0
) -> Run:
    """Frames of `length` rows. With a `rate`, the rows come with times, off by about `jitter` seconds."""
    framer = Framer(sensor, [f"{sensor}.{name}" for name in names(rows.shape[1])], scheme, seed=0)
    packed: list[bytes] = []
    random = np.random.default_rng(list(sensor.encode()))
    for part in cut(rows, length or default_frame_rows(rows.shape[1])):
        times = _START + (framer.row + np.arange(len(part))) / rate if rate else None
        if times is not None and jitter:
            times += random.normal(0, jitter, len(times))
        packed += map(pack, framer.encode(part, times, detailed=bool(rate)))
    return framer.header, packed


def _unpack(runs: Sequence[Run]) -> list[Stored]:
    stored: list[Stored] = []
    for run, (header, packed) in enumerate(runs):
        for frame in map(unpack_frame, packed):
            stored.append(Stored(len(stored), run, header, frame, frame.row))
    return stored


def _retention(channels: list[str]) -> Retention:
    """What the store keeps of such a stream by default."""
    return Retention(max(_HISTORY_BYTES // size_in_bytes(len(channels)), 16))


def _fold(*runs: Run) -> None:
    header, _ = runs[0]
    batch = pooling.pool(_unpack(runs), header.channels, _retention(header.channels))
    read_out(merge([batch.moments]), centred=True)


def _pair(*runs: Run) -> None:
    """In the store's batches. As there, a frame is unpacked again for each batch that it has rows in."""
    channels = [channel for header, _ in runs for channel in header.channels]
    bodies = [body for _, packed in runs for body in packed]
    frames = _unpack(runs)
    due = range(max(each.frame.end for each in frames))
    record = Record()
    totals = []
    while frames:
        held = [waiting.Waiting(each.id, each.start, each.frame.end, 0, 0) for each in frames]
        limit = waiting.fitting(held, due, len(channels), long=True).stop
        batch, record = pairing.pair(frames, limit, channels, _retention(channels), record)
        limit = max(batch.progress.values())
        totals.append(merge([batch.moments]))
        frames = [
            each if each.start >= limit else each._replace(frame=unpack_frame(bodies[each.id]), start=limit)
            for each in frames
            if each.frame.end > limit
        ]
        due = range(limit, due.stop)
    read_out(merge(totals), True)


def _report_first_read(what: str, runs: Sequence[Run], rows: Floats, target: float | None) -> None:
    """Several runs are an array's. The two sides take turns, so that both meet the same noise."""
    ours, plain = [], []
    for _ in range(3):
        ours.append(first_read.seconds(runs, len(rows), paired=len(runs) > 1))
        plain += seconds(partial(np.cov, rows, rowvar=False), rounds=1)
    report(f"{what}, first read", rows.size / median(ours), rows.size / median(plain), target)


def fold() -> None:
    """stored bytes to covariance with error bars, against others on the same rows in float64"""
    for width in WIDTHS:
        rows = gaussian_rows(width, _VALUES)
        table = pd.DataFrame(rows, columns=names(width))
        few = rows[: 2**17 // width]
        jobs = [partial(_fold, _encode(rows, scheme)) for scheme in SCHEMES]
        *ours, plain = seconds(*jobs, partial(np.cov, rows, rowvar=False), rounds=5)
        river, precise = seconds(
            lambda table=table: RiverCovariance().update_many(table),  # type: ignore[misc]
            lambda few=few: PreciseCovariance().partial_fit(few).covariance_,  # type: ignore[misc]
            rounds=3,
        )
        for scheme, taken, target in zip(
            SCHEMES, ours, (1.0, 1.5) if width == 512 else (2.5, 5), strict=True
        ):
            report(f"d = {width}, {scheme}, numpy.cov", rows.size / taken, rows.size / plain, target)
        report(f"d = {width}, adaptive, river", rows.size / ours[0], rows.size / river, 1)
        report(f"d = {width}, adaptive, precise", rows.size / ours[0], few.size / precise, 1)


def fold_in_pieces() -> None:
    """the same, adaptive, from 256-row frames of 128 runs and from rows with times, against numpy.cov"""
    for width in WIDTHS[:2]:
        rows = gaussian_rows(width, _VALUES)
        # The store takes 4,096 frames at a time.
        few = rows[: 4096 * 256]
        runs = [_encode(part, "adaptive", 256) for part in np.split(few, 128)]
        timed_runs = [_encode(rows, "adaptive", rate=rate) for rate in _RATES]
        jobs = [partial(_fold, run) for run in timed_runs]
        *timed, short, plain = seconds(*jobs, partial(_fold, *runs), partial(np.cov, rows, rowvar=False))
        report(f"d = {width}, 256-row frames", few.size / short, rows.size / plain)
        for rate, taken in zip(_RATES, timed, strict=True):
            report(f"d = {width}, {rate:,} rows/s, arithmetic", rows.size / taken, rows.size / plain)
        for rate, run in zip(_RATES, timed_runs, strict=True):
            target = 0.3 if width == 64 and rate in _TARGET_RATES else None
            _report_first_read(f"d = {width}, {rate:,} rows/s", [run], rows, target)


def _array_runs(rows: Floats, scheme: Scheme, rate: int, jitter: float = 0) -> list[Run]:
    return [
        _encode(part, scheme, 1000 + 533 * index, rate, f"s{index}", jitter)
        for index, part in enumerate(np.hsplit(rows, 16))
    ]


def array() -> None:
    """the same for 16 paired sensors of 4 channels, in frames of 1,000 to 8,995 rows, against numpy.cov"""
    rows = gaussian_rows(64, _VALUES // 2)
    cases: list[tuple[Scheme, int]] = [
        ("adaptive", 0),
        ("online", 0),
        *(("adaptive", rate) for rate in _RATES),
    ]
    for scheme, rate in cases:
        runs = _array_runs(rows, scheme, rate)
        ours, plain = seconds(partial(_pair, *runs), partial(np.cov, rows, rowvar=False))
        times = f"{rate:,} rows/s" if rate else "no times"
        report(f"{scheme}, {times}, arithmetic", rows.size / ours, rows.size / plain, None if rate else 0.7)
        if rate:
            _report_first_read(f"{scheme}, {times}", runs, rows, 0.1 if rate in _TARGET_RATES else None)
    # Uneven clocks are compared at every second.
    runs = _array_runs(rows, "adaptive", 1, jitter=0.001)
    _report_first_read("1 row/s, 1 ms of jitter", runs, rows, 0.1)


def encode() -> None:
    """rows to packed frames, against numpy.cov"""
    for width in WIDTHS:
        rows = gaussian_rows(width, _VALUES // 4)
        *ours, plain = seconds(
            *(partial(_encode, rows, scheme) for scheme in SCHEMES), partial(np.cov, rows, rowvar=False)
        )
        for scheme, taken in zip(SCHEMES, ours, strict=True):
            report(
                f"d = {width}, {scheme}", rows.size / taken, rows.size / plain, 0.33 if width == 64 else None
            )


def _add_each(sensor: dibit.Sensor, rows: list[object]) -> None:
    for row in rows:
        sensor.add(row)


def _update_each(rows: list[dict[str, float]]) -> None:
    covariance = RiverCovariance()
    for row in rows:
        covariance.update(row)


def add() -> None:
    """Sensor.add a row at a time, with encoding and sending going on, against river's update"""
    with temporary_aggregator() as aggregator:
        for width in WIDTHS:
            rows = gaussian_rows(width, 2**19)
            mappings = [dict(zip(names(width), row, strict=True)) for row in rows.tolist()]
            forms: dict[str, list[object]] = {
                "lists": rows.tolist(),
                "arrays": list(rows),
                "dicts": list(mappings),
            }
            few = mappings[: max(200_000 // width**2, 3)]
            with dibit.Sensor(aggregator.url, f"add-{width}", names(width)) as sensor:
                jobs = [partial(_add_each, sensor, form) for form in forms.values()]
                *ours, river = seconds(*jobs, partial(_update_each, few), rounds=3)
            for form, taken in zip(forms, ours, strict=True):
                report(
                    f"d = {width}, {form}",
                    len(rows) / taken,
                    len(few) / river,
                    10 if width == 10 else None,
                    "rows/s",
                )
