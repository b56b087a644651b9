"""Folding spectra in one process."""

from functools import partial

import numpy as np
from scipy import signal

from benchmarks.harness import cut, gaussian_rows, names, report, seconds
from dibit_aggregator.answers.spectra import density
from dibit_aggregator.fold import pooling, segments, spectra
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import Retention
from dibit_protocol.header import Header
from dibit_protocol.messages import pack, unpack_frame
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows

_SHAPE = spectra.Shape(segment=1024, channels=16, complex=False)
_VALUES = 2**21
_RATE = 1000
_HISTORY_BYTES = 32 * 2**20


def _encode(rows: Floats, bits: float | None) -> tuple[Header, list[bytes]]:
    framer = Framer("s", names(rows.shape[1]), seed=0, bits=bits)
    length = default_frame_rows(rows.shape[1])
    parts = zip(cut(rows, length), cut(1.7e9 + np.arange(len(rows)) / _RATE, length), strict=True)
    packed = [pack(frame) for part in parts for frame in framer.encode(*part, detailed=True)]
    return framer.header, packed


def _fold(header: Header, packed: list[bytes]) -> None:
    frames = [unpack_frame(body) for body in packed]
    stored = [Stored(index, 1, header, frame, frame.row) for index, frame in enumerate(frames)]
    stored = segments.remembering(stored)
    batch = pooling.pool(stored, header.channels, Retention(room=1024))
    kept = Retention(room=max(_HISTORY_BYTES // _SHAPE.size, 16))
    found = segments.fold(stored, batch, {}, header.channels, _SHAPE, kept).spectra
    total = spectra.merge_groups([found], np.zeros(len(found.pairs), dtype=np.int64), _SHAPE)
    density.read_out(total, 0, _SHAPE, _RATE)


def _each_pair(columns: Floats) -> None:
    for first, column in enumerate(columns):
        signal.csd(column, columns[first:], _RATE, nperseg=_SHAPE.segment)


def fold() -> None:
    """stored bytes to moments and spectra by time, against scipy.signal.csd on the same rows in float64"""
    rows = gaussian_rows(_SHAPE.channels, _VALUES)
    columns = np.ascontiguousarray(rows.T)
    fixed, budget, *theirs = seconds(
        partial(_fold, *_encode(rows, None)),
        partial(_fold, *_encode(rows, 2.1)),
        partial(signal.csd, columns[:, None], columns, _RATE, nperseg=_SHAPE.segment),
        partial(_each_pair, columns),
        rounds=3,
    )
    # The baseline is the quicker of one broadcast call and a call for each row of the upper triangle.
    for what, taken in (("fixed codes", fixed), ("bits=2.1", budget)):
        report(
            f"d = {_SHAPE.channels}, {what}, scipy.signal.csd", rows.size / taken, rows.size / min(theirs), 1
        )
