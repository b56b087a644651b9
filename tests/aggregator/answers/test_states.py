"""References with several states, and baselines that are extended or thinned."""

import dataclasses

import numpy as np
import pytest

from benchmarks.alerts import logs
from benchmarks.alerts.measures import outcomes_of, pooled
from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.detector.scoring import judge
from dibit_aggregator.answers.changes.rewording import Rewording
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_time
from support.machines import BITS, T0, judged, series_of, steady
from support.tools import names


def alarms(baseline, series):
    return np.mean([each.alarm for each in judge(baseline, series)])


@pytest.mark.parametrize("loads", logs.LOADS)
@pytest.mark.parametrize("bits", BITS)
def test_a_fall_between_a_machines_loads_is_caught(bits, loads):
    outcomes = []
    for seed, fall in enumerate((0.4, 0.1)):
        log = logs.machine(loads, fall, seed)
        scores = np.array([each.score for each in judged(log.rows, 240, bits=bits, length=60)])
        outcomes.append(outcomes_of(log, log.healthy_until + 60 * np.arange(len(scores) + 1), scores))
        assert outcomes[-1].faulty.mean() >= 0.9
    assert pooled(outcomes).healthy.mean() <= 0.02


@pytest.mark.parametrize("bits", BITS)
def test_states_that_are_seen_once_are_told_apart_and_named(bits):
    load = np.repeat([0, 1, 0, 1, 0.6], 600)
    rows = load[:, None] * [32, 12] + 0.2 * steady(3000, 2)
    changes = judged(rows, 20, bits=bits, length=60)
    assert [each.alarm for each in changes] == [False] * 20 + [True] * 10
    for change in changes[20:]:
        assert [each.kind for each in change.findings] == ["mean", "mean"]
        assert sorted(each.before for each in change.findings) == pytest.approx([12, 32], rel=0.03)
        state, _, when = change.causes[0].removesuffix(")").partition(", as at ")
        assert state.endswith(" (compared with the state in which c0 is near 32")
        assert 600 <= parse_time(when) - T0 < 1200
    [renamed] = Rewording(names(2), {"c0": "Flow"}).causes(change.causes[:1])
    assert renamed == change.causes[0].replace("c0", "Flow")


def test_a_state_that_differs_only_in_loudness_is_named_by_that():
    rows = steady(3000, 2)
    rows[:600, 1] *= 20
    rows[2700:, 0] += 5
    for change in judged(rows, 80, bits=4)[-10:]:
        assert (
            change.causes[0].startswith("c0: mean rose") and "in which c1 varies by 1, " in change.causes[0]
        )


@pytest.mark.parametrize(("channels", "accepted"), [(3, 1), (3, 2), (3, 3), (3, 5), (24, 12)])
def test_an_accepted_state_blinds_the_watch_neither_there_nor_elsewhere(channels, accepted):
    rows = steady(30 * 75, channels)
    # The state begins inside an interval.
    rows[900 + 12 * (accepted > 1) : 1950, 0] += 12
    rows[1650:1800, 0] += 24
    rows[1800:1950, 1] += 6
    rows[2100:, 1] += 2
    series = series_of(rows)
    baseline = Baseline.fit([series[:30]]).extended(series[30 : 30 + accepted], np.arange(channels))
    assert alarms(baseline, series[42:55]) == alarms(baseline, series[65:70]) == 0
    assert alarms(baseline, series[55:65]) == alarms(baseline, series[70:]) == 1
    assert baseline.limit < 1.1 and baseline.false_alarm_rate(1) == 0
    warnings = baseline.warnings(names(channels), 1)
    assert ["has little of the state" in each for each in warnings] == [True] * (accepted < 10)


@pytest.mark.parametrize("bits", BITS)
def test_a_stuck_channel_can_be_accepted(bits):
    rows = steady(2400, 3)
    rows[630:, 2] = 0
    rows[2100:, 0] += 4
    first, later = series_of(rows[:1050], bits), series_of(rows[1200:], bits)
    baseline = Baseline.fit([first[:20]])
    assert {each.causes[0] for each in judge(baseline, later[:30])} == {"c2 is stuck"}
    extended = baseline.extended(first[21:24], baseline.places)
    assert alarms(extended, later[:30]) == 0 and alarms(extended, later[30:]) == 1


def test_a_level_between_several_accepted_ones_still_alarms():
    levels = np.repeat([0, 0, 0, 10, -10, 25, 0, 10, 17], 300)
    rows = steady(2700, 3)
    rows[9:, 0] += levels[:-9]
    series = series_of(rows)
    baseline = Baseline.fit([series[:30]])
    for start, stop in [(30, 32), (40, 42), (50, 52), (32, 40)]:
        baseline = baseline.extended(series[start:stop], baseline.places)
    assert [alarms(baseline, series[at + 2 : at + 10]) for at in range(40, 90, 10)] == [0, 0, 0, 0, 1]


def test_periods_of_one_state_are_judged_as_one_reference():
    series = series_of(steady(3600, 4, memory=0.99))
    whole, parts = [series[:90]], [series[at : at + 30] for at in (0, 30, 60)]
    scores = ([each.score for each in judge(Baseline.fit(own), series[90:])] for own in (whole, parts))
    assert np.median(np.divide(*scores)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("accepted", [1, 2, 5, 20])
def test_an_extended_baseline_takes_a_new_state_and_still_sees_faults(accepted):
    rows = steady(4800, 3)
    rows[1800:3600, 0] += 6
    rows[4200:, 0] -= 2
    series = series_of(rows)
    baseline = Baseline.from_blob(Baseline.fit([series[:60]]).to_blob())
    assert alarms(baseline, series[80:120]) == 1
    extended = baseline.extended(series[60 : 60 + accepted], baseline.places)
    assert alarms(extended, series[80:140]) <= 0.02 and alarms(extended, series[140:]) == 1
    assert len(extended.extended(series[59:61], baseline.places).periods) == 60 + accepted


def test_extending_equals_fitting_all_periods_at_once():
    series = series_of(1e6 + steady(2400, 3, memory=0.5))
    extended = Baseline.fit([series[30:50]]).extended(series[:15], np.arange(3))
    at_once = Baseline.fit([series[:15], series[30:50]])
    scores = ([each.score for each in judge(baseline, series[50:])] for baseline in (extended, at_once))
    np.testing.assert_allclose(*scores, rtol=1e-4)


def test_a_channel_that_came_later_is_judged_once_enough_of_it_is_accepted():
    rows = steady(2400, 3)
    rows[2100:, 2] += 5
    series = series_of(rows)
    baseline = Baseline.fit([series_of(rows[:600, :2])])
    assert baseline.width == 2 and alarms(baseline, series[70:]) == 0
    baseline = baseline.extended(series[20:25], np.arange(3))
    assert (
        'too few values of "c2"' in baseline.warnings(names(3), 1)[0] and alarms(baseline, series[70:]) == 0
    )
    baseline = baseline.extended(series[25:45], np.arange(3))
    assert baseline.width == 3 and baseline.warnings(names(3), 1) == []
    assert alarms(baseline, series[45:70]) == 0 and alarms(baseline, series[70:]) == 1


def test_a_lower_rate_can_be_accepted_and_an_empty_stretch_cannot():
    baseline = Baseline.fit([series_of(steady(1200, 2), length=60)])
    slow = series_of(steady(1200, 2, 1), length=20)[20:]
    assert {each.state for each in judge(baseline, slow)} == {"unknown"}
    extended = baseline.extended(slow[:10], baseline.places)
    assert {each.state for each in judge(extended, slow[10:])} == {"healthy"}
    with pytest.raises(InputError, match="None of its intervals has the 30 rows"):
        baseline.extended(dataclasses.replace(slow, n=0 * slow.n), baseline.places)


def test_a_long_reference_is_thinned_but_keeps_its_short_periods_and_its_cycles(monkeypatch):
    monkeypatch.setattr(bounds, "_MOST_KEPT", 70)
    rows = steady(10 * 650, 2)
    rows[np.arange(6500) // 10 % 5 == 3, 0] += 20
    rows[6000:6200, 1] += 20
    series = series_of(rows, bits=8, length=10)
    baseline = Baseline.fit([series[:600], series[600:610]])
    assert np.bincount(baseline.periods).tolist() == [60, 10]
    assert alarms(baseline, series[610:]) <= 0.05


def test_the_false_alarm_rate_is_of_held_out_intervals_and_warns_where_it_is_high():
    series = series_of(steady(9000, 4))
    baseline = Baseline.fit([series[:150]])
    assert baseline.false_alarm_rate(1) <= 0.01 and baseline.warnings(names(4), 1) == []
    keen = np.mean([each.alarm for each in judge(baseline, series[150:], 2)])
    assert keen > 0.1 and baseline.false_alarm_rate(2) == pytest.approx(keen, abs=0.12)
    assert "of the reference's own intervals alarm" in baseline.warnings(names(4), 2)[0]

    # In its last quarter, the reference does what the rest of it never did.
    rows = steady(3600, 12)
    for channel in range(12):
        rows[2700 + 60 * channel :][:30, channel] += 4
    [warning] = Baseline.fit([series_of(rows, bits=4)]).warnings(names(12), 1)
    assert warning.startswith("10% of the reference's own intervals alarm")
