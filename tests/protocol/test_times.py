import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dibit import ProtocolError
from dibit_protocol import codec
from dibit_protocol.coding import times
from dibit_protocol.kinds import exact
from dibit_protocol.messages import pack
from dibit_protocol.values import MAX_TIME, MIN_TIME
from dibit_sensor.framer import Framer
from support import plain
from support.clocks import row_times
from support.tools import gaussian, names
from support.wire import header_for


def timed(moments, piece=0):
    return exact.encode(np.zeros((len(moments), 1))).model_copy(update=times.describe(moments, True, piece))


def bounds(frame):
    codec.check_frame(frame, header_for(1))
    starts, *found = times.stretches(frame)
    return [np.repeat(each, np.diff(starts, append=frame.rows)) for each in found]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    row_times() | st.lists(st.floats(MIN_TIME, MAX_TIME), min_size=1).map(np.array), st.sampled_from([0, 128])
)
@pytest.mark.slow
def test_every_row_keeps_its_second_whole_or_split(moments, piece):
    frame = timed(moments, piece)
    assert plain.row_seconds(frame.model_dump()) == np.floor(moments).tolist()
    for frames in ([frame], codec.split(frame, header_for(1)) or [frame]):
        earliest, latest = np.concatenate([bounds(each) for each in frames], axis=1)
        assert (np.floor(earliest) == np.floor(moments)).all() and (
            np.floor(latest) == np.floor(moments)
        ).all()
        assert (earliest <= moments + 4e-6).all() and (latest >= moments - 1.01e-3).all()


@pytest.mark.parametrize("rate", [1 / 600, 1, 10, 101.3, 256, 16_000])
@pytest.mark.parametrize("channels", [1, 9])
@pytest.mark.parametrize("outages", [0, 5])
def test_a_regular_logs_times_cost_little(rate, channels, outages):
    rows, numbers = gaussian(20_000, channels), np.arange(20_000)
    moments = 1.6e9 + (numbers + 777 * (numbers * (outages + 1) // 20_000)) / rate

    def size(*arguments, **options):
        return sum(
            map(len, map(pack, Framer("s", names(channels), seed=0).encode(rows, *arguments, **options)))
        )

    assert 8 * (size(moments, detailed=True) - size()) / rows.size < (
        0.1 if outages and channels == 1 else 0.06
    )


@pytest.mark.parametrize(
    ("clock", "cause"),
    [
        (b"\x10", "unknown form"),
        (b"\x02\x00", "unknown form"),
        (b"\x00", "whole numbers"),
        (b"\x00\x00\x84", "whole numbers"),
        (b"\x00\x00\x03", "add up"),
        (b"\x00\x00\x02\x04\x00", "add up"),
        (b"\x00\x01\x04", "outside"),
        (b"\x00\x14\x04", "outside"),
        (b"\x00" + b"\x80" * 6 + b"\x00\x04", "more than 6"),
        (b"\x08rubbish", "DEFLATE"),
        (b"\x08" + zlib.compress(bytes(10**6), wbits=-15), "DEFLATE"),
    ],
    ids=lambda value: value[:4].hex() if isinstance(value, bytes) else "",
)
def test_a_clock_that_cannot_be_is_refused(clock, cause):
    with pytest.raises(ProtocolError, match=cause):
        bounds(timed(np.arange(4.0)).model_copy(update={"clock": clock}))


@pytest.mark.parametrize("start", [-7.5, 1.7e9, 1.7e9 + 0.9999996, 2.5e11 + 0.99])
def test_the_stretches_of_many_frames_are_those_of_each(start):
    random, frames = np.random.default_rng(0), []
    for step in (0, 1e-7, 1e-5, 0.001, 0.01, 1 / 3, 0.999, 1, 1.001, 60):
        for rows in (1, 2, 3, 1500):
            moments = start + step * np.arange(rows)
            even = times.describe(moments, True, 128) | {"clock": bytes([times.Form.EVEN])}
            jittered = times.describe(moments + random.random(rows), True)
            for fields in (even, even | {"clock": b""}, jittered):
                frames.append(SimpleNamespace(rows=rows, **fields))
    source, rows, found = times.stretches_of(frames)
    for index, frame in enumerate(frames):
        alone = times.stretches(frame)
        for ours, theirs in zip(found, alone, strict=True):
            assert ours[source == index].tolist() == theirs.tolist()
        assert rows[source == index].tolist() == np.diff(alone.starts, append=frame.rows).tolist()
