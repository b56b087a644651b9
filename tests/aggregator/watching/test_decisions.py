"""A watch's decisions, from tables. Intervals are 10 s long unless a test says otherwise."""

import math

import numpy as np
import pytest

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import (
    Latest,
    Sender,
    Subject,
    SubjectProgress,
    Watch,
    WatchSettings,
)
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.retention import Periods
from dibit_aggregator.watching.decisions import episodes, intervals, schedule, states
from dibit_aggregator.watching.decisions.silence import silences

SCORES = {".": 0.5, "X": 2.0, "?": math.nan}


def watch(**settings):
    return Watch(1, 1, "pump", "w", 500, 0, WatchSettings(**{"reference": (50, 95), "every": 10} | settings))


def scored(marks, start=0):
    """One interval for each mark of SCORES."""
    starts = range(start, start + 10 * len(marks), 10)
    return [
        Change(at, at + 10, 10, SCORES[mark], [f"at {at}"], [])
        for at, mark in zip(starts, marks, strict=True)
    ]


def alert(started, ended=None, kind="changed", sensor=None):
    whose = {"id": f"#{started}", "stream": "pump", "watch": "w", "sensor": sensor, "kind": kind}
    return Alert(**whose, started=started, ended=ended, raised=0, score=None, causes=[f"{kind} {started}"])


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
    ("before", "judged", "latest"),
    [(None, 100, 100), (100, 110, 110), (100, 100, 100), (100, 50, 100), (9000, 50, 50)],
)
def test_which_interval_stands_for_the_present(before, judged, latest):
    earlier = before and Latest(before, before + 10, 0.5, [])
    assert intervals.latest_of(earlier, *scored("X", judged), now=1000).start == latest


@pytest.mark.parametrize(
    ("sensor", "names"), [(None, ["busy", "unsent"]), ("busy", ["busy"]), ("retired", [])]
)
def test_which_sensors_matter(sensor, names):
    senders = map(Sender, ["busy", "retired", "unsent"])
    found = intervals.watched(watch(sensor=sensor).settings, senders, {"busy": 50, "retired": 49})
    assert [each.name for each in found] == names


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
    ],
)
def test_what_fires_and_resolves(marks, stored, raised, started, ended):
    known = episodes.replaced([], scored(marks))
    found = episodes.reconcile(watch().settings, None, known, [alert(*each) for each in stored], -math.inf)
    assert [(each.started, each.ended) for each in found.raised] == raised
    assert (found.started, found.ended) == (started, ended)


def test_an_alert_that_began_before_the_known_scores_resolves():
    found = episodes.reconcile(watch().settings, None, scored("X..", 100), [alert(20)], since=100)
    assert (found.raised, found.started, found.ended) == ([], {}, {"#20": 110})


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


def progress(*score, rows=10):
    latest = Latest(100, 110, *score, ["newest"]) if score else None
    return SubjectProgress(warnings=["too short"], rows=rows, since=100, until=110, latest=latest)


@pytest.mark.parametrize(
    ("subject", "kinds", "state", "causes"),
    [
        (progress(rows=0), [], "unknown", ["too short"]),
        (progress(), [], "unknown", ["No interval has been judged yet"]),
        (progress(None), [], "unknown", ["newest"]),
        (progress(1.0), [], "healthy", ["newest"]),
        (progress(1.1), [], "pending", ["newest"]),
        (progress(1.1), ["changed"], "changed", ["newest"]),
        (progress(0.5), ["changed"], "changed", ["changed 0"]),
        (progress(None), ["changed"], "changed", ["changed 0"]),
        (progress(1.1), ["silent", "silent"], "silent", ["silent 0", "silent 1"]),
        (progress(0.5), ["silent", "changed"], "changed", ["changed 1"]),
    ],
)
def test_a_subjects_state(subject, kinds, state, causes):
    found = states.standing(subject, [alert(at, None, kind) for at, kind in enumerate(kinds)])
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
        watch(), [Subject(1, name, progress(each)) for name, each in scores.items()], firing
    )
    assert (found.state, found.score, found.causes) == (state, score, causes)
