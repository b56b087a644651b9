"""Devices that sleep, wait in queues, start anew and come back: their rows' times, losses and warnings."""

import base64
import random
import time
from datetime import UTC, datetime

import httpx
import numpy as np
import pytest

import dibit
from dibit_aggregator.store.ingest.boots import Boot
from support.radios import bursts_of, counts, packets_of
from support.tools import names

# The start of a quarter hour.
START = 1_700_000_100
SLEEP = 900 - 2.2


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


@pytest.fixture
def uplink(url):
    """Posts a packet as ChirpStack does, which says exactly when it came."""

    def post(node, packet, received, **fields):
        event = {"deviceInfo": {"deviceName": node.name}, "fPort": 1, "time": iso(received)}
        answer = http.post("/v1/uplinks", json=event | {"data": base64.b64encode(packet).decode()} | fields)
        return answer.raise_for_status().json()

    with httpx.Client(base_url=url, trust_env=False) as http:
        yield post


def add(client, stream, **settings):
    return client.add_device(stream, stream, names(3), **{"sample_rate": 100} | settings)


def sleeper(node, firmware, bursts=8, count=55, size=51):
    rows = counts(4 * count * bursts)
    if firmware == "silent":
        return packets_of(node, rows, count, size)
    if firmware == "pauses":
        return bursts_of(node, rows, 4, 900 - 4 * count / 100, count, size)
    encoder, packets = dibit.PacketEncoder(node, size, boot=0), []
    for number, burst in enumerate(np.split(rows, bursts)):
        encoder.skip_to(90_000 * number)
        packets += map(encoder.encode, np.split(burst, 4))
    return packets


def arrival(index, apart=0.3, period=900):
    return START + 30 + period * (index // 4) + apart * (index % 4)


def rows_by(client, stream, every, count):
    return client.series(stream, every=every, since=START, until=START + every * count).n.tolist()


@pytest.mark.parametrize(
    ("firmware", "kind", "count", "apart"),
    [
        ("silent", "budget", 55, 0.3),
        ("silent", "online", 37, 0.37),
        ("skips", "budget", 55, 0.3),
        ("skips", "budget", 50, 0.5),
        ("pauses", "budget", 55, 0.3),
        ("pauses", "online", 37, 0.3),
    ],
)
def test_a_sleeping_nodes_rows_lie_where_it_woke_and_none_are_lost(
    client, stream, uplink, firmware, kind, count, apart
):
    client.create_stream(stream, names(3), segment=64, scheme="online" if kind == "online" else "adaptive")
    node = add(client, stream, kind=kind)
    packets = sleeper(node, firmware, count=count)
    for index, packet in enumerate(packets):
        uplink(node, packet, arrival(index, apart))
    assert rows_by(client, stream, 900, 8) == [4 * count] * 8
    assert client.estimate(stream).warnings == []
    assert client.devices(stream)[0]["lost_rows"] == 0
    assert client.sensors(stream)[0]["interval"] == pytest.approx(900, abs=5)

    period = 4 * count + 1 if firmware == "silent" else 90_000
    firsts = np.arange(8) * period
    within_bursts = ((firsts + 4 * count) // 32 - -(-firsts // 32) - 1).sum()
    assert client.spectrum(stream).counts.max() == within_bursts


def test_a_sleeping_node_is_timed_by_the_age_of_its_packets(client, stream):
    for index, packet in enumerate(sleeper(add(client, stream), "silent", 3)):
        client.send_packet(stream, packet, age=time.time() - arrival(index))
    assert rows_by(client, stream, 900, 3) == [220] * 3


@pytest.mark.parametrize("seed", range(3))
def test_pauses_and_losses_are_told_apart_whatever_the_link_does(client, stream, uplink, seed):
    node, chance = add(client, stream), random.Random(seed)
    packets = sleeper(node, "pauses")
    kept = [index for index in range(31) if chance.random() > 0.3 and index // 4 != 3] + [31]
    sent = kept + chance.choices(kept, k=8)
    for index in chance.sample(sent, len(sent)):
        uplink(node, packets[index], arrival(index))
    assert rows_by(client, stream, 900, 8) == (55 * np.bincount(np.array(kept) // 4)).tolist()
    [warning] = client.estimate(stream).warnings
    assert warning.startswith(f"{55 * (32 - len(kept)):,} rows never arrived")


def test_a_skipping_nodes_lost_packets_still_count_as_lost(client, stream, uplink):
    node, lost = add(client, stream), {9, 11, 16, 17, 18, 19, 24}
    for index, packet in enumerate(sleeper(node, "skips")):
        if index not in lost:
            uplink(node, packet, arrival(index))
    assert client.devices(stream)[0]["lost_rows"] == 55 * len(lost)


def test_regular_losses_are_not_taken_for_sleep(client, stream, uplink):
    node = add(client, stream)
    for index, packet in list(enumerate(packets_of(node, counts(55 * 121))))[::30]:
        uplink(node, packet, START + 0.55 * index)
    assert client.devices(stream)[0]["lost_rows"] == 55 * 116


@pytest.mark.parametrize("period", [870, 930])
def test_a_sleep_clock_that_is_off_moves_no_row(client, stream, uplink, period):
    node = add(client, stream)
    for index, packet in enumerate(sleeper(node, "pauses")):
        uplink(node, packet, arrival(index, period=period))
    estimate = client.estimate(stream)
    assert estimate.span[1] == pytest.approx(arrival(31, period=period), abs=1)
    assert estimate.warnings == []


def test_told_pauses_time_rows_that_waited_at_a_broker(client, stream, uplink):
    node = add(client, stream)
    for index, packet in enumerate(sleeper(node, "pauses")):
        uplink(node, packet, arrival(index) if index < 8 else arrival(31) + index / 100)
    assert rows_by(client, stream, 900, 8) == [220] * 8
    assert client.estimate(stream).warnings == []


@pytest.mark.parametrize("rate", [100, 5000])
def test_untold_pauses_behind_a_broker_get_a_warning(client, stream, uplink, rate):
    node = add(client, stream, sample_rate=rate)
    for index, packet in enumerate(sleeper(node, "silent")):
        uplink(node, packet, arrival(index) if index < 8 else arrival(31) + index / 100)
    assert "may be timed wrongly" in client.estimate(stream, since=START + 6000).warnings[0]
    assert client.estimate(stream, until=START + 900).warnings == []


@pytest.mark.parametrize("period", [870, 900, 930])
def test_a_burst_that_is_sent_slowly_stays_whole_if_its_pauses_are_told(client, stream, uplink, period):
    client.create_stream(stream, names(3), segment=64)
    node = add(client, stream)
    for index, packet in enumerate(bursts_of(node, counts(220 * 8), 4, SLEEP, at_once=True)):
        uplink(node, packet, arrival(index, apart=70, period=period))
    for burst in range(8):
        woke = arrival(4 * burst, period=period)
        assert client.estimate(stream, since=woke - 2, until=woke + 4).n == 220
    assert client.estimate(stream).warnings == []
    firsts = np.arange(8) * 90_000
    assert client.spectrum(stream).counts.max() == ((firsts + 220) // 32 - -(-firsts // 32) - 1).sum()


def test_a_node_that_is_slower_than_any_burst_explains_gets_a_warning(client, stream, uplink):
    node = add(client, stream)
    for index, packet in enumerate(bursts_of(node, counts(10 * 135), 1000, count=10, at_once=True)):
        uplink(node, packet, START + 5 * index)
    assert client.estimate(stream).span[1] == pytest.approx(START + 5 * 134, abs=6)
    assert "may be timed wrongly" in client.estimate(stream, until=START + 60).warnings[0]


def test_a_pause_of_unknown_length_is_timed_by_arrival_from_the_first(client, stream, uplink):
    node = add(client, stream)
    for index, packet in enumerate(bursts_of(node, counts(220 * 3), 4, 0.01, at_once=True)):
        uplink(node, packet, arrival(index))
    assert rows_by(client, stream, 900, 3) == [220] * 3
    assert client.estimate(stream).warnings == []


@pytest.mark.parametrize(
    ("firmware", "rate", "apart", "period", "lost"),
    [("silent", 100, 8, 900, None), ("silent", 10, 0.3, 900, (9, 10, 11)), ("skips", 100, 0.01, 905, None)],
)
def test_bursts_that_are_sent_at_another_pace_are_no_cause_for_doubt(
    client, stream, uplink, firmware, rate, apart, period, lost
):
    node, lost = add(client, stream, sample_rate=rate), lost or ()
    for index, packet in enumerate(sleeper(node, firmware)):
        if index not in lost:
            uplink(node, packet, arrival(index, apart, period))
    assert rows_by(client, stream, 900, 8) == [220, 220, 220 - 55 * len(lost), *[220] * 5]
    assert not any("timed wrongly" in each for each in client.estimate(stream).warnings)


def test_an_array_whose_clock_stops_in_sleep_is_timed_by_arrival_once_that_shows(client, stream, uplink):
    client.create_array(stream, {stream: names(3)})
    node = add(client, stream)
    for index, packet in enumerate(sleeper(node, "silent", 6)):
        uplink(node, packet, arrival(index))
    assert rows_by(client, stream, 900, 6)[2:] == [220] * 4
    assert "may be timed wrongly" in client.estimate(stream, until=START + 900).warnings[0]


def test_a_burst_that_was_held_up_shows_by_its_neighbours(client, stream, uplink):
    node = add(client, stream)
    for index, packet in enumerate(sleeper(node, "silent")):
        uplink(node, packet, arrival(index) + (400 if index // 4 == 4 else 0))
    [warning] = client.estimate(stream, since=START + 3600, until=START + 4500).warnings
    assert "may be timed wrongly by up to 6.6" in warning
    assert client.estimate(stream, until=START + 3600).warnings == []
    assert client.estimate(stream, since=START + 4500).warnings == []


def test_a_pause_that_passed_for_a_queue_gets_a_warning_and_the_next_are_known(client, stream, uplink):
    node = add(client, stream, sample_rate=2)
    for index, packet in enumerate(sleeper(node, "silent", 5)):
        uplink(node, packet, arrival(index, apart=27.5))
        if index == 4:
            assert "may be timed wrongly" in client.estimate(stream).warnings[0]
    assert rows_by(client, stream, 900, 5) == [275, 165, 220, 220, 220]
    assert "may be timed wrongly" in client.estimate(stream, until=START + 900).warnings[0]
    assert client.estimate(stream, since=START + 1800).warnings == []


def test_a_queue_that_drains_keeps_its_times_and_leaves_no_warning(client, stream, uplink):
    node = add(client, stream, sample_rate=5.5)
    for index, packet in enumerate(packets_of(node, counts(55 * 42))):
        due = START + 10 * (index + 1) - 0.1
        uplink(node, packet, due if index < 6 else max(due, START + 380 + index / 100))
    assert rows_by(client, stream, 60, 7) == pytest.approx([330] * 7, abs=2)
    assert client.estimate(stream).warnings == []


def test_a_queue_that_passed_for_a_pause_is_found_out(client, stream, uplink):
    node = add(client, stream, sample_rate=5.5)
    for index, packet in enumerate(packets_of(node, counts(55 * 48))):
        uplink(node, packet, START + 9.9 if index == 0 else START + 480 + index / 100)
    assert rows_by(client, stream, 60, 8)[1:7] == pytest.approx([330] * 6, abs=2)
    assert "may be timed wrongly" in client.estimate(stream).warnings[0]


def test_a_boots_first_packets_that_waited_get_a_warning(client, stream, uplink):
    node = add(client, stream, sample_rate=1)
    for index, packet in enumerate(packets_of(node, counts(55 * 64))):
        uplink(node, packet, START + 3300 + max(index / 10, 55 * (index - 59)))
    for answer in client.estimate(stream), client.series(stream, every="1h"):
        assert any("may be timed wrongly by up to 54" in each for each in answer.warnings), answer.warnings
    assert client.estimate(stream, since=START + 3420).warnings == []


@pytest.mark.parametrize("server_time", [True, False])
@pytest.mark.parametrize("slow", [0, 1])
def test_a_gateways_slow_clock_misplaces_no_row_unsaid(client, stream, uplink, server_time, slow):
    node = add(client, stream, sample_rate=1)
    for index, packet in enumerate(packets_of(node, counts(2200))):
        received = START + 55 * (index + 1)
        receptions = [{"rssi": -90}, {"nsTime": iso(received)}] if server_time else [{}]
        uplink(node, packet, received - (7200 if index % 2 == slow else 0), rxInfo=receptions)
    estimate = client.estimate(stream, since=START, until=START + 2400)
    assert estimate.n == (2200 if server_time or slow else 2145)
    assert bool(estimate.warnings) != server_time


@pytest.mark.parametrize(("order", "waiting"), [((0, 1, 2, 3), 0), ((1, 2, 3, 0), 200)])
@pytest.mark.parametrize("restarts", [False, True])
def test_an_array_waits_for_no_rows_of_a_pause_between_packets_in_order(
    client, stream, restarts, order, waiting
):
    client.create_array(stream, {f"{stream}a": ["a"], f"{stream}b": ["b"]}, sample_rate=100)
    a, b = (client.add_device(stream, stream + each, [each], sample_rate=100) for each in "ab")
    rows, first = counts(1000, 2), 100 * START
    for packet in packets_of(a, rows[:, :1], 100, first_row=first):
        client.send_packet(a.name, packet)
    encoder, packets = dibit.PacketEncoder(b, 51, first_row=first), []
    for start in (0, 300, 600, 900):
        if restarts:
            encoder = dibit.PacketEncoder(b, 51)
        encoder.pause((first + start - encoder.next_row) / 100)
        packets.append(encoder.encode(rows[start : start + 100, 1:]))
    for index in order:
        client.send_packet(b.name, packets[index])
    estimate = client.estimate(stream)
    assert [each["lost_rows"] for each in client.devices(stream)] == [0, 0]
    assert (estimate.n, estimate.counts[0, 1], estimate.waiting_rows) == (1000 - waiting, 400, waiting)


@pytest.mark.parametrize(("lost", "first_refused"), [(8, 8), (100, 112)])
@pytest.mark.slow
def test_a_reused_boot_number_is_refused_and_warned_of(client, stream, uplink, lost, first_refused):
    node = add(client, stream)
    first, again = (packets_of(node, counts(10 * 170, seed=seed), 10) for seed in range(2))
    for index, packet in enumerate(first):
        uplink(node, packet, START + index / 10)
    assert uplink(node, first[70], START + 20) == {"rows": 0}
    assert client.estimate(stream).warnings == []
    answers = [uplink(node, packet, START + 900) for packet in again[lost : lost + 50]]
    assert all("new boot number" in each["refused"] for each in answers[first_refused - lost :])
    estimate = client.estimate(stream)
    assert estimate.n == 1700
    assert "refused and are not counted" in estimate.warnings[0]
    assert client.estimate(stream, until=START + 60).warnings == []


@pytest.mark.slow
def test_the_warning_of_reuse_reaches_back_to_what_passed_for_repeats_or_stragglers(client, stream, uplink):
    node = add(client, stream)
    first, again = (packets_of(node, counts(10 * 170, seed=seed), 10) for seed in range(2))
    for index, packet in enumerate(first):
        if index != 119:
            uplink(node, packet, START + index / 10)
    answers = [uplink(node, again[index], START + 900 * index) for index in range(100, 120)]
    assert (answers[0], answers[-1]) == ({"rows": 0}, {"rows": 10})
    assert "not counted" in client.estimate(stream, since=START + 60, until=START + 90_001).warnings[-1]
    assert "may be timed wrongly" in client.estimate(stream, until=START + 60).warnings[0]


def test_a_device_that_comes_back_with_its_key_has_its_late_packet_counted(client, stream):
    node = add(client, stream)
    packets = packets_of(node, counts(165), boot=4)
    for packet in packets[::2]:
        client.send_packet(stream, packet)
    for _ in range(2):
        client.remove_device(stream)
        assert add(client, stream, key=node.key).next_boot == 5
    assert [client.send_packet(stream, packet) for packet in packets + packets] == [0, 55, 0, 0, 0, 0]
    assert client.devices(stream)[0]["lost_rows"] == 0


def test_a_second_boot_is_no_cause_for_a_warning(client, stream):
    node = add(client, stream)
    for boot in range(2):
        for packet in packets_of(node, counts(220, seed=boot), boot=boot):
            client.send_packet(stream, packet)
    assert client.estimate(stream).warnings == []


def test_a_boot_that_version_2_stored_carries_on():
    boot = Boot.model_validate_json(
        '{"end":110,"taken":5.0,"received":6.0,"late":false,"interval":0.55,"digests":{"55":7},"reused":true}'
    )
    assert (boot.timing.end, boot.timing.taken, boot.interval, boot.digests) == (110, 5, 0.55, {55: 7})
    assert boot.reused == (6, 6)
    assert Boot.model_validate_json(boot.model_dump_json(exclude_defaults=True)) == boot
