"""What a receiver had yet to hear from a release, it hears from today's aggregator."""

import pytest

import dibit
from support.machines import REFERENCE, T0, faulty, replay
from support.receiving import Webhook
from support.release import only
from support.tools import eventually, run


@only("1.1")
def test_waiting_notifications_are_delivered_in_order_and_none_again(released, serve, db):
    rows = faulty(1200, (660, 780), (840, 900), (1080, 1200))
    with Webhook() as hook:
        old = released.serve("--webhook", hook.url, db=db)
        client = dibit.Client(old.url)
        for stream in ("fan", "pump"):
            replay(old.url, stream, rows, 0, 780)
            client.watch(stream, REFERENCE, "30s", silence=0)
        eventually(lambda: len(hook.heard) == 2)
        hook.status = 503
        replay(old.url, "pump", rows, 780, 840)
        assert not client.alerts("pump", firing=True)
        replay(old.url, "pump", rows, 840)
        ended, _, firing = client.alerts("pump")
        eventually(lambda: {f"{ended['id']}-resolved", f"{firing['id']}-firing"} <= set(hook.tries))
        old.stop()

        hook.status, hook.heard = 200, []
        client = dibit.Client(serve("--webhook", hook.url, db=db).url)
        eventually(lambda: len(hook.heard) >= 4)
        client.unwatch("fan")
        eventually(lambda: len(hook.heard) >= 5)
    assert [(each["stream"], each["started"] - T0, each["state"]) for each in hook.heard] == [
        ("pump", 660, "resolved"),
        ("pump", 840, "firing"),
        ("pump", 840, "resolved"),
        ("pump", 1080, "firing"),
        ("fan", 660, "resolved"),
    ]


@only("1.1")
def test_todays_client_lists_a_releases_alerts_and_says_that_it_cant_mute(released, released_url):
    assert not run("alerts", "--url", released_url).stderr
    with pytest.raises(dibit.RefusedError, match=r"(?i)upgrade"):
        dibit.Client(released_url).mute("pump", "2h")
