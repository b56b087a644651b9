import numpy as np

from dibit._local.pipeline import Pipeline
from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_sensor.framer import Framer, default_frame_rows
from support.tools import names


def framer_for(rows, bits, seed=0):
    return Framer("s", names(rows.shape[1]), bits=bits, seed=seed)


def one_frame(rows, bits=2, seed=0, first_row=0):
    framer = framer_for(rows, bits, seed)
    framer.row = first_row
    (frame,) = framer.encode(rows)
    return frame, framer.header


def decoded(frame, header):
    codec.check_frame(frame, header)
    return codec.decode([Part(frame, 0, frame.rows, header)])


def through(rows, bits, seed=0, length=None, times=None):
    """The estimate from frames of `length` rows, and the bits per value of their requests."""
    pipeline = Pipeline(framer_for(rows, bits, seed))
    length = length or default_frame_rows(rows.shape[1])
    for start in range(0, len(rows), length):
        pipeline.add(rows[start : start + length], None if times is None else times[start : start + length])
    return pipeline.result(), 8 * pipeline.size / rows.size


def awkward(rows, seed=0):
    """Offset, tiny, huge, constant, smooth, spiked, gappy and wholly missing channels."""
    random = np.random.default_rng(seed)
    values = random.standard_normal((rows, 8)) * [1, 1e-12, 1e12, 0, 1, 1, 1, np.nan]
    values += [1e9, 0, 0, 0.1, 0, 0, 0, 0]
    values[:, 4] = values[:, 4].cumsum()
    values[rows // 3, 5] = values[-1, 5] = 1e12
    values[random.random(rows) < 0.1, 6] = values[rows // 4 : rows // 2, 3] = np.nan
    return values
