"""`mute` and `unmute`, as users have them. test_notifying_in_order.py has what receivers hear of a mute."""

import time

import pytest

import dibit
from support.machines import REFERENCE, T0, faulty, replay
from support.receiving import Webhook
from support.tools import eventually, run
from support.wire import get


def test_a_mute_shows_in_watches_alerts_metrics_and_the_terminal(url, client, stream):
    replay(url, stream, faulty(900, (660, 720), (840, 900)))
    with pytest.raises(dibit.RefusedError, match="has no watch"):
        client.mute(stream, "2h")
    for name in ("a", "b"):
        client.watch(stream, REFERENCE, "30s", name=name, silence=0)
    for duration in (0, "-1h", "400d", "soon"):
        with pytest.raises(dibit.DibitError, match="duration"):
            client.mute(stream, duration)
    with pytest.raises(dibit.RefusedError, match='has no watch "c"'):
        client.unmute(stream, name="c")

    before = time.time()
    a, b = client.mute(stream, "2h")
    assert before + 7200 <= a["muted_until"] == b["muted_until"] <= time.time() + 7200
    a, b = client.unmute(stream, name="b")
    assert a["muted_until"] and not b["muted_until"]
    muted = [(each["watch"], each["state"]) for each in client.alerts(stream) if each["muted_until"]]
    assert muted == [("a", "firing")]
    metrics = get(f"{url}/metrics").text
    assert [name for name in "ab" if f'dibit_watch_muted{{stream="{stream}",watch="{name}"}}' in metrics] == [
        "a"
    ]

    assert run("mute", stream, "1h", "--name", "b", "--url", url).stdout.count("changed, muted until") == 2
    assert run("alerts", stream, "--url", url).stdout.count("firing, muted until") == 2
    assert "muted" not in run("unmute", stream, "--url", url).stdout

    until = client.mute(stream, "2h")[0]["muted_until"]
    assert client.watch(stream, REFERENCE, "30s", name="a", silence=0, sensitivity=2)["muted_until"] == until
    assert client.accept(stream, T0 + 840, T0 + 900, name="a")["muted_until"] == until


def test_a_streams_mute_holds_for_a_watch_that_starts_during_it(either_url, stream):
    client = dibit.Client(either_url)

    def muted_until_of_new_watch():
        client.unwatch(stream)
        return client.watch(stream, REFERENCE, "30s", silence=0)["muted_until"]

    replay(either_url, stream, faulty(720, (660, 720)))
    client.watch(stream, REFERENCE, "30s", silence=0)
    [muted] = client.mute(stream, "2h")
    assert muted_until_of_new_watch() == muted["muted_until"] > 0
    client.unmute(stream)
    client.mute(stream, "2h", name="default")
    assert muted_until_of_new_watch() is None


@pytest.mark.slow
def test_a_mute_outlives_its_aggregator_and_holds_for_the_others(serve, db):
    rows = faulty(1200, (660, 780), (840, 900), (1080, 1200))
    with Webhook() as hook:
        first = serve("--webhook", hook.url, db=db)
        client = dibit.Client(first.url)
        for stream in ("pump", "fan"):
            replay(first.url, stream, rows, 0, 600)
            client.watch(stream, REFERENCE, "30s", silence=0)
        replay(first.url, "pump", rows, 600, 780)
        eventually(lambda: hook.heard)
        client.mute("pump", "1h")
        first.stop()

        flags = "--webhook", hook.url, "--token", (token := "t" * 24)
        urls = [serve(*flags, db=db).url for _ in range(2)]
        admin = dibit.Client(urls[1], token)
        for start, stop, alerts in ((780, 840, 1), (840, 1200, 3)):
            replay(urls[0], "pump", rows, start, stop, token=token)
            assert len(admin.alerts("pump")) == alerts
        # Whatever of the pump's was to be sent would come before this.
        replay(urls[0], "fan", rows, 600, 780, token=token)
        eventually(lambda: len(hook.heard) > 1)
        for access in ("read", "write"):
            limited = dibit.Client(urls[0], admin.create_token(access, access, "pump"))
            with pytest.raises(dibit.RefusedError, match="This token"):
                limited.mute("pump", "1h")
            with pytest.raises(dibit.RefusedError, match="This token"):
                limited.unmute("pump")
        admin.mute("pump", 0.5)
        eventually(lambda: len(hook.heard) >= 4)
    assert [(each["stream"], each["started"] - T0, each["state"]) for each in hook.heard] == [
        ("pump", 660, "firing"),
        ("fan", 660, "firing"),
        ("pump", 660, "resolved"),
        ("pump", 1080, "firing"),
    ]
