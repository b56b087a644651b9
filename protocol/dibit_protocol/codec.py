"""Checking, decoding and splitting a frame of any kind."""

from collections.abc import Sequence

import numpy as np

from dibit_protocol import adaptive, exact, gaps, online
from dibit_protocol.decoded import Blocks, Part, Rows, pack_numbered, spikes_of
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import BLOCK, Frame, Scheme, ceil_div
from dibit_protocol.packing import code_bytes
from dibit_protocol.values import MAX_ROW

_FOREIGN_FIELDS = {
    "exact": ("origin", "unit", "ranges", "spikes", "clipped", "gaps", "mask"),
    "online": ("origin", "unit", "ranges", "spikes"),
    "adaptive": ("clipped",),
}
_CHECKS = {"exact": exact.check, "online": online.check, "adaptive": adaptive.check}


def check_frame(frame: Frame, channels: int, scheme: Scheme, scale: bytes = b"") -> None:
    """Raise ProtocolError unless the frame decodes to finite values in a run of this description."""
    try:
        if frame.kind not in ("exact", scheme):
            raise ProtocolError(f"the run's scheme is {scheme}")
        if frame.kind == "online" and not scale:
            raise ProtocolError("the run has no scale yet; send it in the run's header")
        if frame.end > MAX_ROW:
            raise ProtocolError(f"row numbers end at {MAX_ROW}")
        for field in _FOREIGN_FIELDS[frame.kind]:
            if getattr(frame, field):
                raise ProtocolError(f"this kind of frame has no {field}")
        _CHECKS[frame.kind](frame, channels)
        frame.check_times()
        gaps.check(frame, channels)
    except ProtocolError as error:
        raise ProtocolError(f"The {frame.kind} frame at row {frame.row} is invalid: {error}.") from None


def decode_blocks(parts: Sequence[Part], channels: int) -> Blocks:
    """Parts of checked frames that are all online or all adaptive."""
    return (online.decode if parts[0].frame.kind == "online" else adaptive.decode)(parts, channels)


def decode_rows(parts: Sequence[Part], channels: int) -> Rows:
    """Parts of checked frames that are all of one kind."""
    if parts[0].frame.kind == "exact":
        return exact.decode(parts, channels)
    return decode_blocks(parts, channels).to_rows()


def split(frame: Frame, channels: int) -> tuple[Frame, Frame] | None:
    """Two frames that decode to just what this one does, or None if it is too short to split."""
    for grain in (frame.piece, BLOCK, 1 if frame.kind == "exact" else 0):
        if 0 < grain < frame.rows:
            middle = ceil_div(frame.rows, grain) // 2 * grain
            return _cut(frame, 0, middle, channels), _cut(frame, middle, frame.rows, channels)
    return None


def _cut(frame: Frame, start: int, stop: int, channels: int) -> Frame:
    piece = frame.piece or frame.rows
    times = frame.times[start // piece * 16 : ceil_div(stop, piece) * 16]
    fields: dict[str, object] = {"row": frame.row + start, "rows": stop - start, "times": times}
    if frame.kind == "exact":
        fields["data"] = frame.data[8 * channels * start : 8 * channels * stop]
    else:
        lost = online.reported_loss(frame, channels, stop - start)
        fields["data"] = code_bytes(frame.data, start, stop, channels)
        fields["ranges"] = adaptive.range_bytes(frame, start, stop, channels)
        fields["spikes"] = pack_numbered(*spikes_of(frame, start, stop, channels))
        fields["clipped"] = pack_numbered(np.flatnonzero(lost), lost[lost > 0])
        fields["gaps"], fields["mask"] = gaps.encode(gaps.decode(frame, channels, start, stop))
    return frame.model_copy(update=fields)
