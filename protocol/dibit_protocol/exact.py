"""Rows in full precision: a warm-up, or a flush too short to pay for its ranges."""

from collections.abc import Sequence

import numpy as np

from dibit_protocol.decoded import Part, Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, pack_times
from dibit_protocol.values import MAX_VALUE, Floats


def encode(values: Floats, *, row: int = 0, times: Floats | None = None) -> Frame:
    """A frame of `values`, shaped (rows, channels), with NaN for missing."""
    data = values.astype("<f8").tobytes()
    return Frame(kind="exact", row=row, rows=len(values), times=pack_times(times), data=data)


def check(frame: Frame, channels: int) -> None:
    frame.expect("data", 8 * frame.rows * channels)
    if (np.abs(np.frombuffer(frame.data, dtype="<f8")) > MAX_VALUE).any():
        raise ProtocolError(f"a value is infinite or beyond ±{MAX_VALUE:g}")


def decode(parts: Sequence[Part], channels: int) -> Rows:
    size = 8 * channels
    data = b"".join(part.frame.data[part.start * size : part.stop * size] for part in parts)
    values = np.frombuffer(data, dtype="<f8").reshape(-1, channels)
    # Any NaN is a missing value, but a signalling one would trip every later operation.
    return Rows(np.where(np.isnan(values), np.nan, values), np.zeros(values.shape))
