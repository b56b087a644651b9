"""The work and the storage that a request for changes or for a watch can claim."""

import numpy as np
import pytest

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.detector import scoring
from dibit_aggregator.answers.changes.periods import Reference
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import changes, references
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.watching import managing, reports
from dibit_aggregator.watching.watcher import Watcher
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_time
from support.machines import T0, steady
from support.store import Store
from support.wire import requests_for

HEALTHY = T0, T0 + 100


@pytest.fixture
def store(tmp_path):
    made = Store(tmp_path / "dibit.db")
    yield made
    made.close()


def send(store, seconds, width=2, sensor="s"):
    store.send(
        "pump", requests_for(steady(seconds, width), 500, sensor, times=T0 + np.arange(float(seconds)))
    )


def ask(store, until, every=10, reference=HEALTHY):
    with store.reading("pump") as found:
        return changes.changes(
            *found, Window(until=until), None, reference=Reference([reference]), every=every
        )


def watch_each(store, every=10):
    settings = WatchSettings(reference=HEALTHY, every=every, each_sensor=True, silence=0)
    managing.create(store.db, store.stream("pump"), "w", settings)


def test_intervals_without_rows_are_listed_and_not_scored(store, monkeypatch):
    scored, judge = [], scoring.judge
    monkeypatch.setattr(scoring, "judge", lambda *given: scored.extend(given[1].n) or judge(*given))
    store.declare("pump", channels=[f"c{number}" for number in range(128)], resolution=10)
    send(store, 120, width=128)
    found = ask(store, until=HEALTHY[1] + 10 * bounds.MOST_INTERVALS)
    assert (len(found), scored) == (bounds.MOST_INTERVALS, [10, 10])
    assert found[-1].causes == ["Too few rows to judge: 0, where 5 are needed"]
    with pytest.raises(InputError, match="at most 50,000"):
        ask(store, until=HEALTHY[1] + 10 * bounds.MOST_INTERVALS + 1)


def test_too_much_to_judge_is_refused_with_a_window_that_would_do(store, monkeypatch):
    monkeypatch.setattr(bounds, "MOST_JUDGING_WORK", 30_000)
    send(store, 1000)
    with pytest.raises(InputError, match=r"rows in 90 intervals of 10s.*can judge the 35 before") as refusal:
        ask(store, until=T0 + 1000)
    assert len(ask(store, until=parse_time(str(refusal.value).split(" before ")[1].split(".")[0]))) == 35
    monkeypatch.setattr(bounds, "MOST_WORK", 20_000)
    with pytest.raises(InputError, match="The window holds over 606 pieces"):
        ask(store, until=T0 + 1000)
    for every in (10, None):
        with pytest.raises(InputError, match="The reference holds over 606 pieces"):
            ask(store, until=T0 + 1000, every=every, reference=(T0, T0 + 900))


@pytest.mark.parametrize(
    ("channels", "reference", "judged", "buckets_each"),
    [
        pytest.param(8, 40, 100, 30, id="a pump rig"),
        pytest.param(52, 16, 32, 30, id="Tennessee Eastman"),
        pytest.param(19, 360, 180, 24, id="servers, 30 days by 2 h"),
        pytest.param(43, 730, 730, 12, id="a water network, a year by 12 h"),
        pytest.param(4, 360, 1100, 36, id="a turbine, 90 days by 6 h"),
        pytest.param(10, 10_080, 43_200, 1, id="a month by the minute"),
    ],
)
def test_real_uses_are_within_the_bounds(channels, reference, judged, buckets_each):
    assert max(reference, judged) * buckets_each <= bounds.most_buckets(channels)
    assert bounds.to_judge(channels, np.full(judged, buckets_each)).sum() <= bounds.MOST_WORK


def test_a_year_of_half_hours_at_64_channels_is_within_the_bounds():
    year = np.ones(366 * 48, dtype=int)
    assert len(year) <= bounds.most_buckets(64)
    assert bounds.to_judge(64, year).sum() <= bounds.MOST_JUDGING_WORK


def test_a_fleet_of_a_thousand_is_within_the_bounds():
    assert bounds.most_subjects(10) >= 1000
    assert 1000 * bounds.to_fit(10, intervals=200, buckets=1000) <= bounds.MOST_STARTING_WORK


def test_a_watch_keeps_baselines_for_a_bounded_number_of_sensors(store, monkeypatch):
    monkeypatch.setattr(bounds, "_MOST_BASELINE_ENTRIES", 2 * 2**2)
    for sensor in "ab":
        send(store, 120, sensor=sensor)
    watch_each(store)
    send(store, 120, sensor="c")
    Watcher(store.db, store.settings, Folder(store.db, store.settings), print).catch_up("pump")
    with store.db.read() as connection:
        [watch] = reports.describe(connection)
    assert [each.score is None for each in watch.subjects] == [False, False, True]
    assert watch.state == "unknown" and watch.causes[0].startswith("c: A watch judges at most 2 sensors")
    with pytest.raises(InputError, match="at most 2 sensors of 2 channels"):
        watch_each(store, every=5)


@pytest.mark.parametrize("every", [10, managing.ANY_LENGTH])
def test_the_references_of_many_sensors_are_refused_before_any_is_learnt(store, monkeypatch, every):
    monkeypatch.setattr(bounds, "MOST_STARTING_WORK", 45_000)
    monkeypatch.delattr(references, "fit")
    for sensor in "abc":
        send(store, 120, sensor=sensor)
    with pytest.raises(InputError, match="too long for 3 sensors: one request can learn it for 2"):
        watch_each(store, every)
