"""libdibit's packets in plain Python: the same bytes, some hundred times more slowly.

It shares its names with libdibit/dibit_packets.c, whose comments give the reasons.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from math import isqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.kinds.budget.plain import _Decoder, _Encoder, _InvalidError, _Model
from dibit_protocol.packets.layout import DIVISORS, HEADER_BYTES, PAUSE_BYTES

_MEMORY = 8192
_MAX_EXPONENT = 191
_MAX_RATIO = 15
_MAX_RECODINGS = 3
_TRIAL = 4
_MASK = 2**64 - 1


class Firmware(NamedTuple):
    """What a device's firmware knows of it: libdibit's `dibit_device`."""

    key: int
    layout: int
    channels: int
    shared_clock: bool
    warmup: int
    gain: int

    def least_size(self, rows: int) -> int:
        if self.warmup:
            return HEADER_BYTES + 3 * self.channels + (rows * self.channels + 3) // 4
        return HEADER_BYTES + 3 + 6 * self.channels + rows * self.channels // 32


def _word(key: int, number: int) -> int:
    mixed = key + (number + 1) * 0x9E3779B97F4A7C15 & _MASK
    mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB & _MASK
    return mixed ^ mixed >> 31


def _lane(seed: int, channel: int, number: int) -> Iterator[int]:
    key = _word(seed, 8 * channel + number)
    for at in count():
        word = _word(key, at)
        yield from (word & 65535, word >> 16 & 65535, word >> 32 & 65535, word >> 48)


def _shifted(rest: int) -> int:
    for _ in range(8):
        rest = rest >> 1 ^ (rest & 1) * 0x96001
    return rest


_CRC = [_shifted(byte) for byte in range(256)]


def head(device: Firmware, position: int, rows: int, body: bytes) -> bytes:
    """The first ten bytes of a packet, given all that follows them."""
    rest = _word(device.key ^ _MASK, device.layout << 8 | device.channels) & 0xFFFFF
    fields = rows << 48 | position
    for byte in fields.to_bytes(HEADER_BYTES, "little") + body:
        rest = rest >> 8 ^ _CRC[rest & 255 ^ byte]
    return (rest << 60 | fields).to_bytes(HEADER_BYTES, "little")


def _within(value: int, least: int, most: int) -> int:
    return max(min(value, most), least)


def _quotient(dividend: int, divisor: int) -> int:
    """Rounded toward zero, as in C."""
    return dividend // divisor if dividend >= 0 else -(-dividend // divisor)


def _logarithm(value: int) -> int:
    length = value.bit_length()
    return value and 8 * length - 8 + (value << 4 >> length & 7)


def _grain(exponent: int) -> int:
    return _within(exponent // 4 - 6, 0, 31)


def _put_grid(encoder: _Encoder, exponent: int, middle: int) -> int:
    grain = _grain(exponent)
    rounded = middle + (1 << grain) // 2 >> grain
    folded = -2 * rounded if rounded < 0 else 2 * rounded + 1
    length = folded.bit_length() - 1
    if length > 15:
        for field in (1, 1), (exponent, 7), (middle + 2**31 >> 16, 16), (middle & 65535, 16):
            encoder.bits(*field)
        return middle
    for field in (0, 1), (exponent, 8), (length, 4), (folded - (1 << length), length):
        encoder.bits(*field)
    return rounded << grain


def _take_grid(decoder: _Decoder) -> tuple[int, int]:
    if decoder.bits(1):
        return decoder.bits(7), (decoder.bits(16) << 16) + decoder.bits(16) - 2**31
    exponent, length = decoder.bits(8), decoder.bits(4)
    folded = (1 << length) + decoder.bits(length)
    return exponent, (folded // 2 if folded % 2 else -folded // 2) << _grain(exponent)


def read_packet_body(
    data: bytes,
    key: int,
    position: int,
    exponents: NDArray[np.uint8],
    origins: NDArray[np.int64],
    levels: NDArray[np.int32],
    /,
) -> bytes | None:
    """Fills the arrays from a budget packet's body, and returns its ratios; or None if it is invalid."""
    decoder = _Decoder(data)
    ratios = bytearray()
    try:
        while decoder.bits(1):
            ratios.append(decoder.bits(4))
            if len(ratios) > _MAX_RECODINGS or not ratios[-1]:
                return None
        for column in range(len(exponents)):
            exponent, origins[column] = _take_grid(decoder)
            exponents[column] = exponent
            if exponent > _MAX_EXPONENT:
                return None
            model = _Model()
            draws = _lane(_word(key, position), column, len(ratios))
            for row, draw in zip(range(len(levels)), draws, strict=False):
                levels[row, column] = (exponent and model.decode(decoder, draw) << 16) - draw
    except _InvalidError:
        return None
    return bytes(ratios) if decoder.finish() else None


@dataclass
class _Channel:
    sum: int = 0
    energy: int = 0
    middle: int = 0
    usual: int = 0
    finest: int = 0
    scale: int = 0
    shift: int = 0


class Packer:
    """One boot of a device. The caller has checked the rows' count, their number and the size."""

    def __init__(self, device: Firmware, boot: int) -> None:
        self._device = device
        self._base = 0 if device.shared_clock else boot << 32
        self._channels = [_Channel() for _ in range(device.channels)]
        self._seen = self._level = 0

    def pack(self, row: int, rows: NDArray[np.int32], size: int, paused: int) -> bytes:
        """The packet, or no bytes if there is no room. `paused` is -1 until the boot has paused."""
        self._columns: list[list[int]] = rows.T.tolist()
        self._count = len(rows)
        self._entries = rows.size
        self._seed = _word(self._device.key, self._base + row)
        if paused < 0:
            announced = len(rows)
            extra = b""
        else:
            announced = 0
            extra = (paused << 12 | len(rows)).to_bytes(PAUSE_BYTES, "little")
        room = size - HEADER_BYTES - len(extra)
        body = self._put_online() if self._device.warmup else self._put_budget(room)
        if not body:
            return b""
        return head(self._device, self._base + row, announced, extra + body) + extra + body

    def _survey(self) -> None:
        before = self._seen
        fades = before >= _MEMORY
        kept = before - before // 4 if fades else before
        self._seen = kept + self._count
        for channel, values in zip(self._channels, self._columns, strict=True):
            channel.middle = _quotient(sum(values), self._count)
            if fades:
                channel.sum = _quotient(channel.sum * kept, before)
                channel.energy -= channel.energy // 4
            channel.sum += sum(values)
            mean = _quotient(channel.sum, self._seen)
            channel.energy += sum(min(abs(value - mean), 2**24) ** 2 for value in values)
            reach = max(values) - min(values)
            usual = _logarithm(channel.energy) - _logarithm(self._seen) >> 2
            channel.usual = _within(usual, -20, _logarithm(reach) // 2 + 12)
            channel.finest = reach and _within(4 * (reach.bit_length() - 7), 1, _MAX_EXPONENT)

    def _put_channel(self, encoder: _Encoder, column: int, ratios: list[int], trial: bool) -> None:
        channel = self._channels[column]
        share = (self._level + column) // len(self._channels)
        exponent = channel.finest and _within(channel.usual + share - 32, channel.finest, _MAX_EXPONENT)
        origin = _put_grid(encoder, exponent, channel.middle)
        if not exponent:
            return
        factor = DIVISORS[exponent % 4] << 16
        values = [(value - origin) * factor >> exponent // 4 for value in self._columns[column]]
        for stage, ratio in enumerate(ratios):
            values = [
                ((value + draw >> 16 << 16) - draw + 32768) * DIVISORS[ratio % 4] >> 5 + ratio // 4
                for value, draw in zip(values, _lane(self._seed, column, stage), strict=False)
            ]
        model = _Model()
        lane = len(ratios) + (_TRIAL if trial else 0)
        for value, draw in zip(values, _lane(self._seed, column, lane), strict=False):
            model.encode(encoder, value + draw >> 16, draw)

    def _put_body(self, ratios: list[int], *, trial: bool) -> tuple[int, bytes]:
        encoder = _Encoder()
        for ratio in ratios:
            encoder.bits(1, 1)
            encoder.bits(ratio, 4)
        encoder.bits(0, 1)
        for column in range(len(self._channels)):
            self._put_channel(encoder, column, ratios, trial)
        unused = encoder.range.bit_length() - 25
        body = encoder.finish()
        return 8 * len(body) - unused, body

    def _choose_level(self, wanted: int, patience: int) -> None:
        channels = len(self._channels)
        for trials in range(1, 13):
            bits, _ = self._put_body([], trial=True)
            octave = _within((bits + min(bits, wanted)) // 4, 1, self._entries)
            move = _within(-((wanted - bits) * 4 * channels // octave), -12 * channels, 12 * channels)
            before = self._level
            self._level = _within(before + move, 0, 96 * channels)
            if self._level == before or (
                move <= channels // 3 + 1 and (move >= -2 * channels or trials >= patience)
            ):
                return

    def _put_budget(self, room: int) -> bytes:
        if first := not self._seen:
            self._level = 52 * len(self._channels)
        self._survey()
        most = 8 * room
        ratios: list[int] = []
        margin = isqrt(min(most, 2 * self._entries) * 3 // 2)
        self._choose_level(most - margin, 8 if first else 2)
        while len(body := self._put_body(ratios, trial=False)[1]) > room:
            if len(ratios) == _MAX_RECODINGS:
                return b""
            ratios.append(3)
            wanted = most - len(ratios) * margin
            while ratios[-1] < _MAX_RATIO and self._put_body(ratios, trial=True)[0] > wanted:
                ratios[-1] += 2
        return body

    def _scale_of(self, channel: _Channel) -> int:
        if not channel.energy:
            return 0
        lift = (64 - channel.energy.bit_length()) // 2
        scale = isqrt((channel.energy << 2 * lift >> 32) // self._seen) * self._device.gain
        power = 22 + channel.shift - lift
        excess = max(scale.bit_length() - 10, -power, 0)
        return power + excess << 10 | scale >> excess

    def _warm_up(self) -> None:
        rows = _within(self._device.warmup - self._seen, 0, self._count)
        self._seen += rows
        for channel, values in zip(self._channels, self._columns, strict=True):
            for value in values[:rows]:
                channel.energy += (abs(value) >> channel.shift) ** 2
                if channel.energy >> 63:
                    channel.energy, channel.shift = channel.energy >> 2, channel.shift + 1
            channel.scale = self._scale_of(channel)

    def _clipping(self, values: list[int], scale: int) -> int:
        length = max(map(abs, values)).bit_length()
        limit = (scale & 1023) << (scale >> 10) + 1 >> length
        sizes = [abs(value) << 15 >> length for value in values]
        lost = sum(
            2 * (size - limit) ** 2 if size < 2 * limit else size**2 - 2 * limit**2
            for size in sizes
            if size > limit
        )
        eighths = _logarithm(lost) - _logarithm(self._count) + 16 * (length - 15)
        return _within((eighths + 129) // 3, 1, 255) if 100 * lost > sum(size**2 for size in sizes) else 0

    def _put_online(self) -> bytes:
        self._warm_up()
        scales = bytearray()
        codes = bytearray((self._entries + 3) // 4)
        for column, (channel, values) in enumerate(zip(self._channels, self._columns, strict=True)):
            power, scale = divmod(channel.scale, 1024)
            draws = _lane(self._seed, column, 0)
            limit = scale << 16
            for at, value in zip(count(column, len(self._channels)), values, strict=False):
                dithered = (value << 30 >> power) + (next(draws) + next(draws) - 65535) * scale
                codes[at // 4] |= (dithered >= -limit) + (dithered >= 0) + (dithered >= limit) << at % 4 * 2
            scales += bytes([channel.scale & 255, channel.scale >> 8, self._clipping(values, channel.scale)])
        return bytes(scales + codes)
