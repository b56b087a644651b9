import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dibit import LimitError, ProtocolError
from dibit_aggregator.answers.covariance import readout
from dibit_aggregator.fold import accumulate
from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_protocol.messages import Limits, unpack_message
from support.tools import gaussian
from support.wire import requests_for

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=1200)


def sample(scheme):
    rows = gaussian(700, 3)
    rows[100, 0], rows[150:170, 1] = 1e6, np.nan
    return requests_for(rows, 700, scheme=scheme, times=np.arange(700.0) ** 1.1)[0]


SAMPLES = [sample("adaptive"), sample("online")]


def read(body):
    """All that the aggregator does with a body. What isn't refused must come out finite."""
    message = unpack_message(body, Limits())
    if not (header := message.header):
        return message
    for frame in message.frames:
        codec.check_frame(frame, header)
    parts = [Part(frame, 0, frame.rows, header) for frame in message.frames]
    moments = accumulate.of_parts(parts)
    assert all(np.isfinite(field).all() for field in moments)
    assert readout.read_out(moments, True).n == sum(frame.rows for frame in message.frames)
    return message


def survives(body):
    try:
        return read(body).frames
    except ProtocolError as error:
        return 0 < len(str(error)) < 600


@seeded
@given(st.binary(max_size=200))
def test_any_bytes_give_frames_or_a_protocol_error(body):
    assert survives(body)


@pytest.mark.slow
@seeded
@given(st.sampled_from(SAMPLES), st.data())
def test_a_message_with_bytes_changed_gives_frames_or_a_protocol_error(body, data):
    at, patch = data.draw(st.integers(0, len(body))), data.draw(st.binary(min_size=1, max_size=8))
    assert survives(body[:at] + patch + body[at + len(patch) :])


anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=4,
)


@pytest.mark.slow
@seeded
@given(st.sampled_from(SAMPLES), st.data())
def test_a_message_with_one_field_changed_gives_frames_or_a_protocol_error(body, data):
    message = msgpack.unpackb(body)
    holder = data.draw(st.sampled_from([message, message["header"], *message["frames"]]))
    key = data.draw(st.sampled_from(sorted({*holder, "mask", "gaps", "piece", "clock", "spikes", "clipped"})))
    old = holder.get(key)
    if isinstance(old, bytes) and len(old) >= 8 and data.draw(st.booleans()):
        at = data.draw(st.integers(0, (len(old) - 8) // 4)) * 4
        patch = data.draw(st.floats().map(struct.Struct("<d").pack) | st.binary(min_size=8, max_size=8))
        holder[key] = old[:at] + patch + old[at + 8 :]
    else:
        holder[key] = data.draw(anything)
    assert survives(msgpack.packb(message))


def test_the_largest_values_that_pass_stay_finite():
    rows = np.random.default_rng(0).choice([-1e140, 1e140], (600, 2))
    for scheme in ("adaptive", "online"):
        assert sum(frame.rows for frame in read(requests_for(rows, 600, scheme=scheme)[0]).frames) == 600


def test_unknown_keys_are_ignored():
    message = msgpack.unpackb(SAMPLES[0])
    for holder in (message, message["header"], message["frames"][0]):
        holder["from the future"] = {"a": [1, 2]}
    assert read(msgpack.packb(message)) == read(SAMPLES[0])


def test_another_version_is_named():
    with pytest.raises(ProtocolError, match="version 3"):
        read(msgpack.packb(msgpack.unpackb(SAMPLES[0]) | {"v": 3}))


def array_of(count, item):
    return b"\xdc" + struct.pack(">H", count) + item * count


@pytest.mark.parametrize(
    "body",
    [
        b"\xdd\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\xdc\x10\x00" * 1000,
        b"\x91" * 500 + b"\x00",
        b"\x91" * 100_000 + b"\x00",
        array_of(500, array_of(4000, b"\x80")),
        array_of(500, array_of(4000, b"\x00")),
        msgpack.packb({"v": 1, "run": bytes(16), "frames": [{}] * 4000}),
    ],
    ids=lambda body: f"{body[:4].hex()}-{len(body)}",
)
def test_a_body_cannot_claim_much_more_memory_than_it_takes(body):
    tracemalloc.start()
    try:
        with pytest.raises(ProtocolError):
            unpack_message(body, Limits())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * len(body) + 3_000_000


@pytest.mark.parametrize(
    ("limit", "flag"),
    [
        ({"max_channels": 2}, "--max-channels"),
        ({"max_frame_rows": 128}, "--max-frame-rows"),
        ({"max_frames": 1}, "--max-frames"),
        ({"max_name_length": 1}, "--max-name-length"),
    ],
)
def test_a_limit_names_its_flag(limit, flag):
    with pytest.raises(LimitError, match=flag):
        unpack_message(SAMPLES[1], Limits(**limit))
