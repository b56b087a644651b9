"""The watcher's rounds on a clock of the test's own: that they miss nothing, and what they cost."""

import asyncio
import time
from contextlib import contextmanager
from dataclasses import replace

import httpx
import numpy as np
import pytest
import sqlalchemy as sql

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.answers.window import Window
from dibit_aggregator.api.app import create_app
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import alerts, watches
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.watching import judging, managing, planning, reports, revising, watcher
from dibit_aggregator.watching.decisions.schedule import LONGEST_SLEEP
from support.machines import T0, steady
from support.store import Store
from support.tools import names
from support.wire import requests_for

RATE = 4
START = T0 + 120
SETTINGS = WatchSettings(reference=(T0, START), every=10)


class Plant:
    """Streams whose reference ends at START, which is when the clock begins."""

    def __init__(self, db, monkeypatch):
        self.now, self.complaints = float(START), []
        monkeypatch.setattr(time, "time", lambda: self.now)
        self.store = Store(db)
        self.folder = Folder(self.store.db, self.store.settings)
        self.watcher = self.new_watcher()

    def new_watcher(self):
        def complain(level, message, trace):
            self.complaints.append(message)

        return watcher.Watcher(self.store.db, self.store.settings, self.folder, complain)

    def frames(self, since, until, seconds=2, sensor="s", shift=0, width=2, **options):
        times = np.arange(since, until, 1 / RATE)
        rows = steady(len(times), width, seed := int(since) + ord(sensor[-1])) + shift
        return requests_for(rows, seconds * RATE, sensor, times=times, seed=seed, **options)

    def start(self, stream, *sensors, width=2, **settings):
        for sensor in sensors or ["s"]:
            self.store.send(stream, self.frames(T0, START, 120, sensor, width=width))
        self.watch(stream, "w", **settings)

    def watch(self, stream, name, **settings):
        managing.create(self.store.db, self.store.stream(stream), name, replace(SETTINGS, **settings))

    def round(self, seconds=1):
        self.now += seconds
        self.watcher.take_round()

    def alerts(self, stream=None):
        with self.store.db.read() as connection:
            return alerts.listed(connection, stream, Window())

    def scores(self, stream, name="w", sensor=None):
        with self.store.reading(stream) as found:
            return reports.history(*found, name, Window(), sensor, self.watcher.behind)

    def count(self, table):
        return self.store.scalar(sql.select(sql.func.count()).select_from(table))


@pytest.fixture
def plant(tmp_path, monkeypatch):
    made = Plant(tmp_path / "dibit.db", monkeypatch)
    yield made
    made.store.close()
    assert not made.complaints


@contextmanager
def statements():
    seen = []

    def note(connection, cursor, statement, *_):
        seen.append(statement)

    sql.event.listen(sql.Engine, "before_cursor_execute", note)
    try:
        yield seen
    finally:
        sql.event.remove(sql.Engine, "before_cursor_execute", note)


def every_two_seconds(plant, since, until, offset=0, **options):
    """By the second after START at which each arrives, frames whose times are off by `offset`."""
    bodies = plant.frames(START + since + offset, START + until + offset, **options)
    return {since + 2 + 2 * number: [body] for number, body in enumerate(bodies)}


# Each gives, for every run, its requests by the second at which they arrive.
SCENES = {
    "live, and stops inside an interval": lambda p: [every_two_seconds(p, 1, 35, shift=6)],
    "a clock that is slow": lambda p: [every_two_seconds(p, 17, 51, -17, shift=6)],
    "a clock that is fast": lambda p: [every_two_seconds(p, 0, 34, 13, shift=6)],
    "silent and back": lambda p: [every_two_seconds(p, 0, 14), every_two_seconds(p, 44, 56)],
    "late rows of the same sensor": lambda p: [
        every_two_seconds(p, 0, 2),
        every_two_seconds(p, 20, 60),
        {33: p.frames(START + 2, START + 20, shift=6)},
    ],
    "a spool that stays inside one interval": lambda p: [
        every_two_seconds(p, 0, 60),
        {2: p.frames(START, START + 2, sensor="t"), 22: p.frames(START + 2, START + 9, sensor="t")},
    ],
    "a slower sensor": lambda p: [
        every_two_seconds(p, 0, 60),
        {at + 16: p.frames(START + at, START + at + 16, sensor="t", interval=16) for at in (0, 16)},
    ],
    "a sensor that sends seldom": lambda p: [
        {at + 10: p.frames(START + at, START + at + 10, interval=600) for at in (0, 10, 20)}
    ],
}


def assert_keeps_up(plant, runs, sensors, seconds=60, delay=3):
    """The watch "w", left to the rounds, finds what "eager" does, which takes a step in every second."""
    with plant.store.reading("pump") as found:
        eager = watches.require(*found, "eager")

    def findings(name):
        with plant.store.reading("pump") as found:
            kept = [(each, reports.history(*found, name, Window(), each)) for each in sensors]
        judged = {(sensor, each.start, each.n) for sensor, scores in kept for each in scores}
        return judged | {
            (each.kind, each.started, each.ended) for each in plant.alerts() if each.watch == name
        }

    history = []
    for second in range(1, seconds):
        plant.now = START + second
        if bodies := [body for run in runs for body in run.get(second, [])]:
            plant.store.append("pump", bodies)
        plant.round(0.1)
        lazy = findings("w")
        judging.step(plant.store.db, plant.folder, [eager.id], [], 2**20)
        history.append(findings("eager"))
        assert len(history) <= delay or set.intersection(*history[-1 - delay :]) <= lazy, second
    assert history[-1] and history[-1] == findings("w")


@pytest.mark.parametrize(
    ("scene", "each_sensor"), [(scene, False) for scene in SCENES] + [("a slower sensor", True)]
)
@pytest.mark.slow
def test_rounds_find_what_a_step_in_every_second_would(plant, scene, each_sensor):
    runs = SCENES[scene](plant)
    sensors = ["s", "t"] if scene.startswith(("a spool", "a slower")) else ["s"]
    plant.start("pump", *sensors, each_sensor=each_sensor)
    plant.watch("pump", "eager", each_sensor=each_sensor)
    assert_keeps_up(plant, runs, sensors if each_sensor else [None])


def test_an_arrays_rows_are_judged_when_they_stop_waiting(plant):
    plant.store.declare("pump", sensors={"s": ["a", "b"], "t": ["c", "d"]}, sample_rate=RATE, wait=15)
    of = {
        "s": {"channels": ["a", "b"], "sample_rate": RATE},
        "t": {"channels": ["c", "d"], "sample_rate": RATE},
    }
    plant.store.send("pump", [plant.frames(T0, START, 120, name, **of[name])[0] for name in of])
    for name in ("w", "eager"):
        plant.watch("pump", name, silence=0)
    runs = [
        every_two_seconds(plant, 0, until, sensor=name, **of[name]) for name, until in (("s", 30), ("t", 12))
    ]
    assert_keeps_up(plant, runs, [None], delay=5)
    assert [each.alarm for each in plant.scores("pump")] == [False, False, True]


def test_live_streams_are_left_alone_until_their_intervals_end_and_then_share_a_step(db, monkeypatch):
    plant = Plant(db, monkeypatch)
    streams = [f"pump{number}" for number in range(4)]
    for stream in streams:
        plant.start(stream, consecutive=1)
    runs = every_two_seconds(plant, 0, 22, shift=6)
    costs = {}
    for second, bodies in runs.items():
        plant.now = START + second
        for stream in streams:
            plant.store.append(stream, bodies)
        with statements() as costs[second]:
            plant.round(0.5)
        if second == 10:
            # Only the first round, which had no schedules, has folded.
            assert plant.count(schema.frames) == 4 * len(streams)
    assert [second for second, seen in costs.items() if len(seen) > 2] == [2, 12, 22]
    assert [(each.started, each.raised) for each in plant.alerts()] == [(START, START + 12.5)] * len(streams)
    for table in ("UPDATE watches", "UPDATE subjects", "INSERT INTO scores", "INSERT INTO alerts"):
        assert sum(each.startswith(table) for each in costs[12]) == 1
    assert not plant.complaints
    plant.store.close()


def test_a_watch_that_is_about_to_fire_goes_before_those_that_have_waited_longer(plant, monkeypatch):
    shifts = {"a": 0, "b": 0, "faulty": 6, "c": 0}
    for stream, shift in shifts.items():
        plant.start(stream, silence=0)
        plant.store.append(stream, plant.frames(START, START + 12, shift=shift))
    plant.round(12)
    # Each round has time for one watch.
    monkeypatch.setattr(watcher, "_BATCH", 1)
    monkeypatch.setattr(watcher, "_ROUND", 0)
    plant.now += 7
    for arriving in (["a", "b", "c"], ["faulty"]):
        for stream in arriving:
            plant.store.append(stream, plant.frames(START + 12, START + 22, shift=shifts[stream]))
        plant.round()
    assert [each.stream for each in plant.alerts()] == ["faulty"] and plant.count(schema.scores) == 6
    for _ in range(2):
        plant.round()
    assert plant.count(schema.scores) == 8


def test_a_replica_carries_on_where_another_has_judged(plant):
    plant.start("pump")
    other = plant.new_watcher()
    other.take_round()
    plant.round(25)
    [alert] = plant.alerts()
    other.take_round()
    plant.store.append("pump", plant.frames(plant.now - 2, plant.now))
    other.take_round()
    assert (alert.kind, plant.alerts()) == ("silent", [replace(alert, ended=plant.now)])


def state_of(plant):
    with plant.store.db.read() as connection:
        [watch] = reports.describe(connection)
    return watch.state


def send_until(plant, until, offsets):
    """Five seconds of rows at a time. `offsets` has each sensor's clock against the aggregator's."""
    while plant.now < START + until:
        plant.now += 5
        for sensor, offset in offsets.items():
            plant.store.append("pump", plant.frames(plant.now - 5 + offset, plant.now + offset, 5, sensor))
        plant.round(0)


@pytest.mark.parametrize(
    ("offsets", "words"),
    [
        ({"s": -14 * 86400}, "14 days behind"),
        ({"s": -100}, "s behind"),
        ({"t": 0, "s": -100}, "s behind"),
        ({"t": 0, "s": 7200}, "ahead of"),
    ],
)
def test_a_clock_that_stays_wrong_has_an_alert_until_it_is_set(plant, offsets, words):
    right = dict.fromkeys(offsets, 0)
    plant.start("pump", *offsets, silence=0, sensitivity=0.2)
    send_until(plant, 10, right)
    send_until(plant, 25, offsets)
    assert not plant.alerts()
    send_until(plant, 45, offsets)
    [alert] = plant.alerts()
    assert (alert.kind, alert.sensor, alert.ended) == ("silent", "s", None) and words in alert.causes[0]
    send_until(plant, 50, right)
    assert plant.alerts() == [replace(alert, ended=plant.now)]


def test_a_clock_that_ran_ahead_for_longer_than_scores_are_kept_is_followed_back(plant, monkeypatch):
    monkeypatch.setattr(planning, "KEPT_SCORES", 2)
    monkeypatch.setattr(planning, "FEWEST_KEPT_SCORES", 2)
    plant.start("pump", silence=0, sensitivity=0.2)
    send_until(plant, 40, {"s": 7200})
    send_until(plant, 60, {"s": 0})
    assert plant.scores("pump")[0].start == START + 40 and state_of(plant) == "healthy"


def test_a_clock_that_stands_still_has_an_alert(plant):
    plant.start("pump", silence=0, sensitivity=0.2)
    send_until(plant, 10, {"s": 0})
    for _ in range(10):
        plant.store.append("pump", requests_for(steady(40, 2), 40, times=np.full(40, START + 9.9)))
        plant.round(10)
    [alert] = plant.alerts()
    assert alert.ended is None and "stands still" in alert.causes[0]


def test_an_old_log_that_is_sent_beside_live_rows_raises_nothing(plant):
    plant.start("pump", sensitivity=0.2)
    for step in range(1, 9):
        send_until(plant, 5 * step, {"s": 0})
        since = T0 - 9000 + 60 * step
        plant.store.append("pump", plant.frames(since, since + 60, 60, shift=60))
        plant.round(0)
    assert not plant.alerts() and state_of(plant) == "healthy"


def test_an_old_interval_doesnt_make_a_watch_healthy(plant):
    plant.start("pump", silence=0, sensitivity=0.2)
    send_until(plant, 10, {"s": 0})
    states = []
    for seconds in (4, 25, 2):
        plant.round(seconds)
        states.append(state_of(plant))
    plant.watch("pump", "w", silence=0, sensitivity=0.1)
    plant.round()
    assert [*states, state_of(plant)] == ["healthy", "healthy", "unknown", "unknown"]


def test_an_arrays_new_sensor_is_silent_when_its_time_is_up(plant):
    plant.store.declare("pump", sensors={"s": names(2)}, sample_rate=RATE)
    plant.store.send("pump", plant.frames(T0, START, 120, sample_rate=RATE, interval=900))
    plant.watch("pump", "w")
    plant.round(100)
    plant.store.declare("pump", sensors={"s": names(2), "t": ["x"]})
    declared = plant.now
    for seconds, expected in [(1, []), (19, []), (1, [("t", declared)])]:
        plant.round(seconds)
        assert [(each.sensor, each.started) for each in plant.alerts()] == expected


def test_erased_rows_lose_their_scores_and_their_alert(plant):
    plant.start("pump", silence=0)
    plant.store.append("pump", plant.frames(START, START + 40, 40, shift=6))
    plant.round(45)
    stream = plant.store.stream("pump")
    with plant.store.db.write() as connection:
        connection.execute(schema.buckets.delete().where(schema.buckets.c.earliest >= START))
        revising.judge_again(connection, stream, START, START + 40, None)
    plant.round()
    assert not plant.scores("pump") and [each.ended for each in plant.alerts()] == [START]


def test_an_idle_watch_costs_no_more_after_a_year_and_100_000_runs(tmp_path, monkeypatch):
    def costs(age, runs):
        plant = Plant(tmp_path / f"{age}.db", monkeypatch)
        store = plant.store
        store.declare("pump", channels=names(2), resolution=3600)
        plant.start("pump", silence=0)
        # Each row makes a bucket and a score.
        times = T0 + 3600 + np.arange(0, age, 6 * 3600.0)
        plant.now = times[-1] + 1
        store.send("pump", requests_for(steady(len(times), 2), 4096, times=times))
        with store.db.write() as connection:
            connection.exec_driver_sql(
                "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?) "
                "INSERT INTO runs (stream_id, run, sensor) SELECT 1, CAST(i AS BLOB), 's' FROM n",
                (runs,),
            )
        plant.now += 60
        plant.watcher.catch_up("pump")
        assert len(plant.scores("pump")) == len(times)
        found = []
        for seconds in (1, LONGEST_SLEEP):
            with store.counting_steps() as steps:
                plant.round(seconds)
            found.append(len(steps))
        return found

    new, old = costs(3600, 1), costs(365 * 86400, 100_000)
    assert 0 < new[0] < new[1] and old[0] <= 2 * new[0] and old[1] <= 2 * new[1]


def test_a_step_doesnt_rewrite_a_baseline(plant):
    plant.start("pump", width=32, consecutive=100)
    baseline = plant.store.scalar(sql.select(sql.func.length(schema.subjects.c.baseline)))
    log = plant.store.db.path.with_name("dibit.db-wal")
    for since in (START, START + 10):
        plant.store.send("pump", plant.frames(since, since + 10, 10, width=32))
        with plant.store.db.connect() as connection:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()
        plant.round(10)
        assert plant.scores("pump")[-1].start == since and 0 < log.stat().st_size < baseline


@pytest.mark.parametrize(
    "path", ["/v1/watches", "/v1/alerts", "/v1/alerts?firing=true", "/v1/streams", "/metrics"]
)
def test_a_list_takes_as_many_statements_for_many_watches_as_for_one(plant, path):
    # It is never started, so no thread of its own runs a statement.
    app = create_app(Settings(db=str(plant.store.db.path)))

    async def ask():
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(app), base_url="http://127.0.0.1"
        ) as client:
            return (await client.get(path)).text

    costs = []
    for streams in (["first"], ["second", "third", "fourth"]):
        for stream in streams:
            plant.start(stream)
        plant.round(25)
        with statements() as seen:
            text = asyncio.run(ask())
        assert streams[-1] in text and "silent" in text
        costs.append(len(seen))
    app.state.service.db.close()
    assert costs[0] == costs[1]


def test_a_watch_that_fails_holds_up_no_other(plant):
    for stream in ("broken", "sound"):
        plant.start(stream, silence=0)
        plant.store.append(stream, plant.frames(START, START + 22))
    with plant.store.db.write() as connection:
        connection.execute(
            schema.subjects.update().where(schema.subjects.c.id == 1).values(baseline=b"x" * 20)
        )
    plant.round(22)
    assert len(plant.scores("sound")) == 2 and not plant.scores("sound").warnings
    assert "behind" in plant.scores("broken").warnings[-1]
    assert plant.complaints[-1].startswith('The watch "w" of "broken" failed')
    plant.complaints.clear()


def test_a_request_judges_a_bounded_part_and_says_so_and_the_rounds_do_the_rest(plant, monkeypatch):
    monkeypatch.setattr(bounds, "MOST_WORK", 40_000)
    monkeypatch.setattr(watcher, "_STEP_WORK", 20_000)
    monkeypatch.setattr(watcher, "_LEAST_WORK", 1000)
    monkeypatch.setattr(planning, "_LISTED", 30)
    plant.start("pump", "s", "t", each_sensor=True, silence=0)
    for sensor in "st":
        for since in (START, START + 1000):
            plant.store.append("pump", plant.frames(since, since + 350, 100, sensor, shift=6))
    plant.now += 2000
    plant.watcher.catch_up("pump")
    for sensor in "st":
        scores = plant.scores("pump", sensor=sensor)
        assert 0 < len(scores) < 35 and "behind" in scores.warnings[-1]
    for _ in range(12):
        plant.round()
    for sensor in "st":
        scores = plant.scores("pump", sensor=sensor)
        assert [each.n for each in scores] == [10 * RATE] * 70 and not scores.warnings
    assert [(each.started, each.ended) for each in plant.alerts()] == [(START, None)] * 2
