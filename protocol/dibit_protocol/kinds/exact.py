"""Rows in full precision: a warm-up, or a flush too short to pay for its ranges."""

from collections.abc import Sequence

import numpy as np

from dibit_protocol.decoded import Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.values import MAX_VALUE, Floats


class Exact(Frame):
    grain = 1

    def check(self, header: Header) -> None:
        self.expect("data", 8 * self.rows * len(header.channels))
        if (np.abs(np.frombuffer(self.data, dtype="<f8")) > MAX_VALUE).any():
            raise ProtocolError(f"a value is infinite or beyond ±{MAX_VALUE:g}")

    @staticmethod
    def decode(parts: Sequence[Part]) -> Rows:
        channels = parts[0].channels
        size = 8 * channels
        data = b"".join(part.frame.data[part.start * size : part.stop * size] for part in parts)
        values = np.frombuffer(data, dtype="<f8").reshape(-1, channels)
        # Any NaN is a missing value, but a signalling one would trip every later operation.
        return Rows(np.where(np.isnan(values), np.nan, values), np.zeros(values.shape))

    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        size = 8 * len(header.channels)
        return {"data": self.data[size * start : size * stop]}


def encode(values: Floats, *, row: int = 0) -> Exact:
    """A frame of `values`, shaped (rows, channels), with NaN for missing."""
    data = values.astype("<f8").tobytes()
    return Exact(kind="exact", row=row, rows=len(values), data=data)
