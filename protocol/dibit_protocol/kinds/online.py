"""The paper's online scheme: a scale from the warm-up, then four levels under triangular dither."""

import math
from collections.abc import Sequence

import numpy as np

from dibit_protocol.coding import dither, gaps
from dibit_protocol.coding.packing import (
    NUMBERED,
    code_bytes,
    gather_codes,
    gather_exceptions,
    pack_codes,
    pack_numbered,
)
from dibit_protocol.coding.quantizers import two_bit_codes
from dibit_protocol.decoded import STEP, Blocks
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.values import MAX_SCALE, MAX_VALUE, Floats, ceil_div

HORIZON = 1_000_000
C = 0.7

# Averaged over the signal, the noise is distributed as the sum of three uniform variables.
_KURTOSIS = 2.6
# A smaller share of a frame's energy lost to clipping is normal, and not worth its bytes.
REPORTED_LOSS = 0.01


def warmup_rows(horizon: int) -> int:
    """n0 = ⌈3 ln N⌉ for a planned length N."""
    return max(1, math.ceil(3 * math.log(horizon)))


def warmup_scale(warmup: Floats, horizon: int, c: float = C) -> Floats:
    """λ̃ = c·√(mean(x²)·ln N) per channel, from rows shaped (n0, channels). One with no values gets 0."""
    present = np.maximum(np.count_nonzero(~np.isnan(warmup), axis=0), 1)
    scale: Floats = c * np.sqrt(np.nansum(warmup * warmup, axis=0) / present * math.log(horizon))
    return scale


def energy(values: Floats) -> Floats:
    """Σx² per channel, over the values present."""
    total: Floats = np.einsum("ij,ij->j", values, values)
    return np.nansum(values * values, axis=0) if np.isnan(total).any() else total


def clipping_loss(values: Floats, scale: Floats) -> Floats:
    """The energy per channel that the estimate is expected to lack because values lay beyond ±λ̃.

    Past λ̃ the dither reaches the outer level ever more surely, and a value x loses 2·(|x| − λ̃)². From 2λ̃ on
    it counts as 2λ̃², and so loses x² − 2λ̃².
    """
    size = np.abs(values)
    at = np.flatnonzero(size > scale)
    channel = at % len(scale)
    over = size.ravel()[at]
    limit = scale[channel]
    lost = np.where(over < 2 * limit, 2 * (over - limit) ** 2, over**2 - 2 * limit**2)
    return np.bincount(channel, lost, minlength=len(scale)).astype(np.float64)


class Online(Frame):
    scheme = "online"

    clipped: bytes = b""
    gaps: bytes = b""
    mask: bytes = b""

    def check(self, header: Header) -> None:
        channels = len(header.channels)
        if not header.scale:
            raise ProtocolError("the run has no scale yet; send it in the run's header")
        self.expect("data", ceil_div(self.rows * channels, 4))
        if self.clipped:
            if len(self.clipped) % NUMBERED.itemsize or len(self.clipped) > channels * NUMBERED.itemsize:
                raise ProtocolError("clipped must hold whole records, at most one per channel")
            report = np.frombuffer(self.clipped, dtype=NUMBERED)
            lost = report["value"]
            if not ((report["at"] < channels) & (lost >= 0) & (lost <= 2 * self.rows * MAX_VALUE**2)).all():
                raise ProtocolError("clipped names a channel or an energy that can't be")
        gaps.check(self, channels)

    @staticmethod
    def decode(parts: Sequence[Part]) -> Blocks:
        channels = parts[0].channels
        packed, rows = gather_codes(parts)
        packed_scales = b"".join(part.header.scale for part in parts)
        scales = np.frombuffer(packed_scales, dtype="<f8").reshape(-1, channels)
        counts = [part.blocks for part in parts]
        gain, noise = (np.repeat(each, counts, axis=0) for each in (scales / STEP, scales * scales / 4))
        exceptions = gather_exceptions(parts, gaps.in_part)
        states = np.empty((len(rows), 0), dtype=np.uint64)
        base = np.zeros(gain.shape)
        return Blocks(packed, states, rows, base, gain, noise, _KURTOSIS, *exceptions)

    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        channels = len(header.channels)
        lost = self._lost(channels) * ((stop - start) / self.rows)
        return {
            "data": code_bytes(self.data, start, stop, channels),
            "clipped": pack_numbered(np.flatnonzero(lost), lost[lost > 0]),
            **gaps.encode(gaps.decode(self, channels, start, stop)),
        }

    def clipping(self, channels: int) -> Floats | None:
        return self._lost(channels) / self.rows if self.clipped else None

    def _lost(self, channels: int) -> Floats:
        report = np.frombuffer(self.clipped, dtype=NUMBERED)
        return np.bincount(report["at"], report["value"], minlength=channels).astype(np.float64)


def encode(values: Floats, scale: Floats, key: int, *, row: int = 0) -> Online:
    """A frame of `values`, shaped (rows, channels), with NaN for missing."""
    dithered = dither.triangular(key, values.shape, row)
    dithered *= scale
    dithered += values
    lost = clipping_loss(values, scale)
    clipped = np.flatnonzero(lost > REPORTED_LOSS * energy(values))
    return Online(
        kind="online",
        row=row,
        rows=len(values),
        data=pack_codes(two_bit_codes(dithered, scale)),
        clipped=pack_numbered(clipped, lost[clipped]),
        **gaps.encode(np.isnan(values)),
    )


def check_scale(scale: bytes, channels: int) -> None:
    if len(scale) != 8 * channels:
        raise ProtocolError(f"scale holds {len(scale)} bytes where {8 * channels} are needed")
    values = np.frombuffer(scale, dtype="<f8")
    if not ((values >= 0) & (values <= MAX_SCALE)).all():
        raise ProtocolError(f"a scale is not between 0 and {MAX_SCALE:g}")
