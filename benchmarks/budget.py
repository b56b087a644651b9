"""The budget kind's speed, against zlib on the same rows as float32."""

import zlib
from functools import partial

import numpy as np

from benchmarks.harness import WIDTHS, cut, gaussian_rows, names, report, seconds
from dibit_protocol import codec, native
from dibit_protocol.frame import Part
from dibit_protocol.header import Header
from dibit_protocol.messages import pack, unpack_frame
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows


def _encode(rows: Floats, bits: float) -> tuple[Header, list[bytes]]:
    framer = Framer("s", names(rows.shape[1]), seed=0, bits=bits)
    parts = cut(rows, default_frame_rows(rows.shape[1]))
    packed = [pack(frame) for part in parts for frame in framer.encode(part)]
    return framer.header, packed


def _decode(header: Header, packed: list[bytes]) -> None:
    for frame in map(unpack_frame, packed):
        codec.decode([Part(frame, 0, frame.rows, header)])


def speed() -> None:
    """rows to packed budget frames, and those to values and noise, against zlib on the rows as float32"""
    print(f"  {native.DESCRIPTION}")
    for width, bits in [*((width, 2) for width in WIDTHS), (10, 0.25), (10, 1), (10, 8)]:
        rows = gaussian_rows(width, 2**20 if native.COMPILED else 2**15)
        plain = rows.astype(np.float32).tobytes()
        encoding, compressing, decoding, decompressing = seconds(
            partial(_encode, rows, bits),
            partial(zlib.compress, plain),
            partial(_decode, *_encode(rows, bits)),
            partial(zlib.decompress, zlib.compress(plain)),
        )
        case = f"d = {width}, bits = {bits}"
        report(f"{case}, encoding", rows.size / encoding, rows.size / compressing, 0.5)
        report(f"{case}, decoding", rows.size / decoding, rows.size / decompressing, 0.25)
