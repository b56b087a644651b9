"""Watches through a real aggregator: alerts, late rows, silence, and who may manage them."""

import json
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sql
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.answers.window import Window
from dibit_aggregator.store import alerts, notifications, watches
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.watching import judging, managing, planning, reports
from dibit_aggregator.watching.decisions.episodes import episodes
from support.machines import REFERENCE, T0, faulty, replay, steady
from support.store import Store
from support.tools import ROOT, eventually, names, send
from support.wire import get, requests_for


def periods(found):
    return [(each["started"] - T0, each["ended"] and each["ended"] - T0) for each in found]


def start_watch(store, name):
    with store.reading(name) as (_, stream):
        managing.create(store.db, stream, "w", WatchSettings(reference=REFERENCE, every=30, silence=0))
    with store.reading(name) as found:
        return watches.require(*found, "w")


def step(store, ids, receivers):
    """Whether the watch is up to date after it."""
    [outcome] = judging.step(store.db, Folder(store.db, store.settings), ids, receivers, 2**20)
    return outcome.schedule is not None


def standing(client, stream):
    return next(each for each in client.streams() if each["stream"] == stream)


def test_an_alert_fires_and_resolves_after_two_intervals(either_url, stream):
    client, rows = dibit.Client(either_url), faulty(1200, (660, 690), (780, 900), (930, 960))
    replay(either_url, stream, rows, 0, 600)
    assert standing(client, stream)["state"] is None
    assert client.watch(stream, reference=REFERENCE, every="30s", silence=0)["state"] == "unknown"
    states, start = [], 600
    for stop in (660, 690, 720, 810, 840, 930, 990, 1020):
        replay(either_url, stream, rows, start, start := stop)
        states.append(client.watches(stream)[0]["state"])
        if stop == 840:
            assert standing(client, stream)["causes"][0].startswith("c1: mean rose")
    assert states == ["healthy", "pending", "healthy", "pending", "changed", "changed", "changed", "healthy"]
    [alert] = client.alerts(stream)
    assert periods([alert]) == [(780, 960)] and alert["causes"][0].startswith("c1: mean rose")
    assert alert in client.alerts() and not client.alerts(stream, firing=True) + client.alerts(
        stream, since=T0 + 961
    )
    assert list(client.scores(stream)) == list(client.changes(stream, REFERENCE, "30s"))


def test_saying_the_same_again_keeps_a_watch_and_other_settings_edit_it(url, client, stream):
    replay(url, stream, faulty(900, (660, 720)))
    first = client.watch(stream, REFERENCE, silence=0)
    [alert] = client.alerts(stream)
    assert first["every"] == 30 and client.watch(stream, REFERENCE, silence=0) == first
    assert client.alerts(stream) == [alert]
    assert client.watch(stream, REFERENCE, silence=0, consecutive=3)["consecutive"] == 3
    assert len(client.watches(stream)) == 1 and client.alerts(stream) == [alert]
    client.unwatch(stream)
    with pytest.raises(dibit.RefusedError, match="no watch"):
        client.scores(stream)


def test_late_rows_are_judged_and_leave_the_present_alert_alone(url, client, stream):
    rows = faulty(1500, (720, 840), (1410, 1500))
    replay(url, stream, rows, 0, 670)
    replay(url, stream, rows, 1200)
    client.watch(stream, REFERENCE, "30s", silence=0)
    [present] = client.alerts(stream)
    assert client.scores(stream)[2].state == "unknown"
    replay(url, stream, rows, 670, 1200)
    assert (
        periods(client.alerts(stream)) == [(720, 840), (1410, None)] and client.alerts(stream)[1] == present
    )
    assert [each.n for each in client.scores(stream)] == [30] * 30


def test_the_reference_is_frozen_and_a_long_outage_is_judged_as_it_is_kept(url, client, stream):
    rows = faulty(30_000, (3000, 3600))
    replay(url, stream, rows, 0, 900)
    client.watch(stream, REFERENCE, "30s", silence=0)
    before = list(client.scores(stream))
    replay(url, stream, rows, 900)
    with pytest.raises(dibit.RefusedError, match="resolution=30s"):
        client.changes(stream, REFERENCE, "30s")
    scores = client.scores(stream)
    assert scores[:10] == before and sum(each.n for each in scores) == 29_400
    assert {each.n for each in scores} > {30} and (3000, 3600) in periods(client.alerts(stream))
    assert np.mean([each.alarm for each in scores if each.start >= T0 + 3600]) <= 0.01


def test_each_sensor_is_judged_against_its_own_reference(url, client, stream):
    replay(url, stream, faulty(900, (780, 900)), name="north")
    replay(url, stream, steady(900, 3, 1) * 3 + 50, name="south")
    client.watch(stream, REFERENCE, "30s", each_sensor=True, silence=0)
    replay(url, stream, steady(900, 3, 2), 700, name="west")
    [watch] = client.watches(stream)
    assert [each["state"] for each in watch["subjects"]] == ["changed", "healthy", "unknown"]
    assert (
        watch["causes"][0].startswith("north: c1: mean rose")
        and "no rows" in watch["subjects"][2]["causes"][0]
    )
    assert [each["sensor"] for each in client.alerts(stream)] == ["north"]
    # Its spool has rows of the reference after all.
    replay(url, stream, steady(900, 3, 2), 0, 700, name="west")
    assert len(client.scores(stream, sensor="west")) == 10
    with pytest.raises(dibit.RefusedError, match="Name one of its sensors"):
        client.scores(stream)


def test_pooled_rows_wait_for_the_slower_sensor(url, client, stream):
    end = int(time.time()) // 5 * 5
    times = np.arange(end - 120, end, 0.125)
    send(url, stream, steady(len(times), 2) + 10, "quick", times)
    slow = steady(len(times), 2, 1)
    send(url, stream, slow[:-160], "slow", times[:-160], max_delay=600)
    watch = client.watch(stream, (end - 120, end - 40), "5s")
    assert (watch["state"], watch["subjects"][0]["stop"]) == ("healthy", end - 25)
    send(url, stream, slow[-160:], "slow", times[-160:], max_delay=600)
    assert client.watches(stream)[0]["subjects"][0]["stop"] == end and not client.alerts(stream)


def test_silence_fires_unless_the_sensor_announced_it(url, client, stream):
    rows = steady(700, 2)
    send(url, stream, rows, "retired", T0 - 5000 + np.arange(700))
    replay(url, stream, rows, 0, 600, name="brisk", max_delay=0.2)
    replay(url, stream, rows, 0, 600, name="thrifty", max_delay=600)
    client.watch(stream, REFERENCE, "30s", silence=1)
    eventually(lambda: standing(client, stream)["state"] == "silent")
    [alert] = client.alerts(stream)
    assert (alert["kind"], alert["sensor"]) == ("silent", "brisk") and "silent since" in alert["causes"][0]
    assert (
        f'dibit_sensor_silent{{sensor="brisk",stream="{stream}",watch="default"}} 1'
        in get(f"{url}/metrics").text
    )
    replay(url, stream, rows, 600, name="brisk", max_delay=600)
    assert [(each["id"], each["state"]) for each in client.alerts(stream)] == [(alert["id"], "resolved")]


def test_an_arrays_sensor_that_never_sent_is_silent(url, client, stream):
    client.create_array(stream, {"here": names(2), "absent": ["x"]}, wait=0)
    replay(url, stream, steady(600, 2), name="here", max_delay=5)
    eventually(lambda: client.estimate(stream).n)
    watch = client.watch(stream, REFERENCE, "30s", silence=0.1)
    assert "too few values of x" in watch["subjects"][0]["warnings"][0].replace('"', "").replace("'", "")
    assert eventually(lambda: client.alerts(stream))[0]["sensor"] in ("absent", "here")
    assert ["absent has never sent"] in [each["causes"] for each in client.alerts(stream)]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"every": "5m"}, "at least 50m"),
        ({"every": "7s"}, "a day must hold a whole number"),
        ({"sensor": "nobody"}, "no sensor"),
        ({"sensor": "s", "each_sensor": True}, "not both"),
        ({"consecutive": 0}, "consecutive"),
        ({"silence": -1}, "silence"),
        ({"reference": (T0 + 9000, T0 + 9900)}, "no rows.*The rows run from 2023"),
        ({"reference": (T0, None)}, "since, until"),
    ],
)
def test_bad_settings_are_refused_and_the_old_watch_stays(url, client, stream, settings, words):
    replay(url, stream, steady(600, 2))
    client.watch(stream, REFERENCE, "30s", silence=0)
    with pytest.raises(dibit.DibitError, match=words):
        client.watch(stream, **{"reference": REFERENCE} | settings)
    assert client.watches(stream)[0]["every"] == 30


def test_threads_that_judge_at_once_raise_one_alert_and_keep_a_bounded_state(db, monkeypatch):
    for module, name, value in (
        (planning, "KEPT_SCORES", 20),
        (planning, "FEWEST_KEPT_SCORES", 1),
        (alerts, "KEPT", 3),
    ):
        monkeypatch.setattr(module, name, value)
    store, rows = Store(db), faulty(1800, *((start, start + 60) for start in range(660, 1700, 180)))
    bodies, raised = requests_for(rows, 60, times=T0 + np.arange(1800.0)), set()
    store.send("pump", bodies[:10])
    ids = [start_watch(store, "pump").id]
    with ThreadPoolExecutor(3) as pool:
        for body in bodies[10:]:
            store.send("pump", [body])
            assert any(list(pool.map(lambda _: step(store, ids, ["hook"]), range(3))))
            with store.db.read() as connection:
                raised |= {(each.started - T0, each.id) for each in alerts.listed(connection, None, Window())}
    assert sorted(start for start, _ in raised) == list(range(660, 1700, 180))
    counts = [
        store.scalar(sql.select(sql.func.count()).select_from(each))
        for each in (schema.scores, schema.alerts, schema.notifications)
    ]
    # The end of the last alert is added to the notifications by the next round.
    assert counts == [20, 4, 6 + 5]
    store.close()


@pytest.mark.parametrize("seed", range(40 if os.environ.get("CHANGES_LONG") else 4))
def test_alerts_cover_every_episode_whatever_order_the_rows_come_in(tmp_path, seed):
    random, store = np.random.default_rng(seed), Store(tmp_path / "dibit.db")
    rows = faulty(1200, *((at, at + 30) for at in range(600, 1200, 30) if random.random() < 0.5))
    store.send("pump", requests_for(rows[:600], 600, times=T0 + np.arange(600.0)))
    ids = [start_watch(store, "pump").id]
    for at in random.permutation(np.arange(600, 1200, 50)):
        store.send("pump", requests_for(rows[at : at + 50], 50, times=T0 + at + np.arange(50.0)))
        assert step(store, ids, [])
    with store.reading("pump") as (connection, stream):
        judged = reports.history(connection, stream, "w", Window(), None)
        raised = alerts.listed(connection, None, Window())
    store.close()
    expected = episodes(judged, 30, 2)
    assert [each.n for each in judged] == [30] * 20
    assert sum(each.ended is None for each in raised) == sum(each.ended is None for each in expected)
    for started, ended, _ in expected:
        assert any(each.started < (ended or np.inf) and (each.ended or np.inf) > started for each in raised)


def test_an_edit_notifies_of_nothing_again(tmp_path):
    store = Store(tmp_path / "dibit.db")
    store.send("pump", requests_for(faulty(900, (660, 720), (840, 900)), 900, times=T0 + np.arange(900.0)))
    watch = start_watch(store, "pump")
    counts = []
    for sensitivity in (1, 0.9):
        managing.create(store.db, store.stream("pump"), "w", replace(watch.settings, sensitivity=sensitivity))
        assert step(store, [watch.id], ["hook"])
        notifications.update(store.db, ["hook"])
        counts.append(store.scalar(sql.select(sql.func.count()).select_from(schema.notifications)))
    store.close()
    assert counts == [3, 3]


def test_the_commands(url, client, stream):
    def run(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--url", url], catch_exceptions=False).stdout

    replay(url, stream, faulty(900, (780, 900)))
    settings = [stream, "--reference-until", T0 + 600, "--every", "30s"]
    shown = run("changes", *settings)
    assert "c1: mean rose from" in shown and "4 changed, 6 healthy, 0 unknown" in shown
    assert len(json.loads(run("changes", *settings, "--alarms", "--json"))["intervals"]) == 4
    assert "changed" in run("watch", *settings, "--silence", "0")
    [watch] = json.loads(run("watch", stream, "--json"))["watches"]
    assert [watch] == client.watches(stream) and watch["reference"] == list(REFERENCE)
    assert "firing" in run("alerts", stream)
    with pytest.raises(dibit.InputError, match="--reference-until"):
        run("watch", stream, "--every", "1m")
    run("watch", stream, "--delete")
    assert not client.watches(stream)


def test_the_manuals_example_runs(url, capsys):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "changes.md").read_text(), re.DOTALL)
    exec(example.replace("http://127.0.0.1:8000", url), {})
    assert capsys.readouterr().out.count("Flow: mean fell from 32") == 3
