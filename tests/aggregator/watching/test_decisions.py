"""A watch's decisions, from tables. Intervals are 10 s long unless a test says otherwise."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import (
    Accepted,
    Latest,
    Sender,
    Stray,
    Subject,
    SubjectProgress,
    Watch,
    WatchSettings,
)
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.arrays.record import Incident
from dibit_aggregator.fold.retention import Periods
from dibit_aggregator.watching.decisions import clocks, episodes, intervals, schedule, states
from dibit_aggregator.watching.decisions.silence import silences

SCORES = {".": 0.5, "X": 2.0, "?": math.nan, "M": 2.0}


def watch(**settings):
    return Watch(1, 1, "pump", "w", 500, 0, WatchSettings(**{"reference": (50, 95), "every": 10} | settings))


def scored(marks, start=0):
    """One interval for each mark of SCORES. In M a channel is missing, and a space is a gap."""
    starts = range(start, start + 10 * len(marks), 10)
    return [
        Change(at, at + 10, 10, SCORES[mark], ["x is missing" if mark == "M" else f"at {at}"], [])
        for at, mark in zip(starts, marks, strict=True)
        if mark != " "
    ]


def alert(started, ended=None, kind="changed", sensor=None, cause=None):
    whose = {"id": f"#{started}", "stream": "pump", "watch": "w", "sensor": sensor, "kind": kind}
    causes = [cause or f"{kind} {started}"]
    return Alert(**whose, started=started, ended=ended, raised=0, score=2, causes=causes)


def reconciled(marks, stored, news=None, revised=None, **settings):
    """What is raised, and the new starts and ends. `news` has the marks of what is new, which is all."""
    fresh = scored(marks if news is None else news)
    evidence = episodes.Evidence(scored(marks), -math.inf, fresh, revised)
    found = episodes.reconcile(watch(**settings).settings, None, evidence, stored)
    return [(each.started, each.ended) for each in found.raised], found.started, found.ended


def listed(*buckets):
    """From the earliest time, the latest, the width and the rows of each."""
    earliest, latest, width, rows = np.array(buckets, dtype=float).reshape(-1, 4).T
    return Listed(np.arange(len(rows)), rows.astype(int), Periods(earliest, latest, width.astype(int)))


@pytest.mark.parametrize(
    ("latest", "slowest", "heard", "pause", "is_full", "now", "complete"),
    [
        pytest.param(1005, 1005, 1005, 4, False, 1006, 1005, id="live"),
        pytest.param(1009, 1009, 1009, 4, False, 1013, 1009, id="its last rows may still come"),
        pytest.param(1009, 1009, 1009, 4, False, 1014, 1010, id="they did not"),
        pytest.param(1009, 1009, 1009, 4, True, 1009, 1010, id="full to its last second"),
        pytest.param(1005, 1005, 1005, 4, True, 1006, 1005, id="full early"),
        pytest.param(1005, 1005, 1005, 60, True, 1010, 1010, id="full and over"),
        pytest.param(1015, 1002, 1015, 60, False, 1016, 1002, id="waits for the slowest"),
        pytest.param(1015, 1002, 1015, 60, True, 1020, 1002, id="even if full"),
        pytest.param(1075, 1002, 1075, 60, False, 1076, 1016, id="but only for its pause"),
        pytest.param(105, 105, 1000, 4, False, 1001, 105, id="a replay goes on"),
        pytest.param(105, 105, 1000, 4, False, 1004, 110, id="a replay has ended"),
        pytest.param(9005, 1000, 1000, 4, False, 1001, 9001, id="a clock ahead goes by its rows"),
    ],
)
def test_what_is_complete(latest, slowest, heard, pause, is_full, now, complete):
    arrived = intervals.Arrivals(latest, slowest, heard, pause, is_full)
    assert intervals.complete_until(arrived, 10, now) == complete


@pytest.mark.parametrize(
    ("buckets", "since", "edges", "rows"),
    [
        pytest.param([], 100, [100], [], id="nothing"),
        pytest.param(
            [(100, 100, 1, 3), (109, 109, 1, 4), (110, 110, 1, 5)], 100, [100, 110, 120], [7, 5], id="fine"
        ),
        pytest.param([(9000, 9000, 1, 3)], 100, [100, 9000, 9010], [0, 3], id="a gap is one interval"),
        pytest.param([(120, 179, 60, 60)], 150, [120, 180], [60], id="a merged bucket is one interval"),
        pytest.param([(60, 119, 60, 60)], 100, [100, 120], [0], id="the reference's rows stay out"),
        pytest.param([(108, 112, 5, 9)], 100, [100, 110, 120], [0, 0], id="a frame of 1.0 across an edge"),
    ],
)
def test_where_intervals_lie(buckets, since, edges, rows):
    touching = listed(*buckets)
    partition = intervals.divide(touching, intervals.widened(since, touching, 10, first=100), 10)
    assert (partition.edges.tolist(), partition.rows.tolist()) == (edges, rows)


@pytest.mark.parametrize(
    ("counted", "complete", "most", "places", "until", "is_all"),
    [
        pytest.param([], 105, 9, [], 100, True, id="none is complete"),
        pytest.param([], 135, 9, [0, 2], 130, True, id="an empty one is passed over"),
        pytest.param([(100, 10), (120, 4)], 140, 9, [2, 3], 140, True, id="late rows"),
        pytest.param([(100, 4), (105, 6), (130, 10)], 130, 9, [2], 130, True, id="scores that were finer"),
        pytest.param([], 140, 2, [0, 2], 130, False, id="too many for a step"),
        pytest.param([], 140, 0, [0], 120, False, id="one at least"),
    ],
)
def test_what_is_judged(counted, complete, most, places, until, is_all):
    partition = intervals.divide(listed(*((at, at + 4, 5, 10) for at in (100, 120, 130))), 100, 10)
    stale = intervals.stale(partition, counted, complete, np.ones(4, dtype=int), most)
    assert (stale.places.tolist(), stale.until, stale.is_all) == (places, until, is_all)


@pytest.mark.parametrize(
    ("before", "judged", "latest", "expires"),
    [(None, 100, 100, 900), (100, 110, 110, 900), (100, 100, 100, 800), (100, 50, 100, 800)],
)
def test_which_interval_stands_for_the_present(before, judged, latest, expires):
    earlier = before and Latest(before, before + 10, 0.5, [], 800)
    found = intervals.latest_of(earlier, *scored("X", judged), expires=900)
    assert (found.start, found.expires) == (latest, expires)


@pytest.mark.parametrize(
    ("stop", "latest", "heard", "pause", "expires"),
    [
        pytest.param(1000, 1002, 1002, 4, 1030, id="live"),
        pytest.param(100, 99, 1000, 4, 1030, id="a recording is as old as its sending"),
        pytest.param(100, 999, 1000, 4, 131, id="rows have gone on without it"),
        pytest.param(1000, 1000, 1000, 900, 2810, id="a sensor that sends seldom"),
    ],
)
def test_when_an_interval_grows_old(stop, latest, heard, pause, expires):
    assert intervals.expiry(stop, latest, heard, pause, 10) == expires


@pytest.mark.parametrize(
    ("bucket", "until", "rows", "discounted"),
    [
        pytest.param((60, 119, 60, 60), 110, [60], 0, id="merged before it was judged"),
        pytest.param((60, 119, 60, 60), 120, [60], 44, id="merged since"),
        pytest.param((98, 102, 5, 9), 100, [0], None, id="a frame of 1.0"),
    ],
)
def test_a_bucket_across_the_references_end_is_judged_whole(bucket, until, rows, discounted):
    touching, straddle = intervals.drawn_in(listed(bucket), 10, first=100)
    assert intervals.divide(touching, 100, 10).rows.tolist() == rows
    judged = SubjectProgress(rows=10, since=100, until=until)
    assert (straddle and straddle.rows_to_discount(judged, 10)) == pytest.approx(discounted, abs=1)


@pytest.mark.parametrize(
    ("earliest_new", "period"), [(0, (10, 61)), (30, (50, 61)), (55, (55, 61)), (70, None)]
)
def test_where_an_array_has_gained_values(earliest_new, period):
    late = [Incident(sensor="s", rows=1, earliest=at, latest=at + 10) for at in (10, 50)]
    assert intervals.gained_values(late, earliest_new) == period


@pytest.mark.parametrize(
    ("sensor", "names"), [(None, ["busy", "unsent", "in an array"]), ("busy", ["busy"]), ("gone", [])]
)
def test_which_sensors_matter(sensor, names):
    senders = [
        *map(Sender, ["busy", "gone", "unsent"]),
        Sender("retired", retired=1),
        Sender("in an array", 1000, reached=50),
        Sender("gone from an array", 1000, reached=49),
        Sender("gone before an upgrade", 49),
    ]
    found = intervals.watched(watch(sensor=sensor).settings, senders, {"busy": 50, "gone": 49, "retired": 99})
    assert [each.name for each in found] == names


@pytest.mark.parametrize(
    ("newest", "senders", "limit"),
    [
        pytest.param(1020, [(1000, 1020)], math.inf, id="a little ahead"),
        pytest.param(9000, [(1000, 9000)], math.inf, id="the only clock is ahead"),
        pytest.param(9000, [(1000, 990)], 1000, id="it is back"),
        pytest.param(9000, [(1000, 1020)], 1020, id="nearly"),
        pytest.param(9000, [(1000, 9000), (995, 995)], 1000, id="another is right"),
        pytest.param(9000, [(1000, 9000), (900, 900)], math.inf, id="but has stopped"),
    ],
)
def test_which_rows_are_the_present(newest, senders, limit):
    senders = [Sender("s", heard, reached=reached) for heard, reached in senders]
    assert clocks.present_limit(watch().settings, newest, senders, now=1000) == limit


def test_no_alert_lies_across_the_present_once_a_clock_is_back():
    found = clocks.stepped_back([alert(10, 20), alert(30, 9000), alert(9010, 9020), alert(9030)], edge=100)
    assert (found.started, found.ended) == ({"#9030": 100}, {"#30": 100})


@pytest.mark.parametrize(
    ("sender", "present", "fault"),
    [
        pytest.param({"reached": 1000}, (9000, 1000, 0), None, id="on time"),
        pytest.param({"reached": 500}, (500, math.inf, 1020), None, id="a recording"),
        pytest.param({"reached": 500}, (990, math.inf, 1020), "behind", id="set back"),
        pytest.param({"reached": 500, "pause": 900}, (990, math.inf, 1020), None, id="it sends seldom"),
        pytest.param({"reached": 40}, (40, math.inf, 1020), "behind", id="before the reference"),
        pytest.param({"reached": 9000}, (990, 1000, 1020), "ahead", id="ahead of the others"),
        pytest.param({"reached": 500}, (500, math.inf, 990), "stopped", id="no interval ends"),
        pytest.param({"reached": 500, "heard": 970}, (990, math.inf, 0), None, id="it sends no more"),
    ],
)
def test_what_is_wrong_with_a_clock(sender, present, fault):
    sender = Sender("s", **{"heard": 1000} | sender)
    assert clocks.fault_of(watch().settings, sender, clocks.Present(*present), now=1000) == fault


def test_a_reference_that_is_dated_ahead_is_a_fault_once_the_clock_is_right():
    sender, present = Sender("s", 1000, reached=1000), clocks.Present(1000, 1000, 0)
    faults = [
        clocks.fault_of(watch(reference=(since, 9000)).settings, sender, present, now=1000)
        for since in (900, 8000)
    ]
    assert faults == [None, "early"]


@pytest.mark.parametrize(
    ("fault", "heard", "reached", "noticed", "has_alert"),
    [
        pytest.param("behind", 1019, 519, 1000, False, id="not for long"),
        pytest.param("behind", 1020, 520, 1000, True, id="keeps its distance"),
        pytest.param("behind", 1020, 600, 1020, False, id="catches up"),
        pytest.param("ahead", 1020, 600, 1000, True, id="runs further ahead"),
        pytest.param("stopped", 1020, 500, 1000, True, id="stands still"),
        pytest.param("stopped", 1020, 520, 1020, False, id="moves after all"),
    ],
)
def test_when_a_wrong_clock_has_an_alert(fault, heard, reached, noticed, has_alert):
    sender, present = Sender("s", heard, reached=reached), clocks.Present(990, math.inf, 0)
    found = clocks.followed(watch().settings, sender, fault, Stray(1000, 500, 990), present)
    assert (found.heard, found.has_alert) == (noticed, has_alert)


@pytest.mark.parametrize(
    ("marks", "stored", "raised", "started", "ended"),
    [
        pytest.param(".X.X.", [], [], {}, {}, id="single alarms"),
        pytest.param(".XX", [], [(10, None)], {}, {}, id="fires"),
        pytest.param(".X?X", [], [(10, None)], {}, {}, id="unknown is passed over"),
        pytest.param(".XX.X", [(10, None)], [], {}, {}, id="goes on"),
        pytest.param(".XX..", [(10, None)], [], {}, {"#10": 30}, id="resolves"),
        pytest.param(".XX..XX", [(10, 30)], [(50, None)], {}, {}, id="fires anew"),
        pytest.param("XX..XX", [(40, None)], [(0, 20)], {}, {}, id="a late fault that is over"),
        pytest.param(".XXXX", [(30, None)], [], {"#30": 10}, {}, id="began earlier"),
        pytest.param("XXXX..", [(0, 20)], [], {}, {"#0": 40}, id="ended later"),
        pytest.param("XX....", [(0, 40)], [], {}, {}, id="never ends sooner"),
        pytest.param(".X...", [(10, None)], [], {}, {"#10": 10}, id="nothing was wrong"),
        pytest.param("XX..XX", [(0, None)], [], {}, {}, id="one alert stands for both"),
        pytest.param("X.X.X.X.", [], [], {}, {}, id="four scattered alarms"),
        pytest.param(".X.X.X.X.X.X.", [], [(10, None)], {}, {}, id="every other interval"),
        pytest.param("X.X.X.X.X..", [(0, None)], [], {}, {"#0": 90}, id="and it stops"),
        pytest.param("X.X.X..X.X.X", [], [], {}, {}, id="a recovery between scattered alarms"),
        pytest.param(".????.????", [], [], {}, {}, id="too few rows now and then"),
        pytest.param(".?????", [], [(10, None)], {}, {}, id="too few rows for long"),
        pytest.param("?????.?.", [(0, None)], [], {}, {"#0": 50}, id="the rows are back"),
        pytest.param("XX.?????.", [(0, None)], [], {}, {}, id="they part two healthy intervals"),
        pytest.param("XX     ..", [], [(0, 20)], {}, {}, id="a late fault ends before a gap"),
        pytest.param("XX..XX ..", [(0, 20)], [(40, 60)], {}, {}, id="so that the next has an alert"),
    ],
)
def test_what_fires_and_resolves(marks, stored, raised, started, ended):
    assert reconciled(marks, [alert(*each) for each in stored]) == (raised, started, ended)


@pytest.mark.parametrize(
    ("marks", "ended_at", "raised", "ended"),
    [
        pytest.param("MMMM..", 40, [], {}, id="still missing"),
        pytest.param("MXMM..", 40, [], {}, id="one alarm is no fault"),
        pytest.param("MXXM..", 40, [(10, 40)], {}, id="a fault that is over"),
        pytest.param("MMXX", None, [(20, None)], {"#0": 20}, id="a fault that lasts"),
        pytest.param("....", None, [], {"#0": 0}, id="all was well"),
    ],
)
def test_an_alert_for_missing_values_doesnt_stand_for_a_fault_in_them(marks, ended_at, raised, ended):
    assert reconciled(marks, [alert(0, ended_at, cause="x is missing")]) == (raised, {}, ended)


def test_an_alert_for_missing_values_is_lengthened_beside_the_one_for_their_fault():
    found = reconciled("MMXX..", [alert(10, 40, cause="x is missing")])
    assert found == ([(20, 40)], {"#10": 0}, {})


@pytest.mark.parametrize(
    ("marks", "stored", "settings", "raised", "ended"),
    [
        pytest.param("XX....", [], {}, [], {}, id="an old incident is no news"),
        pytest.param("XXXX..", [(20, 30)], {}, [], {}, id="nor is it lengthened"),
        pytest.param("XXXX..", [(0, 40)], {"consecutive": 3}, [], {}, id="nor does it fire again"),
        pytest.param("....XX", [], {}, [(40, None)], {}, id="a present one is news"),
        pytest.param("..XXXX", [(40, None)], {}, [], {}, id="goes on firing"),
        pytest.param("....XX", [(40, None)], {"consecutive": 5}, [], {}, id="though it needs more now"),
        pytest.param("......", [(10, None)], {}, [], {"#10": 60}, id="fired until the edit"),
        pytest.param("", [(10, None)], {}, [], {"#10": 60}, id="is in the reference now"),
        pytest.param(
            "..XXX?", [(20, None)], {"accepted": [Accepted(20, 60)]}, [], {"#20": 60}, id="is accepted"
        ),
        pytest.param("..X.XX", [(20, None)], {"accepted": [Accepted(30, 40)]}, [], {}, id="only in part"),
        pytest.param("..XXXX", [(20, None)], {"accepted": [Accepted(0, 60, "t")]}, [], {}, id="for another"),
    ],
)
def test_what_an_edit_leaves_of_the_alerts(marks, stored, settings, raised, ended):
    found = reconciled(marks, [alert(*each) for each in stored], news="", revised=60, **settings)
    assert found == (raised, {}, ended)


@pytest.mark.parametrize(
    ("marks", "news", "raised", "ended"),
    [
        pytest.param("XX..XX", "  ..XX", [(40, None)], {"#0": 20}, id="a new fault"),
        pytest.param("XX..XX..", "   .XX..", [(40, 60)], {"#0": 20}, id="one that is over"),
        pytest.param("XX.XXX", "  .XXX", [], {}, id="no recovery"),
        pytest.param("XX..XX", "  ..  ", [], {}, id="late rows between the parts of an alert"),
    ],
)
def test_a_fault_after_a_recovery_in_the_same_batch(marks, news, raised, ended):
    assert reconciled(marks, [alert(0)], news) == (raised, {}, ended)


def test_an_alert_that_began_before_the_known_scores_resolves():
    known = scored("X..", 100)
    found = episodes.reconcile(watch().settings, None, episodes.Evidence(known, 100, known), [alert(20)])
    assert (found.raised, found.started, found.ended) == ([], {}, {"#20": 110})


@pytest.mark.parametrize("consecutive", [1, 2, 3])
def test_looking_back_a_little_raises_what_the_whole_history_would(consecutive):
    marks = np.random.default_rng(consecutive).choice([".", "..", "X", ".X", ".X.X", "?", "????"], 150)
    history, settings = scored("".join(marks)), watch(consecutive=consecutive).settings
    alerts = {}
    for count, newest in enumerate(history):
        first = count - episodes.look_back(consecutive)
        since = history[first].start if first >= 0 else -math.inf
        evidence = episodes.Evidence(history[max(first, 0) : count + 1], since, [newest])
        stored = [each for each in alerts.values() if each.ended is None or each.ended > since]
        found = episodes.reconcile(settings, None, evidence, stored)
        alerts |= {key: replace(alerts[key], ended=at) for key, at in found.ended.items()}
        alerts |= {f"#{each.started}": alert(each.started, each.ended) for each in found.raised}
    expected = [each[:2] for each in episodes.episodes(history, 10, consecutive)]
    assert [(each.started, each.ended) for each in alerts.values()] == expected and len(expected) > 5


def test_a_longer_interval_replaces_those_inside_it_and_counts_as_several():
    known = episodes.replaced(scored("....."), [Change(10, 30, 20, 2, [], [])])
    assert [each.start for each in known] == [0, 10, 30, 40]
    assert [each[:2] for each in episodes.episodes(known, 10, 2)] == [(10, 30)]


@pytest.mark.parametrize(
    ("settings", "heard", "pause", "listening_since", "silent_after"),
    [
        pytest.param({}, 1000, 0, 0, 1020, id="consecutive intervals"),
        pytest.param({"every": 1}, 1000, 0, 0, 1010, id="ten seconds at least"),
        pytest.param({"silence": 3}, 1000, 0, 0, 1003, id="as set"),
        pytest.param({"silence": 3}, 1000, 900, 0, 2800, id="twice what it announced"),
        pytest.param({}, 1000, 0, 5000, 5020, id="the aggregator was down"),
        pytest.param({}, None, 0, 0, 520, id="never sent"),
    ],
)
def test_when_a_sensor_is_silent(settings, heard, pause, listening_since, silent_after):
    def raised(now, **more):
        return silences(
            watch(**settings | more), [Sender("s", heard, pause)], [], now, listening_since
        ).raised

    assert not raised(silent_after) and not raised(1e9, silence=0)
    [new] = raised(silent_after + 0.1)
    assert (new.sensor, new.kind, new.started, new.ended) == ("s", "silent", heard or 500, None)


def test_a_new_sensor_of_an_array_has_its_time_from_when_it_was_declared():
    def raised(now):
        return [each.started for each in silences(watch(), [Sender("s", declared=900)], [], now, 0).raised]

    assert (raised(920), raised(921)) == ([], [900])


@pytest.mark.parametrize(("settings", "senders"), [({"silence": 0}, [Sender("s", 1000)]), ({}, [])])
def test_a_silence_ends_when_nothing_is_expected_any_more(settings, senders):
    found = silences(watch(**settings), senders, [alert(1000, None, "silent", "s")], 2000, 0)
    assert found.ended == {"#1000": 2000}


@pytest.mark.parametrize(("heard", "ended"), [(None, {}), (1000, {}), (1500, {"#1000": 1500})])
def test_when_a_silence_ends(heard, ended):
    found = silences(watch(), [Sender("s", heard)], [alert(1000, None, "silent", "s")], 2000, 0)
    assert (found.raised, found.ended) == ([], ended)


@pytest.mark.parametrize(
    ("reached", "now", "news", "due"),
    [
        pytest.param(
            1002, 1004, {"rows": 2, "heard": 1004, "reached": 1004}, False, id="rows of the open interval"
        ),
        pytest.param(1002, 1010, {"rows": 2, "heard": 1010, "reached": 1010}, True, id="rows of the next"),
        pytest.param(
            1002, 1004, {"rows": 2, "heard": 1004, "reached": 1004, "setbacks": 1}, True, id="a setback"
        ),
        pytest.param(502, 1004, {"rows": 2, "heard": 1004, "reached": 504}, True, id="late rows, in order"),
        pytest.param(52, 1004, {"rows": 2, "heard": 1004, "reached": 54}, False, id="rows too old to judge"),
        pytest.param(1002, 1009, {"rows": 2, "heard": 1004, "reached": 1004}, False, id="stopped inside it"),
        pytest.param(1002, 1010, {"rows": 2, "heard": 1004, "reached": 1004}, True, id="and it is over"),
        pytest.param(
            1002, 1015, {"rows": 2, "heard": 1015, "reached": 1008}, False, id="a slow clock goes on"
        ),
        pytest.param(1002, 1013, {}, False, id="nothing comes"),
        pytest.param(1002, 1014, {}, True, id="nor will it"),
    ],
)
def test_when_rows_make_a_step_due(reached, now, news, due):
    before = Sender("s", heard=1002, rows=1, reached=reached)
    expected = schedule.Expected(before, schedule.Waiting(100, 1000, due_if_quiet=1014), False, False)
    left = schedule.Schedule(watch(), 1600, {"s": expected}, False)
    assert schedule.is_due(left, 0, {"s": before._replace(**news)}, now, 0) == due


@pytest.mark.parametrize(
    ("may_fall_silent", "is_silent", "revision", "heard", "now", "due"),
    [
        pytest.param(True, False, 0, {"s": 1000}, 1020, False, id="idle"),
        pytest.param(True, False, 0, {"s": 1000}, 1021, True, id="falls silent"),
        pytest.param(True, False, 0, {"s": 1010}, 1021, False, id="heard from since"),
        pytest.param(False, True, 0, {"s": 1000}, 1500, False, id="stays silent"),
        pytest.param(False, True, 0, {"s": 1500}, 1500, True, id="is back"),
        pytest.param(True, False, 0, {"s": 1000, "t": 1001}, 1001, True, id="a new sensor"),
        pytest.param(True, False, 1, {"s": 1000}, 1001, True, id="a replica has written"),
        pytest.param(False, False, 0, {"s": 1000}, 1600, True, id="has slept long enough"),
    ],
)
def test_what_else_makes_a_step_due(may_fall_silent, is_silent, revision, heard, now, due):
    expected = schedule.Expected(Sender("s", 1000), schedule.Waiting(), may_fall_silent, is_silent)
    left = schedule.Schedule(watch(), 1600, {"s": expected}, False)
    senders = {name: Sender(name, at) for name, at in heard.items()}
    assert schedule.is_due(left, revision, senders, now, 0) == due


SINCE_110 = "Nothing is judged after 1970-01-01T00:01:50Z"


def progress(*score, rows=10, expires=1000):
    latest = Latest(100, 110, *score, ["newest"], expires) if score else None
    return SubjectProgress(warnings=["too short"], rows=rows, since=100, until=110, latest=latest)


@pytest.mark.parametrize(
    ("subject", "kinds", "state", "causes"),
    [
        (progress(rows=0), [], "unknown", ["too short"]),
        (progress(), [], "unknown", ["No interval has been judged yet"]),
        (progress(None), [], "unknown", ["newest"]),
        (progress(1.0), [], "healthy", ["newest"]),
        (progress(1.1), [], "pending", ["newest"]),
        (progress(1.0, expires=999), [], "unknown", [f"{SINCE_110}, when it was healthy", "newest"]),
        (progress(1.1, expires=None), [], "unknown", [f"{SINCE_110}, when it alarmed", "newest"]),
        (progress(1.1, expires=999), ["changed"], "changed", ["newest"]),
        (progress(1.1), ["changed"], "changed", ["newest"]),
        (progress(0.5), ["changed"], "changed", ["changed 0"]),
        (progress(None), ["changed"], "changed", ["changed 0"]),
        (progress(1.1), ["silent", "silent"], "silent", ["silent 0", "silent 1"]),
        (progress(0.5), ["silent", "changed"], "changed", ["changed 1"]),
    ],
)
def test_a_subjects_state(subject, kinds, state, causes):
    found = states.standing(subject, [alert(at, None, kind) for at, kind in enumerate(kinds)], 10, now=1000)
    assert (found.state, found.causes) == (state, causes)


@pytest.mark.parametrize(
    ("scores", "firing", "state", "score", "causes"),
    [
        ({"a": 0.5, "b": None}, [], "unknown", 0.5, ["b: newest"]),
        ({"a": 2, "b": 3}, [], "pending", 3, ["b: newest"]),
        ({"a": 2, "b": 3}, [alert(0, sensor="a")], "changed", 3, ["a: newest"]),
        ({"a": 0.5, "b": 3}, [alert(0, None, "silent", "a")], "silent", 3, ["silent 0"]),
        ({"": 0.5}, [alert(0, None, "silent", "a")], "silent", 0.5, ["silent 0"]),
    ],
)
def test_a_watchs_state(scores, firing, state, score, causes):
    found = states.describe(
        watch(), [Subject(1, name, progress(each)) for name, each in scores.items()], firing, now=1000
    )
    assert (found.state, found.score, found.causes) == (state, score, causes)
