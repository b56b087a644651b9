"""Reading, checking, decoding and splitting a frame of any kind."""

from collections.abc import Sequence

from dibit_protocol.coding import times
from dibit_protocol.decoded import Blocks, Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.kinds import KINDS
from dibit_protocol.values import BLOCK, MAX_ROW, ceil_div

_FIELDS = {field for kind in KINDS.values() for field in kind.model_fields}
# Unknown keys are ignored, but another kind's field would be data that its sender takes to be counted.
_FOREIGN = {name: _FIELDS - set(kind.model_fields) for name, kind in KINDS.items()}


def parse_frame(content: object) -> Frame:
    """A frame of the kind that an unpacked map names. Raises ValueError, as a validator does."""
    name = content.get("kind") if isinstance(content, dict) else None
    if not isinstance(content, dict) or not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"a frame is a map whose kind is one of {', '.join(KINDS)}")
    for field in _FOREIGN[name].intersection(content):
        if content[field] != b"":
            raise ValueError(f"this kind of frame has no {field}")
    return KINDS[name].model_validate(content)


def check_frame(frame: Frame, header: Header) -> None:
    """Raise ProtocolError unless the frame decodes to finite values in a run with this header."""
    try:
        if frame.scheme not in (None, header.scheme):
            raise ProtocolError(f"the run's scheme is {header.scheme}")
        if frame.end > MAX_ROW:
            raise ProtocolError(f"row numbers end at {MAX_ROW}")
        frame.check(header)
        times.check(frame)
    except ProtocolError as error:
        raise ProtocolError(f"The {frame.kind} frame at row {frame.row} is invalid: {error}.") from None


def decode(parts: Sequence[Part]) -> Rows | Blocks:
    """Parts of checked frames that are all of one kind and equally wide."""
    return parts[0].frame.decode(parts)


def split(frame: Frame, header: Header) -> tuple[Frame, Frame] | None:
    """Two frames that decode to just what this one does, or None if it is too short to split."""
    for grain in (frame.piece, BLOCK, frame.grain):
        if 0 < grain < frame.rows and not grain % frame.grain:
            middle = ceil_div(frame.rows, grain) // 2 * grain
            return frame.cut(0, middle, header), frame.cut(middle, frame.rows, header)
    return None
