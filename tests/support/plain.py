"""docs/protocol.md in plain Python: no NumPy, and nothing from the package."""

import math
import struct
import zlib

import msgpack

WRAP = 2**64


def word(key, k):
    z = (key + (k + 1) * 0x9E3779B97F4A7C15) % WRAP
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % WRAP
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % WRAP
    return z ^ (z >> 31)


def draw(key, first_row, d, n):
    return (word(key, first_row * d + n // 4) >> 16 * (n % 4)) & 65535


def doubles(data):
    return [value for (value,) in struct.iter_unpack("<d", data)]


def unit_value(bits):
    return struct.unpack("<d", bytes(6) + struct.pack("<H", bits))[0]


def missing_entries(frame, d):
    rows = frame["rows"]
    if mask := frame.get("mask"):
        return {e for e in range(rows * d) if mask[e // 8] >> (e % 8) & 1}
    found, at, length, absent = set(), 0, 0, False
    for byte in frame.get("gaps", b""):
        length += byte
        if byte < 255:
            if absent:
                found |= {place % rows * d + place // rows for place in range(at, at + length)}
            at, length, absent = at + length, 0, not absent
    return found


def decode_frame(frame, header):
    """Rows of (value, noise variance), with (None, 0) for a missing entry."""
    d, data = len(header["channels"]), frame["data"]
    if frame["kind"] == "exact":
        entries = [(None if math.isnan(value) else value, 0) for value in doubles(data)]
    else:
        entries, missing = [], missing_entries(frame, d)
        spikes = dict(struct.iter_unpack("<Id", frame.get("spikes", b"")))
        scale, origin = doubles(header.get("scale", b"")), doubles(frame.get("origin", b""))
        units = [unit_value(bits) for (bits,) in struct.iter_unpack("<H", frame.get("unit", b""))]
        for e in range(frame["rows"] * d):
            code, j = data[e // 4] >> 2 * (e % 4) & 3, e % d
            block, i = divmod(e, 128 * d)
            if e in missing:
                entries.append((None, 0))
            elif e in spikes:
                entries.append((spikes[e], 0))
            elif frame["kind"] == "online":
                entries.append(((code - 1.5) * scale[j], scale[j] ** 2 / 4))
            else:
                bottom, top = frame["ranges"][2 * (block * d + j) :][:2]
                step = (top - bottom) * units[j] / 3
                r = draw(header["key"], frame["row"] + 128 * block, d, i) & 16383
                value = origin[j] + bottom * units[j] + step * (16384 * code + r - 8191.5) / 16384
                entries.append((value, step**2 / 12))
    return [entries[start : start + d] for start in range(0, len(entries), d)]


def decode_requests(bodies):
    """The rows of every frame in these requests."""
    headers, rows = {}, []
    for message in map(msgpack.unpackb, bodies):
        header = headers[message["run"]] = message.get("header") or headers[message["run"]]
        for frame in message["frames"]:
            rows += decode_frame(frame, header)
    return rows


def row_seconds(frame):
    """The second in which each row of a frame with a `clock` lies."""
    first, last, rows = min(doubles(frame["times"])), max(doubles(frame["times"])), frame["rows"]
    form, data, base = frame["clock"][0], frame["clock"][1:], math.floor(first)
    if form & 2:
        step = (last - first) / max(rows - 1, 1)
        line = [base + round((i * step + (first - base)) * 1e6) / 1e6 for i in range(rows)]
        return [math.floor(min(max(t, first), last)) for t in [first, *line[1:-1], last][-rows:]]
    numbers, number, shift = [], 0, 0
    for byte in zlib.decompress(data, -15) if form & 8 else data:
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128:
            numbers.append(number)
            number = shift = 0
    seconds, half = [], len(numbers) // 2
    for step, count in zip(numbers[:half], numbers[half:], strict=True):
        base += -(step + 1) // 2 if step % 2 else step // 2
        seconds += [base] * count
    return seconds


def pack_codes(codes):
    return bytes(
        sum(code << 2 * k for k, code in enumerate(codes[at : at + 4])) for at in range(0, len(codes), 4)
    )


def encode_online(rows, scale, key, row):
    d, codes = len(scale), []
    for e, x in enumerate(value for each in rows for value in each):
        (block, i), limit = divmod(e, 128 * d), scale[e % d]
        a = x + limit * ((sum(draw(key, row + 128 * block, d, 2 * i + k) for k in (0, 1)) - 65535) / 65536)
        codes.append((a >= -limit) + (a >= 0) + (a >= limit))
    return {"kind": "online", "row": row, "rows": len(rows), "data": pack_codes(codes)}


def encode_adaptive(rows, key, row):
    d, columns = len(rows[0]), list(zip(*rows, strict=True))
    origin = [min(column) for column in columns]
    bits = [struct.unpack("<4H", struct.pack("<d", (max(each) - min(each)) / 255))[3] + 1 for each in columns]
    units, ranges, codes = [unit_value(each) for each in bits], [], []
    for start in range(0, len(rows), 128):
        block = [
            [(x - origin[j]) / units[j] for j, x in enumerate(each)] for each in rows[start : start + 128]
        ]
        bounds = [(math.floor(min(column)), math.ceil(max(column))) for column in zip(*block, strict=True)]
        ranges += [bound for pair in bounds for bound in pair]
        for i, x in enumerate(value for each in block for value in each):
            bottom, top = bounds[i % d]
            place = round(49152 * (x - bottom) / (top - bottom)) if top > bottom else 0
            codes.append((place + 16383 - (draw(key, row + start, d, i) & 16383)) >> 14)
    return {
        "kind": "adaptive",
        "row": row,
        "rows": len(rows),
        "data": pack_codes(codes),
        "origin": struct.pack(f"<{d}d", *origin),
        "unit": struct.pack(f"<{d}H", *bits),
        "ranges": bytes(ranges),
    }
