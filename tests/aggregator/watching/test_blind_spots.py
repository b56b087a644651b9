"""What could hide a fault from a watch, through a real aggregator."""

import time

import numpy as np
import pytest

import dibit
from support.machines import REFERENCE, T0, faulty, replay, steady
from support.tools import eventually, names, send


def firing(client, stream):
    return [(each["kind"], each["sensor"]) for each in client.alerts(stream, firing=True)]


@pytest.mark.parametrize(("ahead", "shift"), [(7200, 0), (365 * 86400, 9)])
def test_rows_dated_ahead_hide_no_later_fault(url, client, stream, ahead, shift):
    start, rows = time.time() // 30 * 30 - 1200, faulty(1200, (720, 840), (960, 1080))

    def state_after(since, until):
        send(url, stream, rows[since:until], times=start + np.arange(since, until))
        return client.watches(stream)[0]["state"]

    send(url, stream, rows[:600], times=start + np.arange(600))
    client.watch(stream, (start, start + 600), "30s", silence=0)
    send(url, stream, steady(300, 3, 1) + shift, times=start + 1200 + ahead + np.arange(300))
    assert len(firing(client, stream)) == bool(shift)
    state_after(600, 660)
    states = [state_after(since, since + 60) for since in range(660, 1140, 60)]
    assert states == ["healthy", "changed", "changed", "healthy"] * 2
    periods = [(each["started"] - start, each["ended"] - start) for each in client.alerts(stream)]
    assert periods[-2:] == [(720, 840), (960, 1080)] and len(periods) == 2 + bool(shift)
    assert client.scores(stream)[-1].stop == start + 1140


@pytest.mark.slow
def test_a_fault_from_a_clock_that_is_two_weeks_slow_is_named(url, client, stream):
    replay(url, stream, steady(660, 3))
    client.watch(stream, REFERENCE, "30s", silence=0)
    send(url, stream, faulty(120, (0, 120)), times=T0 - 14 * 86400 + np.arange(120))
    [alert] = eventually(lambda: client.alerts(stream, firing=True))
    assert "behind the aggregator's clock" in alert["causes"][0] and "c1: mean rose" in alert["causes"][1]
    replay(url, stream, steady(720, 3), 660)
    assert not firing(client, stream) and len(client.alerts(stream)) == 1


def test_a_fault_that_an_arrays_sensor_delivers_after_the_wait_has_an_alert(either_url, stream):
    client, rows = dibit.Client(either_url), steady(900, 3)
    rows[660:750, 2] += 50
    sensors = {"prompt": ["c0", "c1"], "late": ["c2"]}

    def deliver(name, since, until):
        own = rows[:, :2] if name == "prompt" else rows[:, 2:]
        replay(either_url, stream, own, since, until, name=name, channels=sensors[name], sample_rate=1)

    client.create_array(stream, sensors, sample_rate=1)
    for name in sensors:
        deliver(name, 0, 600)
    assert client.watch(stream, REFERENCE, "30s", silence=0)["alert_delay"] == 2 * 30 + 2 + 300
    client.create_array(stream, sensors, wait=0)
    deliver("prompt", 600, 900)
    [missing] = eventually(lambda: client.alerts(stream))
    deliver("late", 600, 900)
    first, fault = client.alerts(stream)
    assert first["id"] == missing["id"] and not firing(client, stream)
    assert (fault["started"] - T0, fault["ended"] - T0) == (660, 750) and "c2: mean rose" in fault["causes"][
        0
    ]
    assert [each.alarm for each in client.scores(stream)] == [False] * 2 + [True] * 3 + [False] * 5


def test_a_fault_in_every_other_interval_has_one_alert(url, client, stream):
    rows = faulty(1500, *((start, start + 30) for start in range(600, 1440, 60)))
    replay(url, stream, rows, 0, 600)
    client.watch(stream, REFERENCE, "30s", silence=0)
    for since, until, state in [(600, 840, "healthy"), (840, 900, "changed"), (900, 1440, "changed")]:
        replay(url, stream, rows, since, until)
        assert client.watches(stream)[0]["state"] == state
    replay(url, stream, rows, 1440)
    assert [(each["started"] - T0, each["ended"] - T0) for each in client.alerts(stream)] == [(600, 1410)]


def test_faults_that_come_in_one_batch_while_an_alert_fires_have_their_own(url, client, stream):
    rows = faulty(1500, (660, 780), (960, 1050), (1380, 1500))
    replay(url, stream, rows, 0, 720)
    client.watch(stream, REFERENCE, "30s", silence=0)
    [first] = client.alerts(stream)
    replay(url, stream, rows, 720)
    alerts = client.alerts(stream)
    periods = [(each["started"] - T0, each["ended"] and each["ended"] - T0) for each in alerts]
    assert periods == [(660, 780), (960, 1050), (1380, None)] and alerts[0]["id"] == first["id"]


def test_rows_at_a_third_of_their_rate_have_an_alert(url, client, stream):
    replay(url, stream, steady(600, 3))
    client.watch(stream, REFERENCE, "30s", silence=0)
    send(url, stream, steady(100, 3), times=T0 + 600 + 3 * np.arange(100))
    [alert] = client.alerts(stream, firing=True)
    assert (alert["kind"], alert["started"], alert["score"]) == ("changed", T0 + 600, None)
    assert alert["causes"] == ["Too few rows to judge: 10, where 15 are needed"]
    replay(url, stream, steady(960, 3), 900)
    assert client.watches(stream)[0]["state"] == "healthy"


def test_a_watch_says_which_new_channels_it_doesnt_judge(url, client, stream):
    replay(url, stream, steady(660, 3))
    client.watch(stream, REFERENCE, "30s", silence=0)
    client.watch(stream, REFERENCE, "30s", silence=0, name="some", channels=["c0", "c1"])
    client.create_stream(stream, names(4))
    whole, some = (" ".join(each["subjects"][0]["warnings"]) for each in client.watches(stream))
    assert 'gained "c3"' in whole and "c3" not in some
    assert 'gained "c3"' in client.scores(stream).warnings[-1]
    replay(url, stream, steady(1260, 4), 660)
    client.accept(stream, T0 + 660)
    assert "c3" not in " ".join(client.scores(stream).warnings)


@pytest.mark.parametrize("is_judged", [False, True])
def test_rows_that_are_merged_across_the_references_end_are_judged_once(url, client, stream, is_judged):
    rows = faulty(30_000, (630, 660))
    replay(url, stream, rows, 0, 660 if is_judged else 630)
    client.watch(stream, (T0, T0 + 630), "30s", silence=0, consecutive=1)
    replay(url, stream, rows, 660 if is_judged else 630)
    scores = client.scores(stream)
    assert scores[0].start == client.alerts(stream)[0]["started"] == T0 + 630 and scores[0].alarm
    assert (scores[0].n == 30) == is_judged
    assert any("merged across" in each for each in scores.warnings) != is_judged


def test_a_watch_says_how_late_its_alerts_can_be(url, client, stream):
    replay(url, stream, steady(600, 2), name="thrifty", max_delay="auto")
    watch = client.watch(stream, REFERENCE, "30s")
    assert watch["alert_delay"] == 2 * 30 + 900 + 2
    assert '15 min late, as the sensor "thrifty"' in watch["subjects"][0]["warnings"][-1]
    assert "max_delay or, if it is a device, shorter sleeps" in watch["subjects"][0]["warnings"][-1]
    replay(url, stream, steady(660, 2), 600, name="thrifty", max_delay=10)
    [watch] = client.watches(stream)
    assert watch["alert_delay"] == 2 * 30 + 10 + 2 and "late" not in str(watch["subjects"][0]["warnings"])


def test_a_repeated_packet_is_no_sign_of_life_and_a_removed_device_is_not_missed(either_url, stream):
    client, name = dibit.Client(either_url), f"{stream}-device"
    encoder = dibit.PacketEncoder(client.add_device(stream, name, ["c0"], sample_rate=1000), boot=0)
    packet = encoder.encode(np.rint(100 * steady(10, 1)))
    replay(either_url, stream, steady(600, 1), max_delay=600)
    client.send_packet(name, packet)
    client.watch(stream, REFERENCE, "30s", silence=0.1)
    assert eventually(lambda: firing(client, stream)) == [("silent", name)]
    [alert] = client.alerts(stream)
    assert client.send_packet(name, packet) == 0 and client.alerts(stream) == [alert]
    client.remove_device(name)
    assert not firing(client, stream)


def test_an_arrays_sensor_whose_rows_lie_before_the_reference_is_taken_as_retired(url, client, stream):
    client.create_array(stream, {"old": ["x"], "new": ["c0"]}, sample_rate=1, wait=0)
    send(url, stream, steady(60, 1), "old", T0 - 900 + np.arange(60), ["x"], sample_rate=1)
    replay(url, stream, steady(600, 1), name="new", sample_rate=1)
    eventually(lambda: client.estimate(stream).n == 660)
    client.watch(stream, REFERENCE, "30s", silence=0.1)
    assert eventually(lambda: firing(client, stream)) == [("silent", "new")]


def test_a_retired_sensor_has_no_alert_and_no_say_in_the_state(url, client, stream):
    replay(url, stream, faulty(720, (660, 720)), name="worn")
    replay(url, stream, steady(720, 3, 1), name="sound", max_delay=60)
    client.watch(stream, REFERENCE, "30s", each_sensor=True, silence=0.05)
    eventually(lambda: len(firing(client, stream)) == 2)
    client.retire(stream, "worn")
    assert not firing(client, stream) and client.watches(stream)[0]["state"] == "healthy"
