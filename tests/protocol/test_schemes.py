import numpy as np
import pytest

from dibit_protocol import codec
from dibit_protocol.coding import dither, gaps, times
from dibit_protocol.coding.packing import pack_codes
from dibit_protocol.decoded import Rows
from dibit_protocol.kinds import adaptive, exact, online
from support import plain
from support.tools import gaussian, names
from support.wire import decode, header_for

SHAPES = [(1, 1), (5, 1), (7, 3), (128, 2), (129, 5), (300, 7), (257, 33)]


def rough(rows, channels, missing=0.0):
    """Offsets, spikes, an outage and scattered gaps."""
    random = np.random.default_rng(rows)
    values = gaussian(rows, channels) * 10.0 ** random.integers(-3, 4, channels) + 50
    values[rows // 2, 0] = 1e9
    if missing:
        values[rows // 3 : rows // 2, -1] = np.nan
        values[random.random(values.shape) < missing] = np.nan
    return values


def encode(kind, values, key=77, row=0):
    """A frame, and its run's scale."""
    scale = np.full(values.shape[1], 40.0) if kind == "online" else None
    if kind == "exact":
        return exact.encode(values, row=row), None
    [frame] = (
        [online.encode(values, scale, key, row=row)]
        if kind == "online"
        else adaptive.encode(values, key, row=row)
    )
    return frame, scale


def adaptive_rows(values, key):
    frames = adaptive.encode(values, key)
    found = [decode(frame, values.shape[1], key) for frame in frames]
    return Rows(
        np.concatenate([each.values for each in found]), np.concatenate([each.noise for each in found])
    )


def test_the_generator_is_splitmix64():
    states = dither.block_states([(0, 0)], [1], 1)
    assert dither.draws(states, 12).copy().view("<u8")[0].tolist() == [
        0xE220A8397B1DCDAF,
        0x6E789E6AA1B965F4,
        0x06C45D188009454F,
    ]
    assert dither.draws(states, 4)[0].tolist() == [52655, 31517, 43065, 57888]


@pytest.mark.parametrize("shape", SHAPES)
def test_codes_go_four_to_a_byte(shape):
    codes = np.random.default_rng(0).integers(0, 4, shape, dtype=np.uint8)
    packed = pack_codes(codes)
    assert packed == plain.pack_codes(codes.ravel().tolist())
    frame = online.Online(kind="online", row=0, rows=shape[0], data=packed)
    assert (decode(frame, shape[1], scale=np.ones(shape[1])).values + 1.5 == codes).all()


@pytest.mark.parametrize("missing", [0, 1e-9, 0.4])
@pytest.mark.parametrize("kind", ["exact", "online", "adaptive"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_protocol_page_decodes_what_the_package_does(shape, kind, missing):
    values, key = rough(*shape, missing), 2**64 - 5
    frame, scale = encode(kind, values, key, row=2**52 + 3)
    header = {"channels": names(shape[1]), "key": key, "scale": b"" if scale is None else scale.tobytes()}
    expected = np.array(plain.decode_frame(frame.model_dump(), header), dtype=float)
    found = decode(frame, shape[1], key, scale)
    assert (np.isnan(found.values) == np.isnan(values)).all()
    np.testing.assert_allclose(found.values, expected[..., 0], rtol=1e-9)
    np.testing.assert_allclose(found.noise, expected[..., 1], rtol=1e-12)


def test_the_protocol_page_encodes_what_the_package_does():
    values = gaussian(300, 3)
    ours = online.encode(values, np.array([1.0, 2.0, 3.0]), 9, row=42)
    assert ours.data == plain.encode_online(values.tolist(), [1, 2, 3], 9, 42)["data"]
    [ours], theirs = adaptive.encode(values, 9, row=42), plain.encode_adaptive(values.tolist(), 9, 42)
    assert {key: getattr(ours, key) for key in theirs} == theirs


@pytest.mark.parametrize("signal", ["gaussian", "two values", "three values", "ramp"])
def test_adaptive_noise_is_uniform_over_one_step_whatever_the_signal(signal):
    random = np.random.default_rng(1)
    values = {
        "gaussian": random.standard_normal(60_000),
        "two values": random.choice([0.0, 1.0], 60_000),
        "three values": random.choice([0.0, 0.4, 1.0], 60_000),
        "ramp": np.arange(60_000.0),
    }[signal][:, None]
    found = adaptive_rows(values, 5)
    coded = found.noise > 0
    error = (found.values - values)[coded] / np.sqrt(12 * found.noise[coded])
    assert np.abs(error).max() <= 0.5001
    assert abs(error.mean()) < 0.004
    assert error.var() == pytest.approx(1 / 12, rel=0.015)
    assert abs(np.corrcoef(error, values[coded])[0, 1]) < 0.015
    assert abs(np.corrcoef(error[1:], error[:-1])[0, 1]) < 0.015


def test_a_spike_goes_exactly_and_leaves_its_block_fine():
    values = gaussian(256, 2)
    values[[7, 90], 1] = 1e12, -3e11
    found = adaptive_rows(values, 1)
    assert found.values[[7, 90], 1].tolist() == [1e12, -3e11]
    assert np.abs(found.values - values).max() < 1.5


def test_spikes_keep_to_their_budget_on_a_signal_that_is_all_spikes():
    values = gaussian(60_000, 4) * (1 + 300 * (np.random.default_rng(0).random((60_000, 4)) < 0.015))
    assert 0.05 < 8 * sum(len(frame.spikes) for frame in adaptive.encode(values, 1)) / values.size <= 0.1


def test_the_shorter_way_to_mark_gaps_is_taken():
    outage, scattered = np.zeros((4000, 2), dtype=bool), np.zeros((4000, 2), dtype=bool)
    outage[300:3000, 1], scattered[::2] = True, True
    assert [len(field) for field in gaps.encode(outage).values()] == [28, 0]
    assert [len(field) for field in gaps.encode(scattered).values()] == [0, 1000]


def test_the_clipping_loss_is_what_the_estimate_lacks():
    values, scale = 1.5 * gaussian(65_000, 1), np.array([1.2])
    found = decode(online.encode(values, scale, 3), 1, 3, scale)
    lacking = (values**2).sum() - (found.values**2 - found.noise).sum()
    assert online.clipping_loss(values, scale)[0] == pytest.approx(lacking, rel=0.03)


@pytest.mark.parametrize("piece", [0, 256])
@pytest.mark.parametrize("missing", [0, 1e-9, 0.4])
@pytest.mark.parametrize("kind", ["exact", "online", "adaptive"])
def test_a_frame_split_all_the_way_decodes_the_same(kind, missing, piece):
    frame, scale = encode(kind, rough(700, 3, missing), row=11)
    frame = frame.model_copy(update=times.describe(np.arange(700.0), True, piece))

    def leaves(frame):
        halves = codec.split(frame, header_for(3, 77, scale))
        return [leaf for half in halves for leaf in leaves(half)] if halves else [frame]

    parts = leaves(frame)
    assert len(parts) == (700 if kind == "exact" else 6)
    joined = np.concatenate([decode(part, 3, 77, scale).values for part in parts])
    np.testing.assert_array_equal(joined, decode(frame, 3, 77, scale).values)
    if kind == "online":
        np.testing.assert_allclose(
            sum(part.clipping(3) * part.rows for part in parts), frame.clipping(3) * 700
        )
    assert [moment for part in parts for moment in times.stretches(part).earliest] == list(range(700))


@pytest.mark.parametrize("bursts", [[3000], [0, 9000, 9130, 19_990], range(500, 20_000, 1500)], ids=len)
@pytest.mark.parametrize("height", [65535, -9999, 1e12])
def test_a_burst_raises_the_noise_of_its_own_blocks_alone(bursts, height):
    values = 20 + 0.05 * gaussian(20_000, 3)
    usual = adaptive_rows(values, 1).noise.max()
    loud = (np.array(bursts)[:, None] + np.arange(5)).ravel()
    values[loud, 1] = height
    elsewhere = ~np.isin(np.arange(20_000) // 128, loud // 128)
    assert adaptive_rows(values, 1).noise[elsewhere].max() < 1.1 * usual
    assert len(adaptive.encode(values, 1)) <= 2 * len(bursts) + 1


def test_a_channel_that_rounds_to_zeros_of_both_signs_has_the_unit_zero():
    random = np.random.default_rng(0)
    for _ in range(40):
        [frame] = adaptive.encode(np.round(random.normal(0, 0.001, (200, 1)), 1), 0)
        assert frame.unit == b"\x00\x00"


def test_the_unit_minus_zero_that_released_sensors_may_send_is_zero():
    [frame] = adaptive.encode(np.zeros((200, 1)), 0)
    rows = decode(frame.model_copy(update={"unit": b"\x00\x80"}), 1)
    assert not rows.values.any() and not rows.noise.any()
