"""Accepting a stretch and editing a watch, through a real aggregator."""

import json

import httpx
import numpy as np
import pytest
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from support.machines import REFERENCE, T0, faulty, replay, steady
from support.tools import eventually, send


def periods(client, stream):
    return [(each["started"] - T0, each["ended"] and each["ended"] - T0) for each in client.alerts(stream)]


def test_an_accepted_state_ends_its_alert_and_other_faults_still_fire(either_url, stream):
    client, rows = dibit.Client(either_url), faulty(2100, (900, 1500), (1650, 1800))
    rows[690:780, 0] += 9
    rows[1950:, 2] += 9
    replay(either_url, stream, rows, 0, 1500)
    client.watch(stream, REFERENCE, "30s", silence=0)
    old, present = client.alerts(stream)
    history = list(client.scores(stream, until=T0 + 900))

    watch = client.accept(stream, T0 + 900, T0 + 1500)
    assert watch["state"] == "healthy"
    assert watch["accepted"] == [{"since": T0 + 900, "until": T0 + 1500, "sensor": None}]
    assert client.alerts(stream) == [old, present | {"ended": T0 + 1500, "state": "resolved"}]
    scores = client.scores(stream)
    assert scores[:10] == history and [each.state for each in scores[10:]] == ["healthy"] * 20
    # A program that starts its watch whenever it starts must not undo this.
    assert client.watch(stream, REFERENCE, "30s", silence=0) == client.accept(stream, T0 + 900) == watch

    replay(either_url, stream, rows, 1500)
    assert periods(client, stream) == [(690, 780), (900, 1500), (1950, None)]


def test_accepting_takes_the_alert_by_default_reaches_no_further_and_can_be_undone(url, client, stream):
    rows = faulty(1020, (660, 900))
    rows[900:, 2] += 9
    replay(url, stream, rows, 0, 900)
    client.watch(stream, REFERENCE, "30s", silence=0)
    [accepted] = client.accept(stream, until=T0 + 9000)["accepted"]
    assert (accepted["since"] - T0, accepted["until"] - T0) == (660, 900)
    assert client.edit_watch(stream, sensitivity=1.1)["accepted"] == [accepted]
    replay(url, stream, rows, 900)
    assert periods(client, stream) == [(660, 900), (900, None)]
    assert not client.edit_watch(stream, forget_accepted=True)["accepted"]
    assert all(each.alarm for each in client.scores(stream)[2:]) and len(client.alerts(stream)) == 2


def test_a_stretch_is_accepted_for_one_sensor(url, client, stream):
    for seed, name in enumerate(["north", "south"]):
        replay(url, stream, faulty(900, (660, 900), seed=seed), name=name)
    client.watch(stream, REFERENCE, "30s", each_sensor=True, silence=0)
    watch = client.accept(stream, sensor="north")
    assert [each["state"] for each in watch["subjects"]] == ["healthy", "changed"]
    send(url, stream, faulty(300, (0, 300), seed=2), "south", T0 - 300 + np.arange(300))
    assert client.accept(stream, T0 - 300, T0)["state"] == "healthy"
    with pytest.raises(dibit.RefusedError, match='Name one of "north", "south"'):
        client.accept(stream, sensor="west")


def test_what_cant_be_accepted_or_edited_is_refused_and_changes_nothing(url, client, stream):
    replay(url, stream, steady(720, 2))
    watch = client.watch(stream, REFERENCE, "30s", silence=0)
    for act, settings, words in [
        (client.accept, {}, "no alert for a change"),
        (client.accept, {"since": T0 + 601, "until": T0 + 609}, "no whole interval of 30s"),
        (client.accept, {"since": T0 + 900}, "has come as far as 2023-11-14T00:12:00"),
        (client.accept, {"since": T0 + 700, "until": T0 + 600}, "after its end"),
        (client.accept, {"since": T0 + 600, "sensor": "s"}, "Leave out the sensor"),
        (client.accept, {"since": T0 + 600, "name": "other"}, 'no watch "other"'),
        (client.edit_watch, {"name": "other", "consecutive": 3}, 'no watch "other"'),
        (client.edit_watch, {"every": "5m"}, "too short"),
        (client.edit_watch, {"channels": ["x"]}, 'no channel "x"'),
        (client.edit_watch, {"sensor": "s", "each_sensor": True}, "not both"),
    ]:
        with pytest.raises(dibit.RefusedError, match=words):
            act(stream, **settings)
    assert client.watches(stream) == [watch]


def test_edits_keep_the_alerts_and_raise_none_for_the_past(either_url, stream):
    client = dibit.Client(either_url)
    rows = faulty(1560, (660, 690), (780, 900), (1200, 1440))
    replay(either_url, stream, rows, 0, 1320)
    first = client.watch(stream, REFERENCE, "30s", silence=0)
    alerts = client.alerts(stream)
    for settings in [
        {"consecutive": 1},
        {"consecutive": 6},
        {"sensitivity": 0.9, "consecutive": 2},
        {"every": 60},
        {"channels": ["c1", "c2"], "every": 30},
        {"reference": [(T0, T0 + 300), (T0 + 330, T0 + 630)]},
    ]:
        watch = client.edit_watch(stream, **settings)
        assert client.alerts(stream) == alerts and watch["state"] == "changed"
        assert all(watch[name] == value for name, value in settings.items() if name != "reference")
        same = {name: watch[name] for name in ("every", "channels", "sensitivity")}
        assert list(client.scores(stream)) == list(client.changes(stream, watch["periods"], **same))
    assert (watch["created"], watch["sensitivity"], watch["silence"]) == (first["created"], 0.9, 0)
    replay(either_url, stream, rows, 1320)
    assert periods(client, stream) == [(780, 900), (1200, 1440)]


@pytest.mark.parametrize(
    ("settings", "after"),
    [
        ({"channels": ["c0", "c2"]}, [(780, 900)]),
        ({"reference": (T0, T0 + 900)}, [(780, 900)]),
        ({"each_sensor": True}, [(780, 900), (780, None)]),
    ],
)
def test_an_edit_ends_an_alert_that_no_longer_holds(url, client, stream, settings, after):
    replay(url, stream, faulty(900, (780, 900)))
    client.watch(stream, REFERENCE, "30s", silence=0)
    client.edit_watch(stream, **settings)
    assert periods(client, stream) == after


def test_late_rows_from_before_an_edit_are_still_news(url, client, stream):
    rows = faulty(1200, (720, 840))
    replay(url, stream, rows, 0, 660)
    replay(url, stream, rows, 900)
    client.watch(stream, REFERENCE, "30s", silence=0)
    client.edit_watch(stream, sensitivity=0.9)
    replay(url, stream, rows, 660, 900)
    assert periods(client, stream) == [(720, 840)]


def test_a_reference_that_has_been_merged_outlasts_edits_and_accepting(url, client, stream):
    rows = faulty(30_000, (29_700, 30_000))
    replay(url, stream, rows, 0, 600)
    client.watch(stream, REFERENCE, "30s", silence=0)
    replay(url, stream, rows, 600)
    with pytest.raises(dibit.RefusedError, match="resolution=30s"):
        client.changes(stream, REFERENCE, "30s")
    alerts, last = client.alerts(stream), client.scores(stream)[-1]
    assert client.watch(stream, REFERENCE, silence=0, sensitivity=0.5, consecutive=3)["state"] == "changed"
    assert client.scores(stream)[-1].score < last.score and client.alerts(stream) == alerts
    assert client.accept(stream)["state"] == "healthy"


def test_turning_silence_off_ends_its_alert(url, client, stream):
    replay(url, stream, steady(660, 2))
    client.watch(stream, REFERENCE, "30s", silence=0.05)
    [alert] = eventually(lambda: client.alerts(stream))
    client.edit_watch(stream, consecutive=3)
    assert client.alerts(stream) == [alert]
    path = f"{url}/v1/streams/{stream}/watches/default"
    assert httpx.patch(path, json={"silence": 0}, trust_env=False).json()["state"] == "healthy"
    assert httpx.patch(path, json={"silence": None}, trust_env=False).json()["silence"] is None


def test_the_commands_accept_and_edit(url, client, stream):
    def run(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--url", url], catch_exceptions=False).stdout

    replay(url, stream, faulty(900, (780, 900)))
    client.watch(stream, REFERENCE, "30s", silence=0, consecutive=3, sensitivity=0.9)
    [watch] = json.loads(run("watch", stream, "--edit", "--consecutive", 2, "--json"))["watches"]
    assert (watch["consecutive"], watch["sensitivity"], watch["silence"]) == (2, 0.9, 0)
    assert "healthy" in run("accept", stream) and periods(client, stream) == [(780, 900)]
    assert "pending" in run("watch", stream, "--forget-accepted")
    with pytest.raises(dibit.InputError, match="what to change"):
        run("watch", stream, "--edit")
