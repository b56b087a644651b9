"""libdibit's spans in plain Python: the same bytes, some hundred times more slowly.

It follows docs/budget.md, and shares its names with libdibit/dibit.c, whose comments give the reasons.
"""

from collections import deque
from operator import mul

import numpy as np
from numpy.typing import NDArray

MAX_CODE = 8191
ABSENT = -32768

_STEP = 1 << 14
_MAX_VALUE = 1 << 27
_UNITY = 1 << 24
_TOTAL = 1 << 16
_HALF = 32728
_REACH = 31
_ESCAPE = 2 * _HALF + 2 * _REACH + 1
_MIN_RANGE = 1 << 24
_FIRST_CHANCES = (1024, 32768, 32768, 64512)
# fmt: off
_MASS = (
    0, 5746, 11144, 15926, 19947, 23183, 25697, 27597, 29005, 30032, 30774, 31306, 31687, 31959, 32153,
    32292, 32392, 32464, 32517, 32556, 32585, 32608, 32625, 32638, 32649, 32658, 32666, 32672, 32678,
    32683, 32687, 32691, 32694, 32697, 32700, 32702, 32705, 32707, 32709, 32711, 32712, 32714, 32715,
    32716, 32718, 32719, 32720, 32720, 32721, 32722, 32723, 32723, 32724, 32724, 32725, 32725, 32726,
    32726, 32726, 32727, 32727, 32727, 32728, 32728, 32728,
)
_MOMENT = (
    0, 717, 2740, 5725, 9240, 12877, 16330, 19414, 22051, 24231, 25992, 27387, 28481, 29330, 29984, 30487,
    30874, 31171, 31403, 31583, 31724, 31842, 31933, 32006, 32071, 32126, 32177, 32217, 32258, 32293,
    32323, 32353, 32377, 32401, 32426, 32444, 32470, 32488, 32507, 32526, 32536, 32556, 32567, 32577,
    32599, 32610, 32622, 32622, 32633, 32646, 32658, 32658, 32671, 32671, 32684, 32684, 32698, 32698,
    32698, 32713, 32713, 32713, 32728, 32728, 32728,
)
# fmt: on


class _InvalidError(Exception):
    pass


class _Encoder:
    def __init__(self) -> None:
        self.bytes = bytearray()
        self.low = 0
        self.range = 2**32 - 1

    def put(self, start: int, stop: int) -> None:
        unit = self.range >> 16
        self._advance(unit * start)
        self.range = unit * (stop - start)
        while self.range < _MIN_RANGE:
            self.bytes.append(self.low >> 24)
            self.low = (self.low & 0xFFFFFF) << 8
            self.range = self.range << 8

    def bits(self, bits: int, count: int) -> None:
        self.put(bits << 16 - count, bits + 1 << 16 - count)

    def finish(self) -> bytes:
        self._advance(_MIN_RANGE - 1)
        return bytes([*self.bytes, self.low >> 24])

    def _advance(self, distance: int) -> None:
        carry, self.low = divmod(self.low + distance, 2**32)
        at = len(self.bytes)
        while carry:
            at -= 1
            carry, self.bytes[at] = divmod(self.bytes[at] + 1, 256)


class _Decoder:
    def __init__(self, data: bytes) -> None:
        self.bytes = data + bytes(3)
        self.offset = int.from_bytes(self.bytes[:4], "big")
        self.range = 2**32 - 1
        self.position = 4

    def peek(self) -> int:
        point = self.offset // (self.range >> 16)
        if point >= _TOTAL:
            raise _InvalidError
        return point

    def take(self, start: int, stop: int) -> None:
        unit = self.range >> 16
        self.offset -= unit * start
        self.range = unit * (stop - start)
        while self.range < _MIN_RANGE:
            if self.position >= len(self.bytes):
                raise _InvalidError
            self.offset = self.offset << 8 | self.bytes[self.position]
            self.range = self.range << 8
            self.position += 1

    def bits(self, count: int) -> int:
        bits = self.peek() >> 16 - count
        self.take(bits << 16 - count, bits + 1 << 16 - count)
        return bits

    def finish(self) -> bool:
        return self.position == len(self.bytes) and self.offset < _MIN_RANGE


def _clamp(value: int, limit: int) -> int:
    if value > limit:
        return limit
    return -limit if value < -limit else value


def _ratio(value: int, size: int) -> int:
    size += _STEP // 50
    return _clamp(value, 2 * size) * (2**29 // size) >> 17


class _Model:
    def __init__(self) -> None:
        self.trend = self.prediction = 0
        self.mean = self.last = self.swing = self.roughness = self.count = 0
        self.slope = _UNITY - _UNITY // 8
        self.fast = self.slow = _STEP // 2
        self.weights = [0] * 8
        self.residuals = deque([0] * 8, 8)
        self.ratios = deque([0] * 8, 8)

    def encode(self, encoder: _Encoder, code: int, draw: int) -> None:
        self._predict(draw)
        index, rest = divmod(code - self.code, 1 << self.shift)
        start, stop = _ESCAPE, _TOTAL
        if abs(index) <= _REACH:
            start, stop = self._below(index), self._below(index + 1)
        encoder.put(start, stop)
        if start == _ESCAPE:
            encoder.bits(code + MAX_CODE, 14)
        elif self.shift:
            encoder.bits(rest, self.shift)
        self._learn(code, stop - start)

    def decode(self, decoder: _Decoder, draw: int) -> int:
        self._predict(draw)
        point = decoder.peek()
        if point >= _ESCAPE:
            start, stop = _ESCAPE, _TOTAL
            decoder.take(start, stop)
            code = decoder.bits(14) - MAX_CODE
        else:
            index, start, stop = 0, self._below(0), self._below(1)
            while point < start and index > -_REACH:
                index, start, stop = index - 1, self._below(index - 1), start
            while point >= stop and index < _REACH:
                index, start, stop = index + 1, stop, self._below(index + 2)
            if not start <= point < stop:
                raise _InvalidError
            decoder.take(start, stop)
            code = self.code + (index << self.shift) + (decoder.bits(self.shift) if self.shift else 0)
        if abs(code) > MAX_CODE:
            raise _InvalidError
        self._learn(code, stop - start)
        return code

    def _predict(self, draw: int) -> None:
        self.code, self.fraction = divmod(self.prediction + (draw >> 2), _STEP)
        self.scale = max(self.fast + (self.slow - self.fast >> 2), 32)
        self.shift = max(self.scale.bit_length() - 15, 0)

    def _look_up(self, table: tuple[int, ...], index: int) -> int:
        scale = self.scale >> self.shift
        distance = min(abs(index * _STEP - (self.fraction >> self.shift)), 16 * scale - 1)
        knot, rest = divmod(distance * (2**26 // scale) >> 16, 256)
        return table[knot] + ((table[knot + 1] - table[knot]) * rest >> 8)

    def _below(self, index: int) -> int:
        mass = self._look_up(_MASS, index)
        return _HALF + (mass if index > 0 else -mass) + index + _REACH

    def _learn(self, code: int, width: int) -> None:
        index = code - self.code
        error = middle = index * _STEP - self.fraction + _STEP // 2
        size = abs(middle)
        if self.scale < _STEP // 2 and width > 64:
            lower, upper = self._look_up(_MOMENT, index), self._look_up(_MOMENT, index + 1)
            size = self.scale * abs(upper - lower) // width
            error += _clamp((-size if upper < lower else size) - middle, _STEP // 2)
            size = abs(error) if index else self.scale * (upper + lower) // width
        elif self.scale < _STEP // 2:
            size -= _STEP // 2 - self.scale
            error = -size if middle < 0 else size
        self._adapt(error, size)

    def _adapt(self, error: int, size: int) -> None:
        self.count += 1
        level = min(self.count.bit_length() - 1, 8)
        if not self.count % 256:
            self.weights = [_clamp(weight, 16 * _UNITY) for weight in self.weights]
        value = _clamp(self.prediction + error, _MAX_VALUE)
        deviation = self.last - self.mean
        residual = value - self.trend
        self.last = value
        if level:
            self.mean += value - self.mean + 32 >> 6
            self.residuals.appendleft(residual)
        self.trend = self.mean + (self.slope * (value - self.mean) >> 24)
        self.prediction = _clamp(self.trend + (sum(map(mul, self.weights, self.residuals)) >> 24), _MAX_VALUE)
        if not level:
            return
        self.fast += size - self.fast >> min(level, 3)
        self.slow += min(size, 4 * self.scale) - self.slow >> min(level, 5)
        self.swing += abs(deviation) + (abs(residual) >> 2) - self.swing >> min(level, 6)
        self.roughness += abs(residual) - self.roughness >> min(level, 3)
        lean = _ratio(residual, self.swing) * _ratio(deviation, self.swing)
        self.slope = _clamp(self.slope + (lean >> level), _UNITY)
        gain = _ratio(error, self.scale + self.roughness >> 1) >> (6 if level < 7 else 7)
        self.weights = [
            weight + gain * ratio for weight, ratio in zip(self.weights, self.ratios, strict=True)
        ]
        self.ratios.appendleft(_ratio(residual, self.roughness))


class _Gaps:
    """The chance that an entry is absent, by whether the ones above it and to its left are."""

    def __init__(self) -> None:
        self.chances = list(_FIRST_CHANCES)

    def learn(self, context: int, absent: bool) -> tuple[int, int]:
        """Returns the share of the probability that the outcome had."""
        chance = self.chances[context]
        self.chances[context] += 65535 - chance >> 5 if absent else -(chance >> 5)
        return (0, chance) if absent else (chance, _TOTAL)


def _gap_context(absent_above: bool, absent_beside: bool) -> int:
    return int(absent_above) + 2 * int(absent_beside)


def encode_span(codes: NDArray[np.int16], draws: NDArray[np.uint16], varies: bytes, /) -> bytes:
    if (((codes > MAX_CODE) | (codes < -MAX_CODE)) & (codes != ABSENT)).any():
        raise ValueError(f"a code lies beyond {MAX_CODE}")
    encoder = _Encoder()
    gaps = _Gaps()
    left = [0] * len(codes)
    for channel, coded in enumerate(varies):
        column = codes[:, channel].tolist()
        model = _Model()
        above = False
        gappy = ABSENT in column
        encoder.bits(gappy, 1)
        for code, draw, beside in zip(column, draws[:, channel].tolist(), left, strict=True):
            absent = code == ABSENT
            if gappy:
                encoder.put(*gaps.learn(_gap_context(above, beside == ABSENT), absent))
            if coded and not absent:
                model.encode(encoder, code, draw)
            above = absent
        left = column
    return encoder.finish()


def decode_span(data: bytes, draws: NDArray[np.uint16], varies: bytes, codes: NDArray[np.int16], /) -> bool:
    decoder = _Decoder(data)
    gaps = _Gaps()
    left = [0] * len(codes)
    try:
        for channel, coded in enumerate(varies):
            column = []
            model = _Model()
            absent = False
            gappy = decoder.bits(1)
            for draw, beside in zip(draws[:, channel].tolist(), left, strict=True):
                if gappy:
                    context = _gap_context(absent, beside == ABSENT)
                    absent = decoder.peek() < gaps.chances[context]
                    decoder.take(*gaps.learn(context, absent))
                if absent:
                    column.append(ABSENT)
                else:
                    column.append(model.decode(decoder, draw) if coded else 0)
            codes[:, channel] = left = column
    except _InvalidError:
        return False
    return decoder.finish()
