"""What a budget frame decodes to, whole, in parts and cut, and what is refused."""

import json
import struct
from pathlib import Path

import msgpack
import numpy as np
import pytest

from dibit_protocol import codec
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Part
from dibit_protocol.kinds.budget import frame as budget
from dibit_protocol.kinds.budget import plain
from dibit_protocol.messages import Limits, pack, pack_message, unpack_frame, unpack_message
from support.budgeting import awkward, decoded, one_frame
from support.tools import ROOT, gaussian

VECTORS = json.loads((Path(__file__).parents[1] / "data" / "v2" / "budget.json").read_text())


@pytest.mark.parametrize("bits", [0.25, 2, 8])
@pytest.mark.parametrize("length", [5, 129, 4097, 9000])
def test_every_value_comes_back_within_half_a_step(bits, length):
    rows = awkward(length)
    values, noise, _ = decoded(*one_frame(rows, bits, first_row=2**52 + 3))
    present = ~np.isnan(rows)
    assert (np.isnan(values) == ~present).all()
    assert (np.abs(values - rows) <= np.sqrt(3 * noise) + 2e-16 * np.abs(rows))[present].all()
    assert not noise[~present].any()
    assert not noise[:, 3].any()


@pytest.mark.parametrize("size", [5e-324, 1e-300, 1e-160, 1e140])
@pytest.mark.parametrize("bits", [0.25, 8])
def test_the_smallest_and_largest_values_decode(size, bits):
    rows = np.sign(gaussian(600, 3)) * size
    rows[1:, 2] = -size
    values, noise, _ = decoded(*one_frame(rows, bits))
    assert (np.abs(values - rows) <= max(100 * size, 1e-307)).all()
    assert np.isfinite(noise).all()


@pytest.mark.parametrize("bits", [0.5, 3])
def test_the_error_is_uniform_white_and_unrelated_to_the_signal(bits):
    rows = gaussian(60_000, 2).cumsum(axis=0) % 50
    values, noise, kurtosis = decoded(*one_frame(rows, bits))
    error = (values - rows) / np.sqrt(noise)
    assert np.mean(error**2) == pytest.approx(1, abs=0.01)
    assert np.mean(error**4) == pytest.approx(kurtosis, abs=0.03)
    links = np.corrcoef(np.hstack([error[1:], error[:-1], rows[1:]]).T)[:2]
    assert np.abs(links - np.eye(2, 6)).max() < 4 / np.sqrt(len(rows))


def test_spikes_go_exactly_and_leave_their_neighbours_alone():
    rows = gaussian(4096, 2)
    rows[[7, 8, 900], 0] = 1e12, -3e11, 500
    values, noise, _ = decoded(*one_frame(rows))
    assert values[[7, 8, 900], 0].tolist() == [1e12, -3e11, 500]
    assert np.count_nonzero(noise == 0) == 3
    assert noise.max() < 0.2


def test_any_parts_of_any_frames_decode_like_the_wholes():
    frames = [one_frame(awkward(9000, seed), seed=seed) for seed in (0, 1)]
    wholes = [decoded(*each) for each in frames]
    cuts = [(1, 8192, 9000), (0, 128, 131), (1, 0, 1), (0, 2944, 8500), (0, 0, 4096)]
    found = codec.decode([Part(frames[at][0], start, stop, frames[at][1]) for at, start, stop in cuts])
    for field in (0, 1):
        expected = np.vstack([wholes[at][field][start:stop] for at, start, stop in cuts])
        np.testing.assert_array_equal(found[field], expected)


def test_halves_of_halves_decode_to_exactly_what_the_whole_did():
    frame, header = one_frame(awkward(9000), first_row=77)
    whole, frames = decoded(frame, header), [frame]
    for _ in range(7):
        frames = [unpack_frame(pack(half)) for each in frames for half in codec.split(each, header) or [each]]
        for field in (0, 1):
            found = np.vstack([decoded(each, header)[field] for each in frames])
            np.testing.assert_array_equal(found, whole[field])
    assert max(each.rows for each in frames) == 128


def _spike(at, value=1.0):
    return struct.pack("<Id", at, value)


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("data", lambda old: old[:-1], "does not decode"),
        ("data", lambda old: old + b"\0", "does not decode"),
        ("data", lambda old: b"", "does not decode"),
        ("row", lambda old: old + 1, "does not decode"),
        ("rows", lambda old: old + 50, "does not decode"),
        ("rows", lambda old: 2**40, "sizes holds"),
        ("sizes", lambda old: b"\xff" * 4, "does not decode"),
        ("steps", lambda old: old[2:], "steps holds"),
        ("steps", lambda old: b"\xff\xff" + old[2:], "a step or an origin"),
        ("steps", lambda old: struct.pack("<H", (1023 + 474) << 5) + old[2:], "times its step"),
        ("origins", lambda old: b"", "origins holds"),
        ("origins", lambda old: old + b"\0", "origins must"),
        ("origins", lambda old: b"\0" * 4 + b"\x80", "origins must"),
        ("origins", lambda old: b"\x80" * 10 + b"\0" * 4, "origins must"),
        ("origins", lambda old: b"\xff\x7f\0\0\0", "a step or an origin"),
        ("spikes", lambda old: b"\0", "whole records"),
        ("spikes", lambda old: _spike(10_000), "inside the frame"),
        ("spikes", lambda old: _spike(3) + _spike(3), "rising order"),
        ("spikes", lambda old: _spike(3, np.nan), "a spike is not"),
    ],
)
def test_a_frame_that_does_not_decode_is_refused(field, change, cause):
    frame, header = one_frame(gaussian(5000, 2))
    with pytest.raises(ProtocolError, match=cause):
        codec.check_frame(frame.model_copy(update={field: change(getattr(frame, field))}), header)


def test_a_wrong_key_is_refused():
    frame, header = one_frame(gaussian(1000, 2))
    with pytest.raises(ProtocolError, match="another run's key"):
        codec.check_frame(frame, header.model_copy(update={"key": 1}))


def test_damaged_fields_are_refused_or_decode_to_finite_values_and_split():
    frame, header = one_frame(awkward(300))
    random, passed = np.random.default_rng(0), 0
    for field in random.choice(["data", "steps", "origins", "spikes"], 600):
        content = bytearray(getattr(frame, field))
        at = random.integers(len(content))
        content[at : at + random.choice([0, 1, 1, 1, 2])] = random.bytes(1)
        damaged = frame.model_copy(update={field: bytes(content)})
        try:
            values, noise, _ = decoded(damaged, header)
        except ProtocolError:
            continue
        passed += 1
        assert not np.isinf(values * values).any() and np.isfinite(noise).all()
        halves = [decoded(half, header).values for half in codec.split(damaged, header)]
        np.testing.assert_array_equal(np.vstack(halves), values)
    assert 50 < passed < 550


def test_a_tiny_frame_weighs_what_it_decodes_to_and_goes_as_version_2():
    frame, _ = one_frame(np.ones((60_000, 4)))
    assert len(pack(frame)) < 500
    assert frame.weight(4) == 240_000
    assert msgpack.unpackb(pack_message(bytes(16), None, [pack(frame)]))["v"] == 2


@pytest.mark.parametrize("coder", [budget.coder, plain], ids=["in use", "plain"])
def test_the_published_vectors(coder, monkeypatch):
    for span in VECTORS["spans"]:
        codes = np.array(span["codes"], dtype=np.int16).reshape(-1, len(span["varies"]))
        draws = budget.draws_for(span["key"], span["row"], *codes.shape)
        assert coder.encode_span(codes, draws, bytes(span["varies"])).hex() == span["bytes"]
        found = np.empty_like(codes)
        assert coder.decode_span(bytes.fromhex(span["bytes"]), draws, bytes(span["varies"]), found)
        assert (found == codes).all()

    monkeypatch.setattr(budget, "coder", coder)
    budget._decode_span.cache_clear()
    for request in VECTORS["requests"]:
        message = unpack_message(bytes.fromhex(request["body"]), Limits())
        values, noise, _ = decoded(message.frames[0], message.header)
        np.testing.assert_array_equal(values.ravel(), np.array(request["values"], dtype=float))
        np.testing.assert_array_equal(noise.sum(axis=0), request["noise_sums"])


def test_the_specification_has_the_tables_and_the_examples_of_the_code():
    page = " ".join((ROOT / "docs" / "budget.md").read_text().split())
    for table in (plain._MASS, plain._MOMENT):
        assert " ".join(map(str, table)) in page
    for example in (bytes.fromhex(VECTORS["spans"][0]["bytes"]), budget._pack_origins(np.ones(1))):
        assert f"`{example.hex(' ').upper()}`" in page
