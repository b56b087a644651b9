"""What packets hold: the same bytes from C and Python, accurate values without bias, and refusals."""

import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import dibit
from dibit_protocol import codec, native
from dibit_protocol.kinds import online
from dibit_protocol.kinds import packet as stored
from dibit_protocol.packets import plain
from support.radios import bursts_of, counts, covariance, decoded, device, digitised, output, packets_of
from support.tools import worst_entry

compiled = pytest.mark.skipif(not native.COMPILED, reason="needs the C code")
VECTORS = Path(__file__).parents[1] / "data" / "v2" / "packets.json"
PAUSE_VECTORS = Path(__file__).parents[1] / "data" / "v3" / "packets.json"


def wild_rows(random, rows):
    """Channels that are white, smooth, spiky, constant, at the ends of the range, and far from zero."""
    values = random.standard_normal((rows, 6)) * 10 ** random.uniform(-1, 9, 6)
    values[:, 1] = values[:, 1].cumsum() / 10
    values[:, 2] *= random.random(rows) < 0.02
    values[:, 3] = values[0, 3]
    values[:, 4] *= 1e12
    values[:, 5] = random.choice([-2e9, 2e9]) + 3 * random.standard_normal(rows)
    chosen = random.permutation(6)[: random.integers(1, 7)]
    return np.clip(np.rint(values[:, chosen]), -(2**31), 2**31 - 1).astype(np.int32)


def was_recoded(packet):
    return packet[10] >= 128


@compiled
@pytest.mark.parametrize("seed", range(24))
def test_plain_python_makes_and_reads_the_same_bytes(monkeypatch, seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 7, 40, 90]))
    rows = wild_rows(random, 4 * count)
    node = device(rows.shape[1], kind=["budget", "budget", "online"][seed % 3], key=2**64 - 1 - seed)
    size = node.firmware.least_size(count) + int(random.choice([0, 1, 8]) * rows.size / 32)
    packets = packets_of(node, rows, count, size, boot=seed)
    values, noise, _ = decoded(node, packets)
    assert max(map(len, packets)) <= size
    if node.kind == "budget":
        assert (np.abs(values - rows) <= 3.5 * np.sqrt(noise)).all()
    monkeypatch.setattr(native, "COMPILED", False)
    monkeypatch.setattr(stored, "reader", plain)
    assert packets_of(node, rows, count, size, boot=seed) == packets
    assert (decoded(node, packets).values == values).all()


@compiled
def test_plain_python_also_forgets_and_recodes_alike(monkeypatch):
    rows = counts(17_000, 1).astype(np.int32) - 10**9
    packets = packets_of(device(1), rows, 100, 40)
    assert any(map(was_recoded, packets))
    monkeypatch.setattr(native, "COMPILED", False)
    assert packets_of(device(1), rows, 100, 40) == packets


@pytest.mark.parametrize("pure", [False, True])
def test_the_vectors_hold(monkeypatch, pure):
    if pure:
        monkeypatch.setattr(native, "COMPILED", False)
        monkeypatch.setattr(stored, "reader", plain)
    for vector in json.loads(VECTORS.read_text()):
        node, rows = dibit.Device(**vector["device"]), vector["rows"]
        [packet] = packets_of(node, rows, len(rows), vector["size"], vector["boot"], first_row=vector["row"])
        assert packet.hex() == vector["packet"]
        values, noise, _ = decoded(node, [packet])
        assert values == pytest.approx(np.array(vector["values"]), abs=1e-6)
        assert noise[0] == pytest.approx(vector["noise"], abs=1e-6)


@pytest.mark.parametrize("pure", [False, True])
def test_the_vectors_with_pauses_hold(monkeypatch, pure):
    if pure:
        monkeypatch.setattr(native, "COMPILED", False)
        monkeypatch.setattr(stored, "reader", plain)
    for vector in json.loads(PAUSE_VECTORS.read_text()):
        node = dibit.Device(**vector["device"])
        encoder = dibit.PacketEncoder(
            node, vector["size"], boot=vector["boot"], first_row=vector["first_row"]
        )
        encoder.pause(vector["paused_rows"] / node.sample_rate)
        packet = encoder.encode(vector["rows"])
        assert packet.hex() == vector["packet"]
        frame = node.read(packet)[1]
        assert (frame.row, frame.rows) == (vector["first_row"] + vector["paused_rows"], len(vector["rows"]))
        assert frame.heading.paused == vector["paused_rows"] % 2**20
        values, noise, _ = decoded(node, [packet])
        assert values == pytest.approx(np.array(vector["values"]), abs=1e-6)
        assert noise[0] == pytest.approx(vector["noise"], abs=1e-6)


@pytest.mark.parametrize("kind", ["budget", "online"])
def test_a_pause_costs_four_bytes_and_changes_no_value(kind):
    node, rows = device(kind=kind), counts(30)
    pausing = dibit.PacketEncoder(node, 55, boot=0)
    pausing.pause(900)
    packet = pausing.encode(rows)
    [skipping] = packets_of(node, rows, first_row=90_000)
    assert packet[14:] == skipping[10:]
    assert (decoded(node, [packet]).values == decoded(node, [skipping]).values).all()
    assert pausing.most_rows == dibit.PacketEncoder(node, 51, boot=0).most_rows


def test_the_encoder_refuses_a_pause_that_it_cannot_tell_of():
    encoder = dibit.PacketEncoder(device(), 51, boot=0)
    for seconds in (-1, np.nan, np.inf, "15m", 2**32 / 99, 1e308):
        with pytest.raises(dibit.InputError, match=r"seconds must be|row numbers"):
            encoder.pause(seconds)
    assert encoder.encode(counts(55)) == packets_of(device(), counts(55))[0]
    encoder.pause(1e-9)
    assert encoder.next_row == 56
    with pytest.raises(dibit.InputError, match="35 bytes or more"):
        dibit.PacketEncoder(device(), 34, boot=0).pause(1)


def test_the_encoder_and_the_decoder_load_without_the_c_code():
    script = (
        "import sys, dibit; node = dibit.Device.model_validate_json(sys.argv[1]);"
        "packet = dibit.PacketEncoder(node, boot=0).encode([[1, 2, 3], [9, 5, 3]]);"
        "node.read(packet)[1].check(node.run_header());"
        "print(packet.hex(), 'dibit_protocol._native' in sys.modules)"
    )
    said = output(
        sys.executable, "-c", script, device().model_dump_json(), env=os.environ | {"DIBIT_PURE": "1"}
    )
    assert said.split() == [packets_of(device(), [[1, 2, 3], [9, 5, 3]], size=222)[0].hex(), "False"]


@compiled
@pytest.mark.parametrize(
    ("name", "limits"),
    {
        "imu_fusion.csv": (0.012, 0.05),
        "pump_skab.csv": (0.013, 0.025),
        "vibration_oma.npy": (0.004, 0.018),
        "ecg12_ptb.dat": (0.0025, 0.016),
    }.items(),
)
def test_two_devices_of_three_channels_are_accurate_on_recordings(name, limits):
    """-s prints the figures."""
    rows = digitised(name)[:14_000]
    for (size, count, bits), limit in zip([(222, 296, 2.0), (51, 55, 2.5)], limits, strict=True):
        errors, spent = [], 0
        for seed in range(9):
            nodes = [device(key=2 * seed + half) for half in range(2)]
            sent = [
                packets_of(node, half, count, size)
                for node, half in zip(nodes, np.hsplit(rows, 2), strict=True)
            ]
            values, noise, _ = zip(*map(decoded, nodes, sent), strict=True)
            errors.append(worst_entry(covariance(np.hstack(values), np.hstack(noise)), np.cov(rows.T)))
            spent = max(spent, 8 * len(b"".join(sent[0] + sent[1])) / rows.size)
        print(f"{name}, {size} bytes, {spent:.2f} bits: {np.median(errors):.4f}")
        assert spent <= bits
        assert np.median(errors) <= limit


@pytest.mark.slow
@compiled
def test_a_million_rows_at_51_bytes_have_no_bias_though_some_packets_overflow():
    rows = counts(1_000_000)
    packets = packets_of(device(), rows)
    values, noise, _ = decoded(device(), packets)
    assert np.mean([was_recoded(packet) for packet in packets]) > 0.005
    terms = np.einsum("ni,nj->nij", values, values) - np.einsum("ni,nj->nij", rows, rows, dtype=float)
    terms[:, range(3), range(3)] -= noise
    bias, error = terms.mean(axis=0), terms.std(axis=0) / 1000
    print(f"largest bias {np.abs(bias).max() / 1e6:.4f}, standard error {error.max() / 1e6:.4f}")
    assert (np.abs(bias) < 3.3 * error).all()
    assert error.max() < 0.0015 * 1e6
    assert (np.abs((values - rows).mean(axis=0)) < 3.3 * np.sqrt(noise.mean() / 1e6)).all()


def test_calm_rows_after_a_spike_keep_their_detail():
    rows = counts(550).astype(np.int32)
    rows[20, 0] = 10**9
    assert (decoded(device(), packets_of(device(), rows)).noise[220:, 0] < 1e5**2).all()


@pytest.mark.parametrize("count", [42, 10])
def test_online_packets_are_the_papers_sensor(count):
    node, rows = device(kind="online", units=[1, 2, -0.5]), counts(12_600)
    packets = packets_of(node, rows[: 300 * count], count)
    values, noise, _ = decoded(node, packets)
    truth = rows[: len(values)] * node.units
    scale = online.warmup_scale(truth[:42], online.HORIZON)
    assert 2 * np.sqrt(noise[42:]) == pytest.approx(np.tile(scale, (len(values) - 42, 1)), rel=0.004)
    assert np.unique(np.round(values[42:] / np.sqrt(noise[42:]), 9)).tolist() == [-3, -1, 1, 3]
    assert {len(packet) for packet in packets} == {19 + math.ceil(3 * count / 4)}
    assert worst_entry(covariance(values, noise), np.cov(truth.T)) < 12 / math.sqrt(len(values))


def test_an_online_packet_reports_what_it_clips():
    node, rows = device(kind="online", units=[3, 1, 1]), counts(84) * np.int32(1)
    rows[42:, 0] *= 20
    rows[42:, 1:] //= 2
    frame = node.read(packets_of(node, rows, 42)[1])[1]
    truth = rows[42:] * np.array(node.units)
    lost = online.clipping_loss(truth, 2 * np.sqrt(decoded(node, [frame.data]).noise[0])) / 42
    assert frame.clipping(3) == pytest.approx([lost[0], 0, 0], rel=0.2)


def test_no_boot_or_row_has_anothers_dither():
    rows = counts(55)
    sent = [packets_of(device(), rows, boot=boot, first_row=row) for boot, row in [(0, 0), (1, 0), (0, 1)]]
    errors = [(decoded(device(), packets).values - rows).ravel() for packets in sent]
    assert np.abs(np.corrcoef(errors) - np.eye(3)).max() < 0.3


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("kind", ["budget", "online"])
def test_damage_and_other_settings_are_refused(kind, paused):
    node, random = device(kind=kind), np.random.default_rng(0)
    packet = bursts_of(node, counts(84), 1, count=42, size=55)[paused]
    whole, bits = int.from_bytes(packet), 8 * len(packet)
    flips = [[bit] for bit in range(bits)] + [random.choice(bits, 3, replace=False) for _ in range(2000)]
    damaged = [(whole ^ sum(1 << int(bit) for bit in some)).to_bytes(len(packet)) for some in flips]
    for each in [*damaged, *(packet[:size] for size in range(len(packet))), packet + b"\0", packet * 100]:
        with pytest.raises(dibit.ProtocolError):
            node.read(each)
    others = [{"key": key} for key in range(2, 300)] + [
        {"shared_clock": True},
        {"channels": ["c0", "c2", "c1"]},
    ]
    for settings in [
        *others,
        {"channels": ["c0", "c1"]},
        {"kind": "online" if kind == "budget" else "budget"},
    ]:
        with pytest.raises(dibit.ProtocolError, match="another key, kind or channels"):
            node.model_copy(update=settings).read(packet)


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("kind", ["budget", "online"])
def test_any_body_with_a_right_check_is_refused_or_decodes_to_finite_values(monkeypatch, kind, paused):
    node, random, readers = (
        device(kind=kind, units=[1e100] * 3),
        np.random.default_rng(1),
        (stored.reader, plain),
    )
    packet = bursts_of(node, counts(24), 1, count=12)[paused]
    verdicts = set()
    for _ in range(400):
        body = bytearray(packet[10:] if random.random() < 0.8 else random.bytes(random.integers(1, 40)))
        body[random.integers(len(body))] ^= 1 << random.integers(9) & 255
        rows = 12 if random.random() < 0.9 else int(random.integers(1, 4096))
        position = 90_012 if paused else 0
        forged, found = plain.head(node.firmware, position, 0 if paused else rows, body) + body, []
        for reader in readers:
            monkeypatch.setattr(stored, "reader", reader)
            try:
                codec.check_frame(node.read(forged)[1], node.run_header())
            except dibit.ProtocolError:
                found.append(None)
            else:
                values, noise, _ = decoded(node, [forged])
                assert np.abs(values).max() < 1e140 and np.isfinite(noise).all()
                found.append(values.tobytes())
        assert found[0] == found[1]
        verdicts.add(found[0] is None)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[0.5, 1, 2]], "0.5 is none"),
        ([[np.nan, 1, 2]], "nan is none"),
        (np.ma.masked_equal([[0, 1, 2]], 1), "nan is none"),
        ([[2**31, 1, 2]], "32 bits"),
        ([[1j, 1, 2]], "real numbers"),
        ([[1, 2], [1, 2, 3]], "equally long"),
        ([[1, 2]], r"shaped \(rows, 3\)"),
        (np.zeros((0, 3)), "a row or more"),
        (np.zeros((300, 3)), "at most 223"),
    ],
)
def test_the_encoder_refuses_what_it_cannot_send_and_takes_no_rows(rows, words):
    encoder = dibit.PacketEncoder(device(), 51, boot=0)
    with pytest.raises(dibit.InputError, match=words):
        encoder.encode(rows)
    assert encoder.next_row == 0


def test_each_encoder_is_a_new_boot_and_never_goes_back(tmp_path):
    nodes = [device(), device(), device(next_boot=9), device(), device(key=2)]
    assert [dibit.PacketEncoder(node, state=tmp_path).boot for node in nodes] == [0, 1, 9, 10, 0]
    encoder = dibit.PacketEncoder(device(), boot=0, first_row=2**32 - 1)
    with pytest.raises(dibit.InputError, match="row must be"):
        encoder.skip_to(5)
    with pytest.raises(dibit.InputError, match="all its row numbers"):
        encoder.encode(counts(2))
