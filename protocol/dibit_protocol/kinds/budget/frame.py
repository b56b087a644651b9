"""The budget frame: spans that each decode alone, with a step and an origin for every channel."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dibit_protocol import native
from dibit_protocol.coding import dither
from dibit_protocol.coding.packing import NUMBERED
from dibit_protocol.decoded import Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.kinds.budget.plain import ABSENT, MAX_CODE
from dibit_protocol.values import BLOCK, MAX_SCALE, MAX_VALUE, Floats, ceil_div

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native as coder
else:
    from dibit_protocol.kinds.budget import plain as coder

# Starting a model afresh costs a channel about 0.02 bit per value at this length.
SPAN = 4096

_KURTOSIS = 1.8
# A step travels as the exponent and the top five bits of a float64.
STEP_SHIFT = np.uint64(47)
# Where each group of seven bits lies in a float64, counted from the top.
_GROUPS = np.arange(0, 64, 7, dtype=np.uint64)

_CodesAndDraws = tuple[NDArray[np.int16], NDArray[np.uint16]]


class Span(NamedTuple):
    """Rows `start` to `stop` of a frame. A step of 0 marks a channel that equals its origin."""

    start: int
    stop: int
    steps: Floats
    origins: Floats
    data: bytes


class Budget(Frame):
    scheme = "adaptive"
    version = 2

    skip: int = Field(default=0, ge=0, lt=SPAN, multiple_of=BLOCK)
    sizes: bytes = b""
    steps: bytes = b""
    origins: bytes = b""
    spikes: bytes = b""

    def weight(self, channels: int) -> int:
        """A byte a value, since the entries are decoded one by one however few bytes hold them."""
        return max(len(self.data), self.rows * channels)

    def check(self, header: Header) -> None:
        channels = len(header.channels)
        count = ceil_div(self.skip + self.rows, SPAN)
        self.expect("sizes", 4 * (count - 1))
        self.expect("steps", 2 * count * channels)
        records, rest = divmod(len(self.spikes), NUMBERED.itemsize)
        spikes = np.frombuffer(self.spikes, dtype=NUMBERED, count=records)
        if rest or (np.diff(spikes["at"].astype(np.int64), append=self.rows * channels) <= 0).any():
            raise ProtocolError("spikes must hold whole records, inside the frame and in rising order")
        if not _within(spikes["value"], MAX_VALUE):
            raise ProtocolError(f"a spike is not a number within ±{MAX_VALUE:g}")
        for span in self.spans(channels):
            if not (_within(span.steps, MAX_SCALE) and _within(span.origins, MAX_SCALE)):
                raise ProtocolError(f"a step or an origin is not a number within ±{MAX_SCALE:g}")
            codes, _ = self._codes(span, header.key, slice(None))
            may_overflow = span.steps.max() * MAX_CODE > MAX_SCALE
            if may_overflow and not _within(np.where(codes == ABSENT, 0, codes) * span.steps, MAX_SCALE):
                raise ProtocolError(f"a code times its step lies beyond ±{MAX_SCALE:g}")

    def spans(self, channels: int) -> list[Span]:
        steps = (np.frombuffer(self.steps, dtype="<u2").astype(np.uint64) << STEP_SHIFT).view(np.float64)
        origins = _unpack_origins(self.origins, len(steps))
        rows = pairwise([0, *range(SPAN - self.skip, self.rows, SPAN), self.rows])
        sizes = np.frombuffer(self.sizes, dtype="<u4").tolist()
        data = [self.data[start:stop] for start, stop in pairwise([0, *accumulate(sizes), len(self.data)])]
        steps, origins = steps.reshape(-1, channels), origins.reshape(-1, channels)
        return [Span(start, stop, steps[at], origins[at], data[at]) for at, (start, stop) in enumerate(rows)]

    @staticmethod
    def decode(parts: Sequence[Part]) -> Rows:
        edges = [0, *accumulate(part.stop - part.start for part in parts)]
        values, noise = np.empty((2, edges[-1], parts[0].channels))
        # In each frame's own order, so that parts which share a span find it decoded.
        order = sorted(range(len(parts)), key=lambda at: (id(parts[at].frame), parts[at].start))
        for _, alike in groupby(order, key=lambda at: id(parts[at].frame)):
            indices = list(alike)
            frame = cast(Budget, parts[indices[0]].frame)
            spans = frame.spans(values.shape[1])
            for at in indices:
                place = slice(edges[at], edges[at + 1])
                frame._fill(parts[at], spans, values[place], noise[place])
        return Rows(values, noise, _KURTOSIS)

    def _fill(self, part: Part, spans: list[Span], values: Floats, noise: Floats) -> None:
        for span, inside in _overlaps(spans, part.start, part.stop):
            codes, draws = self._codes(span, part.header.key, inside)
            place = slice(span.start + inside.start - part.start, span.start + inside.stop - part.start)
            _widen(codes, draws, span, values[place], noise[place])
        if self.spikes:
            spikes = self._spikes_in(part.start, part.stop, part.channels)
            values.ravel()[spikes["at"]] = spikes["value"]
            noise.ravel()[spikes["at"]] = 0

    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        """A span that is cut is coded again. Its codes, steps and dither stay, and so do its values."""
        channels = len(header.channels)
        spans = []
        for span, inside in _overlaps(self.spans(channels), start, stop):
            if inside.stop - inside.start < span.stop - span.start:
                span = span._replace(data=encode_span(*self._codes(span, header.key, inside), span.steps))
            spans.append(span)
        spikes = self._spikes_in(start, stop, channels).tobytes()
        return {"skip": (self.skip + start) % SPAN, "spikes": spikes, **span_fields(spans)}

    def remembering(self) -> Frame:
        return _Remembering.model_construct(**dict(self), decoded={})

    def _codes(self, span: Span, key: int, rows: slice) -> _CodesAndDraws:
        codes, draws = self._all_codes(span, key)
        return codes[rows], draws[rows]

    def _all_codes(self, span: Span, key: int) -> _CodesAndDraws:
        varies = (span.steps != 0).tobytes()
        return _decode_span(span.data, varies, key, self.row + span.start, span.stop - span.start)

    def _spikes_in(self, start: int, stop: int, channels: int) -> NDArray[np.void]:
        """The records of these rows, with positions counted from the first of them."""
        spikes = np.frombuffer(self.spikes, dtype=NUMBERED)
        first, after = np.searchsorted(spikes["at"], [start * channels, stop * channels])
        inside = spikes[first:after].copy()
        inside["at"] -= start * channels
        return inside


class _Remembering(Budget):
    """Keeps each span that it has decoded, in four bytes an entry."""

    decoded: dict[tuple[int, int, int, bytes], Any] = Field(exclude=True)

    def _all_codes(self, span: Span, key: int) -> _CodesAndDraws:
        name = key, self.row + span.start, self.row + span.stop, span.data
        if name not in self.decoded:
            self.decoded[name] = super()._all_codes(span, key)
        found: _CodesAndDraws = self.decoded[name]
        return found


def draws_for(key: int, row: int, rows: int, channels: int) -> NDArray[np.uint16]:
    """One draw for each entry, shaped (rows, channels). `row` is the number of a block's first row."""
    states = dither.block_states([(key, row)], [ceil_div(rows, BLOCK)], channels)
    draws = dither.draws(states, min(rows, BLOCK) * channels)
    return np.ascontiguousarray(draws.reshape(-1, channels)[:rows], dtype=np.uint16)


def encode_span(codes: NDArray[np.int16], draws: NDArray[np.uint16], steps: Floats) -> bytes:
    return coder.encode_span(codes, draws, (steps != 0).tobytes())


def span_fields(spans: Sequence[Span]) -> dict[str, bytes]:
    steps = np.concatenate([span.steps for span in spans])
    return {
        "data": b"".join(span.data for span in spans),
        "sizes": np.array([len(span.data) for span in spans[:-1]], dtype="<u4").tobytes(),
        "steps": (steps.view(np.uint64) >> STEP_SHIFT).astype("<u2").tobytes(),
        "origins": _pack_origins(np.concatenate([span.origins for span in spans])),
    }


# A fold may take a span in many short parts, a call for each.
@lru_cache(maxsize=2)
def _decode_span(data: bytes, varies: bytes, key: int, row: int, rows: int) -> _CodesAndDraws:
    draws = draws_for(key, row, rows, len(varies))
    codes = np.empty(draws.shape, dtype=np.int16)
    if not coder.decode_span(data, draws, varies, codes):
        raise ProtocolError(f"the span at row {row} does not decode: it is damaged, or has another run's key")
    return codes, draws


def _widen(
    codes: NDArray[np.int16], draws: NDArray[np.uint16], span: Span, values: Floats, noise: Floats
) -> None:
    """Fills `values` and `noise` with what the codes stand for. All four are shaped (rows, channels).

    A value is origin + step·(code + 1/2 − (draw + 1/2)/65536), and its noise variance is step²/12.
    """
    # NumPy is slow along short rows, so many are taken as one.
    joined = math.gcd(len(codes), BLOCK)
    steps, origins = np.tile([span.steps, span.origins], joined)
    np.add((codes.astype(np.int32) << 16) - draws, 32767.5, out=values)
    long_rows = values.reshape(-1, len(steps))
    long_rows *= steps / 65536
    long_rows += origins
    noise.reshape(long_rows.shape)[:] = steps * steps / 12
    if (absent := codes == ABSENT).any():
        values[absent] = np.nan
        noise[absent] = 0


def _overlaps(spans: list[Span], start: int, stop: int) -> list[tuple[Span, slice]]:
    """The spans that hold any of these rows, and which of their own rows those are."""
    return [
        (span, slice(max(start - span.start, 0), min(stop, span.stop) - span.start))
        for span in spans
        if span.start < stop and span.stop > start
    ]


def _within(values: Floats, limit: float) -> bool:
    return bool((np.abs(values) <= limit).all())


def _pack_origins(origins: Floats) -> bytes:
    """Seven bits to a byte from the top, until the rest is zero. A byte's top bit says if more follow."""
    rests = origins.view(np.uint64)[:, None] << _GROUPS
    groups = rests >> np.uint64(57)
    more_follow = rests << np.uint64(7) != 0
    groups[more_follow] |= np.uint64(128)
    return bytes(groups[(rests != 0) | (_GROUPS == 0)].astype(np.uint8))


def _unpack_origins(packed: bytes, count: int) -> Floats:
    groups = np.frombuffer(packed, dtype=np.uint8)
    if not count <= len(groups) <= count * len(_GROUPS):
        raise ProtocolError(f"origins holds {len(groups)} bytes, which can't be {count} numbers")
    edges = np.append(0, np.flatnonzero(groups < 128) + 1)
    lengths = np.diff(edges)
    if len(lengths) != count or edges[-1] != len(groups) or lengths.max() > len(_GROUPS):
        raise ProtocolError(f"origins must hold {count} numbers of at most {len(_GROUPS)} bytes each")
    places = _GROUPS[np.arange(len(groups)) - np.repeat(edges[:-1], lengths)]
    bits = np.bitwise_or.reduceat(groups.astype(np.uint64) << np.uint64(57) >> places, edges[:-1])
    return cast(Floats, bits.view(np.float64))
