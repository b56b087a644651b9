"""Packets in the aggregator: each counts once, at the right time, and joins the path of frames."""

import base64
import random
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store.db.schema import holes
from dibit_aggregator.store.history import backlog
from dibit_aggregator.store.ingest import ledger
from support.radios import PacketStore, counts, covariance, decoded, packets_of
from support.tools import eventually, names, run, send, worst_entry

NOON = 1_700_000_000


@pytest.fixture
def store(tmp_path):
    store = PacketStore(str(tmp_path / "dibit.db"))
    yield store
    store.close()


def mangled(packets, seed=0):
    """Those that survive, and the same with repeats and in any order."""
    chance = random.Random(seed)
    kept = [packet for packet in packets[:-1] if chance.random() > 0.2] + packets[-1:]
    sent = kept + chance.choices(kept, k=len(kept) // 3)
    return kept, chance.sample(sent, len(sent))


def test_each_packet_counts_once_in_any_order_across_boots(db):
    store = PacketStore(db)
    node = store.register("node", units=[1, 0.5, 2])
    boots = [mangled(packets_of(node, counts(5500, seed=boot), boot=boot), boot) for boot in (7, 3)]
    kept, sent = (
        boots[0][0] + boots[1][0],
        [each for pair in zip(boots[0][1], boots[1][1], strict=False) for each in pair],
    )
    sent += boots[0][1] + boots[1][1]
    outcomes = [
        each for start in range(0, len(sent), 37) for each in store.post(node, sent[start : start + 37])
    ]
    estimate, listed = store.estimate("s"), store.listed(node)
    assert estimate.n == sum(outcomes) == listed["rows"] == 55 * len(kept)
    assert estimate.covariance == pytest.approx(covariance(*decoded(node, kept)[:2]), rel=1e-4)
    assert (listed["boots"], listed["lost_rows"]) == (2, 11_000 - estimate.n)
    assert (listed["packets"], listed["repeats"], listed["refused"]) == (len(kept), len(sent) - len(kept), 0)
    store.close()


def test_state_is_bounded_and_what_lies_beyond_it_is_refused(store, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_HOLES", 5)
    packets = packets_of(node := store.register("node"), counts(55 * 60))
    assert store.post(node, packets[1::2]) == [55] * 30
    assert store.scalar(sql.select(sql.func.count()).select_from(holes)) == 5
    outcomes = store.post(node, packets)
    assert outcomes[50:] == [55, 0] * 5
    assert {getattr(outcome, "status", outcome) for outcome in outcomes[:50]} == {0, 410}
    assert store.estimate("s").n == 55 * 35


def test_a_boot_number_that_is_used_again_is_refused_and_not_taken_for_repeats(store):
    node = store.register("node")
    first, again = (packets_of(node, counts(55 * 30, seed=seed)) for seed in range(2))
    store.post(node, first)
    assert store.post(node, first[12:13]) == [0]
    outcomes = store.post(node, again[:1]) + store.post(node, again[1:])
    assert [outcome.status for outcome in outcomes] == [409] * 30
    assert "new boot number" in store.listed(node)["last_refusal"]
    assert store.post(node, packets_of(node, counts(55), boot=1)) == [55]


def test_rows_are_timed_by_arrival_and_rate_though_packets_are_late_or_queued(store):
    node = store.register("node", sample_rate=5.5)
    packets = packets_of(node, counts(55 * 6))
    # Each packet holds ten seconds. The second is overtaken, and the last three wait for a bridge.
    for index, arrival in [(0, 10), (2, 30), (1, 300), (3, 500), (4, 500.1), (5, 500.2)]:
        store.post(node, packets[index : index + 1], NOON + arrival - 0.1)
    assert store.estimate("s").span == pytest.approx((NOON, NOON + 60), abs=0.2)
    assert [store.estimate("s", NOON + start, NOON + start + 9.999).n for start in range(0, 60, 10)] == [
        55
    ] * 6


def test_a_device_that_pauses_between_packets_is_timed_by_arrival(store):
    node = store.register("node")
    for hour, packet in enumerate(packets_of(node, counts(55 * 5))):
        store.post(node, [packet], NOON + 3600 * hour)
    assert [store.estimate("s", NOON + 3600 * hour - 9, NOON + 3600 * hour + 9).n for hour in (2, 3, 4)] == [
        55
    ] * 3


def array_of(store, **options):
    store.declare("s", sensors={"a": names(6)[:3], "b": names(6)[3:]}, **options)
    return store.register("a"), store.register("b", channels=names(6)[3:])


@pytest.mark.parametrize("count", [55, 40])
def test_an_array_pairs_all_rows_whatever_their_order(store, count):
    (a, b), rows, first = array_of(store, sample_rate=100), counts(2200, 6), 100 * NOON
    of_a, of_b = (
        packets_of(a, rows[:, :3], first_row=first),
        packets_of(b, rows[:, 3:], count, first_row=first),
    )
    sent = [(a, packet) for packet in of_a] + [(b, packet) for packet in of_b]
    for node, packet in random.Random(0).sample(sent, len(sent)):
        store.post(node, [packet])
    estimate, halves = store.estimate("s"), [decoded(a, of_a), decoded(b, of_b)]
    assert (estimate.n, estimate.counts.min(), estimate.warnings) == (2200, 2200, [])
    assert estimate.span == pytest.approx((NOON, NOON + 21.99), abs=1e-3)
    assert estimate.covariance == pytest.approx(
        covariance(*map(np.hstack, list(zip(*halves, strict=True))[:2])), rel=1e-3
    )
    assert store.listed(a)["lost_rows"] == 0


def test_in_an_array_only_the_partners_of_lost_rows_wait_and_not_for_ever(store):
    (a, b), rows = array_of(store), counts(550, 6)
    of_a, of_b = packets_of(a, rows[:, :3]), packets_of(b, rows[:, 3:])
    store.post(a, of_a)
    store.post(b, of_b[:2] + of_b[3:6] + of_b[7:])
    assert store.estimate("s").n == 440
    with store.reading("s") as (connection, found):
        assert backlog.waiting_rows(connection, found, found.layout) == (110, {"b": 110})
    store.post(b, of_b[2:3])
    assert store.estimate("s").counts.min() == 495
    store.declare("s", sensors={"a": a.channels, "b": b.channels}, wait=0)
    store.post(a, of_a[:1])
    assert (store.estimate("s").n, store.estimate("s").counts.min()) == (550, 495)


def test_packets_join_frames_in_windows_spectra_and_the_list_of_sensors(url, client, stream):
    client.create_stream(stream, names(3), segment=64)
    node = client.add_device(stream, stream, names(3)[::-1], sample_rate=100, units=0.001)
    assert client.add_device(stream, stream, names(3)[::-1], sample_rate=100, units=0.001) == node
    rows = counts(5920) + np.rint(3000 * np.sin(np.arange(5920) * np.pi / 4))[:, None] * [1, 1, 0]
    kept, sent = mangled(packets_of(node, rows, 296, 222), seed=1)
    assert sum(client.send_packet(stream, packet) for packet in sent) == 296 * len(kept)
    assert client.spectrum(stream).peaks(1)[0].frequency == pytest.approx(12.5, abs=0.5)
    assert client.sensors(stream)[0]["skipped_rows"] == 5920 - 296 * len(kept) > 0
    send(url, stream, rows[:, ::-1] / 1000)
    estimate = client.estimate(stream, last="5m")
    assert estimate.n == 5920 + 296 * len(kept)
    assert worst_entry(estimate.covariance, np.cov(rows[:, ::-1].T / 1000)) < 0.05


def test_an_online_device_that_clips_makes_the_estimate_say_so(store):
    node, rows = store.register("node", kind="online"), counts(840) * np.int32(1)
    rows[42:] *= 10
    store.post(node, packets_of(node, rows, 42))
    assert "adaptive" in store.estimate("s").warnings[0]


def test_replicas_that_get_the_same_packets_at_once_count_them_once(postgres):
    database = postgres.create_database()
    replicas = [PacketStore(database) for _ in range(2)]
    packets = packets_of(node := replicas[0].register("node"), counts(55 * 20))

    def post(store):
        # None says that the other replica holds the stream.
        counted = 0
        for packet in packets[::-1]:
            while (rows := store.post(node, [packet])[0]) is None:
                time.sleep(0.005)
            counted += rows
        return counted

    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(post, replicas)) == replicas[1].estimate("s").n == 1100
    for store in replicas:
        store.close()


def test_a_change_in_a_devices_rows_raises_an_alert(client, stream):
    node, rows = client.add_device(stream, stream, names(3), sample_rate=29.6), counts(296 * 30)
    rows[296 * 24 :, 0] *= 4
    start = time.time() // 10 * 10 - 3600
    for index, packet in enumerate(packets_of(node, rows, 296, 222)):
        client.send_packet(stream, packet, age=time.time() - start - 10 * (index + 1))
    client.watch(stream, (start, start + 200), "10s", silence=0)
    assert eventually(lambda: client.alerts(stream))[0]["started"] == pytest.approx(start + 240, abs=11)


def test_what_does_not_fit_is_refused_with_its_cause(client, stream):
    node = client.add_device(stream, stream, names(3), sample_rate=100)
    usual = {"stream": stream, "name": f"{stream}2", "channels": names(3), "sample_rate": 100}
    for settings, words in [
        ({"name": stream, "sample_rate": 50}, 'differs in "sample_rate"'),
        ({"key": node.key}, "Another device has this key"),
        ({"key": "xyz"}, "hexadecimal"),
        ({"channels": names(2)}, "lacks the channels"),
        ({"kind": "online"}, "its scheme is online"),
        ({"units": [1, 2]}, "as many units"),
        ({"units": 0}, "a unit per count"),
        ({"sample_rate": 0}, "sample_rate"),
    ]:
        with pytest.raises(dibit.RefusedError, match=words):
            client.add_device(**usual | settings)
    [wrong] = packets_of(node.model_copy(update={"key": node.key ^ 1}), counts(55))
    for packet, words in [(wrong, "another key"), (b"", "raw bytes")]:
        with pytest.raises(dibit.RefusedError, match=words):
            client.send_packet(stream, packet)
    assert [(each["rows"], each["refused"]) for each in client.devices(stream)] == [(0, 2)]
    client.delete_stream(stream)
    with pytest.raises(dibit.RefusedError, match="dibit devices add"):
        client.send_packet(stream, wrong)


def test_a_device_that_is_added_again_with_its_key_counts_nothing_twice(client, stream):
    node = client.add_device(stream, stream, names(3), sample_rate=100)
    [packet] = packets_of(node, counts(55), boot=4)
    assert client.send_packet(stream, packet, age=3600) == 55
    assert client.estimate(stream).span[1] == pytest.approx(time.time() - 3600, abs=60)
    assert client.device(stream).next_boot == 5
    client.remove_device(stream)
    client.add_device(stream, stream, names(3), sample_rate=100, key=node.key, units=2)
    assert client.send_packet(stream, packet) == 0


def test_the_webhook_takes_both_networks_uplinks(url, client, stream):
    node = client.add_device(stream, stream, names(3), sample_rate=100)
    texts = [base64.b64encode(packet).decode() for packet in packets_of(node, counts(165))]
    things = {"end_device_ids": {"device_id": stream}, "received_at": "2023-11-14T22:13:20.787171826Z"}
    chirp = {"deviceInfo": {"deviceName": stream}, "time": "2023-11-14T22:13:21.337+00:00", "fPort": 2}

    def post(event, /, **params):
        answer = httpx.post(f"{url}/v1/uplinks", json=event, params=params)
        return answer.json() if answer.status_code == 200 else answer.status_code

    assert post(things | {"uplink_message": {"f_port": 2, "frm_payload": texts[0]}}) == {"rows": 55}
    assert post(chirp | {"data": texts[1]}, event="up", port=2) == {"rows": 55}
    assert client.estimate(stream).span == pytest.approx((NOON + 0.247, NOON + 1.337), abs=0.01)
    for event in [
        things | {"join_accept": {}},
        things | {"uplink_message": {"f_cnt": 1}},
        chirp | {"data": ""},
    ]:
        assert post(event) == {"rows": 0}
    assert post(chirp | {"data": texts[2]}, port=3) == {"rows": 0}
    assert "fails its check" in post(chirp | {"data": texts[2][4:]})["refused"]
    assert "device" in post(chirp | {"data": texts[2], "deviceInfo": {"deviceName": "\0"}})["refused"]
    assert [post(event) for event in ([], {}, chirp | {"data": "*"}, things | {"uplink_message": 1})] == [
        400
    ] * 4


def test_simulate_sends_over_a_lossy_link(url, client, stream):
    radio = ["--packets", 51, "--bits", 2.5, "--loss", 0.2, "--seed", 1]
    said = run(
        "simulate", "--stream", stream, "--dim", 2, "--sensors", 1, "--samples", 5000, *radio, "--url", url
    )
    estimate, [listed] = client.estimate(stream), client.devices(stream)
    assert f"lost {5000 - estimate.n:,} of" in said.stdout
    assert listed["repeats"] > 0 < listed["lost_rows"]
    assert worst_entry(estimate.covariance, np.array([[25, 0.2], [0.2, 1]])) < 0.15
