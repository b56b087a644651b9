"""What an erasure does to scores, alerts and references, through a real aggregator."""

from contextlib import closing

import numpy as np
import pytest

import dibit
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import references
from dibit_aggregator.service import Service
from dibit_aggregator.watching import managing, reports
from support.machines import REFERENCE, T0, faulty, replay, steady
from support.store import Store
from support.tools import send
from support.wire import requests_for


def periods(client, stream):
    return [(each["started"] - T0, each["ended"] and each["ended"] - T0) for each in client.alerts(stream)]


def test_scores_go_or_are_made_anew_and_the_alert_ends(either_url, stream):
    rows = faulty(1200, (760, 900), (1080, 1200))
    with dibit.Client(either_url) as client:
        replay(either_url, stream, rows, 0, 760)
        replay(either_url, stream, rows, 760, 900)
        client.watch(stream, REFERENCE, "30s", silence=0)
        assert periods(client, stream) == [(750, None)]

        assert client.erase(stream, T0 + 760, None) == 140
        assert all(each["ended"] for each in client.alerts(stream))
        replay(either_url, stream, rows, 900, 1020)
        scores = client.scores(stream)
        assert [each.n for each in scores if each.n] == [30] * 5 + [10] + [30] * 4
        assert not any(each.alarm for each in scores)
        [watch] = client.watches(stream)
        assert (watch["state"], watch["warnings"]) == ("healthy", [])

        replay(either_url, stream, steady(900, 3, seed=1), 760)
        assert [each.n for each in client.scores(stream)] == [30] * 14
        replay(either_url, stream, rows, 1020)
        assert periods(client, stream)[1:] == [(1080, None)]


def test_an_alert_ends_without_waiting_for_a_recovery(url, client, stream):
    replay(url, stream, faulty(840, (660, 810)))
    client.watch(stream, REFERENCE, "30s", silence=0)
    assert client.erase(stream, T0 + 750, T0 + 810) == 60
    assert periods(client, stream) == [(660, None)]
    assert client.erase(stream, T0 + 660, T0 + 749) == 90
    assert periods(client, stream) == [(660, 660)]


def test_erasing_one_sensor_leaves_the_others_alerts(url, client, stream):
    for seed, name in enumerate(["north", "south"]):
        replay(url, stream, faulty(900, (660, 900), seed=seed), name=name)
    client.watch(stream, REFERENCE, "30s", each_sensor=True, silence=0, name="each")
    client.watch(stream, REFERENCE, "30s", silence=0, name="whole")
    assert client.erase(stream, T0 + 660, None, "north") == 240
    firing = {(each["watch"], each["sensor"]) for each in client.alerts(stream) if not each["ended"]}
    assert firing == {("each", "south"), ("whole", None)}
    assert [each.n for each in client.scores(stream, "whole")][:9] == [60] * 2 + [30] * 7


def test_a_watch_says_that_its_reference_held_erased_rows(url, client, stream):
    for seed, name in enumerate(["north", "south"]):
        replay(url, stream, steady(900, 3, seed), name=name)
    settings = {"each_sensor": True, "silence": 0}
    client.watch(stream, REFERENCE, "30s", **settings)

    def warned():
        [watch] = client.watches(stream)
        return [each["sensor"] for each in watch["subjects"] if "erased" in " ".join(each["warnings"])]

    client.erase(stream, T0 + 600, T0 + 630)
    assert warned() == []
    client.erase(stream, T0 + 120, T0 + 180, "south")
    client.accept(stream, T0 + 720, T0 + 840)
    assert warned() == ["south"]
    client.unwatch(stream)
    client.watch(stream, REFERENCE, "30s", **settings)
    assert warned() == []


def test_a_reference_is_learned_again_if_rows_are_erased_meanwhile(tmp_path, monkeypatch):
    path, fit = tmp_path / "dibit.db", references.fit
    settings = WatchSettings(reference=(T0, T0 + 600), every=30, silence=0)
    with closing(Store(path)) as store:
        rows = faulty(720, (120, 180))
        store.send("pump", requests_for(rows, 500, "s", times=T0 + np.arange(720.0)))
        replica = Service(store.settings.model_copy(update={"db": str(path)}))

        def fit_and_erase(*given, **options):
            learned = fit(*given, **options)
            replica.erase("pump", Window(T0 + 120, T0 + 180), None, dry_run=False)
            return learned

        monkeypatch.setattr(references, "fit", fit_and_erase)
        with closing(replica.db):
            for name in ("during", "after"):
                managing.create(store.db, store.stream("pump"), name, settings)
            replica.watcher.catch_up("pump")
        with store.db.read() as connection:
            one, other = reports.describe(connection)
    assert one.score is not None and one.score == other.score


@pytest.mark.parametrize("has_real_rows_since", [False, True])
def test_a_watch_goes_on_once_rows_from_the_future_are_erased(url, client, stream, has_real_rows_since):
    rows, start = faulty(1020, (900, 1020)), 780 if has_real_rows_since else 720
    replay(url, stream, rows, 0, 720)
    client.watch(stream, REFERENCE, "30s", silence=0)
    send(url, stream, faulty(120, (0, 120)), times=4e9 + np.arange(120))
    client.scores(stream)
    if has_real_rows_since:
        replay(url, stream, rows, 720, start)
    assert client.erase(stream, "now", None) == 120
    assert all(each["ended"] for each in client.alerts(stream))
    replay(url, stream, rows, start)
    assert [each.start - T0 for each in client.scores(stream)] == list(range(600, 1020, 30))
    assert [start for start, end in periods(client, stream) if not end] == [900]
