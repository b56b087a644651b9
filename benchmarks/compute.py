"""Folding and encoding in one process."""

from functools import partial

import numpy as np
import pandas as pd
from precise import EmpiricalCovariance as PreciseCovariance
from river.covariance import EmpiricalCovariance as RiverCovariance

import dibit
from benchmarks.harness import SCHEMES, WIDTHS, cut, gaussian_rows, names, report, seconds
from dibit.launch import temporary_aggregator
from dibit_aggregator.answers.covariance import read_out
from dibit_aggregator.fold import pooling
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.moments import merge
from dibit_aggregator.fold.timeline import Retention
from dibit_protocol.header import Header, Scheme
from dibit_protocol.messages import pack, unpack_frame
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows

# Eight megabytes of frames: what a busy aggregator folds at once.
_ENTRIES = 2**25
_RETENTION = Retention(room=1024)


def _encode(rows: Floats, scheme: Scheme) -> tuple[Header, list[bytes]]:
    framer = Framer("s", names(rows.shape[1]), scheme, seed=0)
    packed = [
        pack(frame) for part in cut(rows, default_frame_rows(rows.shape[1])) for frame in framer.encode(part)
    ]
    return framer.header, packed


def _fold(header: Header, packed: list[bytes]) -> None:
    frames = [unpack_frame(body) for body in packed]
    stored = [Stored(index, 0, header, frame, frame.row) for index, frame in enumerate(frames)]
    read_out(merge([pooling.pool(stored, header.channels, _RETENTION).moments]), True)


def fold() -> None:
    """stored bytes to covariance with error bars, against others on the same rows in float64"""
    for width in WIDTHS:
        rows = gaussian_rows(width, _ENTRIES)
        table, few = pd.DataFrame(rows, columns=names(width)), rows[: 2**17 // width]
        jobs = [partial(_fold, *_encode(rows, scheme)) for scheme in SCHEMES]
        *ours, plain = seconds(*jobs, partial(np.cov, rows, rowvar=False), rounds=5)
        river, precise = seconds(
            lambda table=table: RiverCovariance().update_many(table),  # type: ignore[misc]
            lambda few=few: PreciseCovariance().partial_fit(few).covariance_,  # type: ignore[misc]
            rounds=3,
        )
        for scheme, taken, target in zip(SCHEMES, ours, (1.0, 1.5), strict=True):
            report(f"d = {width}, {scheme}, numpy.cov", rows.size / taken, rows.size / plain, target)
        report(f"d = {width}, adaptive, river", rows.size / ours[0], rows.size / river, 1)
        report(f"d = {width}, adaptive, precise", rows.size / ours[0], few.size / precise, 1)


def encode() -> None:
    """rows to packed frames, against numpy.cov"""
    for width in WIDTHS:
        rows = gaussian_rows(width, _ENTRIES // 4)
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
