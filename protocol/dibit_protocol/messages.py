"""The message that a sensor posts, as msgpack. Reading one raises ProtocolError and nothing else."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar

import msgpack
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from dibit_protocol.codec import parse_frame
from dibit_protocol.errors import LimitError, ProtocolError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.kinds import KINDS, online
from dibit_protocol.values import printable

VERSION = 2
MEDIA_TYPE = "application/msgpack"
RUN_ID_BYTES = 16

# How the packed header of a complex run ends. Version 1 would ignore that, and take the parts for channels.
_COMPLEX = msgpack.packb("complex") + msgpack.packb(True)


class Limits(BaseModel):
    """How large a message may be."""

    # Holds 64 million codes: minutes of a fast array, yet quick to read and check.
    max_body_bytes: int = Field(default=16 * 2**20, ge=1024)
    # A float64 matrix of this width takes 32 MiB.
    max_channels: int = Field(default=2048, ge=1)
    max_frame_rows: int = Field(default=65536, ge=128)
    max_frames: int = Field(default=1024, ge=1)
    max_name_length: int = Field(default=128, ge=1)
    # A message nests 3 deep; the rest is room for keys that this version ignores.
    max_nesting: int = Field(default=8, ge=3, le=500)

    def check_names(self, channels: Sequence[str], *others: str) -> None:
        if len(channels) > self.max_channels:
            raise LimitError(
                f"{len(channels)} channels exceed the limit of {self.max_channels} (--max-channels)."
            )
        for name in (*channels, *others):
            if len(name) > self.max_name_length:
                raise LimitError(
                    f'The name "{name[:40]}…" exceeds {self.max_name_length} characters (--max-name-length).'
                )


class Message(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)

    v: int
    run: bytes = Field(min_length=RUN_ID_BYTES, max_length=RUN_ID_BYTES)
    header: Header | None = None
    known: bool = False
    """The run has been acknowledged before, so its header must not bring a deleted stream back."""
    frames: list[Annotated[Frame, PlainValidator(parse_frame)]] = Field(min_length=1, fail_fast=True)


def pack(item: Header | Frame) -> bytes:
    packed: bytes = msgpack.packb(item.model_dump(exclude_defaults=True), buf_size=1024)
    return packed


def pack_message(run: bytes, header: bytes | None, frames: Sequence[bytes], known: bool = False) -> bytes:
    """A message around a header and frames that are packed already, in the oldest version that has them."""
    version = max((KINDS[_kind_of(frame)].version for frame in frames), default=1)
    if header and header.endswith(_COMPLEX):
        version = max(version, 2)
    packer = msgpack.Packer(buf_size=256)
    fields = {"v": packer.pack(version), "run": packer.pack(run)}
    if header:
        if known:
            fields["known"] = packer.pack(True)
        fields["header"] = header
    fields["frames"] = packer.pack_array_header(len(frames))
    opening = [packer.pack(key) + value for key, value in fields.items()]
    return b"".join([packer.pack_map_header(len(fields)), *opening, *frames])


def _kind_of(packed: bytes) -> str:
    """`pack` writes the kind first: a map's head, the key, and a string whose first byte holds its length."""
    start = packed.index(b"kind") + 5
    return packed[start : start + packed[start - 1] % 32].decode()


_Item = TypeVar("_Item")


def explain(errors: Sequence[Any]) -> str:
    """The first of pydantic's errors in one line, without the input that caused it."""
    where = ".".join(str(step)[:40] for step in errors[0]["loc"])
    cause = str(errors[0]["msg"]).removeprefix("Value error, ")
    return printable(f"{where}: {cause}" if where else cause)[:400]


def _validate(parse: Callable[[object], _Item], what: str, content: object) -> _Item:
    try:
        return parse(content)
    except ValidationError as error:
        raise ProtocolError(f"Invalid {what}: {explain(error.errors())}.") from None


def _unpack_stored(parse: Callable[[object], _Item], what: str, packed: bytes) -> _Item:
    """From an outbox or a database, where its size was checked on the way in."""
    try:
        return _validate(parse, what, msgpack.unpackb(packed))
    except (ValueError, msgpack.UnpackException) as error:
        raise ProtocolError(f"A stored {what} is damaged: {error!r:.200}.") from None


def unpack_header(packed: bytes) -> Header:
    return _unpack_stored(Header.model_validate, "header", packed)


def unpack_frame(packed: bytes) -> Frame:
    return _unpack_stored(parse_frame, "frame", packed)


def unpack_message(body: bytes, limits: Limits) -> Message:
    """A message from anyone. Its frames are still to be checked against their run (`check_frame`)."""
    content = _unpack_bounded(body, limits)
    if not isinstance(content, dict):
        raise ProtocolError("A message must be a msgpack map.")
    version = content.get("v")
    if version not in range(1, VERSION + 1):
        said = f"version {version}" if isinstance(version, int) else 'no version in "v"'
        raise ProtocolError(f"The message has {said}; this aggregator reads version {VERSION}.")
    message = _validate(Message.model_validate, "message", content)
    if len(message.frames) > limits.max_frames:
        raise LimitError(f"The message exceeds the limit of {limits.max_frames} frames (--max-frames).")
    if header := message.header:
        limits.check_names(header.channels, header.sensor)
        if header.scale:
            online.check_scale(header.scale, len(header.channels))
    end = 0
    for frame in message.frames:
        if frame.rows > limits.max_frame_rows:
            raise LimitError(f"A frame exceeds the limit of {limits.max_frame_rows} rows (--max-frame-rows).")
        if frame.row < end:
            raise ProtocolError(f"The frame at row {frame.row} begins before the one ahead of it ends.")
        end = frame.end
    return message


def _unpack_bounded(body: bytes, limits: Limits) -> object:
    """Unpack without letting a byte on the wire become a hundred in memory."""
    room = 2 * limits.max_channels + 32 * limits.max_frames
    depths: dict[int, int] = {}

    def admit(container: list[object] | dict[object, object]) -> object:
        nonlocal room
        room -= len(container) + 1
        if room < 0:
            raise LimitError("The message holds too many items (--max-frames, --max-channels).")
        items = container.values() if isinstance(container, dict) else container
        inner = [depths[id(item)] for item in items if type(item) is dict or type(item) is list]
        depths[id(container)] = depth = 1 + max(inner, default=0)
        if depth > limits.max_nesting:
            raise msgpack.StackError
        return container

    longest = 2 * max(limits.max_channels, limits.max_frames)
    try:
        # A dry run builds nothing, and proves that every declared length is backed by bytes.
        scanner = msgpack.Unpacker(max_buffer_size=len(body) + 1, read_size=len(body) + 1)
        scanner.feed(body)
        scanner.skip()
        return msgpack.unpackb(
            body,
            object_hook=admit,
            list_hook=admit,
            max_array_len=longest,
            max_map_len=64,
            max_str_len=max(4 * limits.max_name_length, 1024),
            max_ext_len=0,
        )
    except msgpack.StackError:
        raise ProtocolError(f"The message nests deeper than {limits.max_nesting} (--max-nesting).") from None
    except (ValueError, msgpack.UnpackException) as error:
        if "max_array_len" in str(error):
            raise LimitError(f"A list is longer than {longest} (--max-channels, --max-frames).") from None
        raise ProtocolError(f"The body is not a valid message: {error!r:.100}.") from None
