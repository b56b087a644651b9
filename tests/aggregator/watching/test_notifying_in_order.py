"""Order, pauses, refusals and mutes, a turn at a time: a real store and notifier, and a webhook."""

import threading
import time
from contextlib import suppress

import pytest

from dibit_aggregator.answers.changes.alerts import Amendments, NewAlert
from dibit_aggregator.answers.changes.receivers import describe
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import alerts, notifications, receivers, watches
from dibit_aggregator.watching.notifications import notifier
from dibit_aggregator.watching.notifications.addresses import receivers_of
from dibit_aggregator.watching.notifications.receiver import DeliveryError
from support.receiving import Webhook
from support.store import Store
from support.tools import eventually


class Plant:
    """A watch whose alerts the test raises and ends. Each is known by its one cause."""

    def __init__(self, location, hook):
        store = Store(location)
        store.declare("pump", channels=["x"])
        self.db, self.hook, self._ids = store.db, hook, {}
        stream = store.stream("pump")
        with self.db.write() as connection:
            self.watch = watches.add(
                connection, stream, "default", WatchSettings(reference=(0, 1), every=1), 0
            )
        self.send_to(webhook=hook.url)

    def send_to(self, **flags):
        [self.receiver] = receivers_of(Settings(**flags))

    def happen(self, fire="", end="", late=""):
        """In one step of the watch. `late` ones are over when they are raised."""
        raised = [
            NewAlert(None, "changed", 1, 2 if cause in late else None, 2, [cause]) for cause in late + fire
        ]
        amendments = Amendments(raised, ended={self._ids[cause]: 2 for cause in end})
        with self.db.write() as connection:
            new = alerts.amend(connection, [(self.watch, amendments)], time.time())
            notifications.add(self.db, connection, new, [self.receiver.key])
        self._ids |= {each.causes[0]: each.id for each in new}

    def mute(self, seconds):
        notifications.mute(self.db, "pump", None, time.time() + seconds)

    def turns(self, most=100):
        """Each by a notifier of its own, as after a restart. Returns how many had something to send."""
        notifications.update(self.db, [self.receiver.key])
        for taken in range(most):
            fresh = notifier.Notifier(
                self.db, self.receiver, threading.Event(), lambda _: suppress(DeliveryError)
            )
            if not fresh.take_turn():
                return taken
        return most

    def heard(self):
        """Such as "+a -a" for an alert that fired and was resolved."""
        signs = {"firing": "+", "resolved": "-"}
        return " ".join(signs[each["state"]] + each["causes"][0] for each in self.hook.heard)

    def status(self):
        with self.db.read() as connection:
            return describe("hook", "", receivers.record_of(connection, self.receiver.key), time.time())


@pytest.fixture
def plant(db, monkeypatch):
    monkeypatch.setattr(notifier, "_FIRST_PAUSE", 0)
    with Webhook() as hook:
        found = Plant(db, hook)
        yield found
        found.db.close()


@pytest.mark.parametrize("status", [503, 404, 400])
def test_a_receiver_that_took_nothing_for_a_while_hears_all_in_order(plant, status):
    plant.hook.status, plant.hook.reason = status, "Cannot POST /secret\x1b[2J"
    for step in ({"fire": "a"}, {"fire": "b"}, {"end": "a", "late": "c", "fire": "d"}, {"end": "b"}):
        plant.happen(**step)
        plant.turns(9)
    assert plant.status().warnings == [
        f'The receiver "hook" has yet to take 7 notifications. It answered {status}: Cannot POST /…\\x1b[2J'
    ]
    plant.hook.status = 200
    plant.turns()
    assert plant.heard() == "+a +b -a +c -c +d -b"
    assert (plant.status().waiting, plant.status().warnings) == (0, [])


@pytest.mark.parametrize("status", [400, 500])
def test_a_refused_notification_is_passed_over_and_shown(plant, status):
    plant.hook.status = lambda body: status if body["causes"] == ["a"] else 200
    plant.hook.reason = "no a, please"
    plant.happen(fire="ab")
    plant.turns(10)
    assert plant.heard() == "+b"
    assert (plant.status().failure, plant.status().given_up) == (f"It answered {status}: no a, please", 0)

    plant.happen(end="a", fire="c")
    plant.turns()
    assert plant.heard() == "+b +c"
    assert plant.status().warnings == [
        f'The receiver "hook" has refused 2 notifications for good. It answered {status}: no a, please'
    ]


def test_one_that_cant_be_sent_is_passed_over_too(plant):
    # UTF-8 has no bytes for half a surrogate pair.
    plant.happen(fire="\ud800b")
    plant.turns(10)
    assert plant.heard() == "+b"
    assert plant.status().failure.startswith("It could not be sent: UnicodeEncodeError")


@pytest.mark.parametrize("status", [429, 403])
def test_retry_after_holds_back_all_notifications_and_all_aggregators(plant, monkeypatch, status):
    plant.hook.status, plant.hook.headers = status, {"Retry-After": "600"}
    plant.happen(fire="a")
    assert plant.turns() == 1
    plant.hook.status = 200
    plant.happen(end="a", fire="b")
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 590)
    assert plant.turns() == 0
    monkeypatch.setattr(time, "time", lambda: now + 760)
    plant.turns()
    assert plant.heard() == "+a -a +b"


def test_a_slow_receiver_keeps_its_turn_and_a_dead_aggregator_loses_it(plant, monkeypatch):
    monkeypatch.setattr(receivers, "TURN", 0.06)
    renewals, renew = [], receivers.renew
    monkeypatch.setattr(receivers, "renew", lambda *arguments: renewals.append(renew(*arguments)))
    plant.happen(fire="ab")
    assert receivers.take_turn(plant.db, plant.receiver.key)
    plant.hook.awake.clear()
    slow = threading.Thread(target=eventually, args=[lambda: plant.turns(1)])
    slow.start()
    eventually(lambda: plant.hook.tries)
    later = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    renewals.clear()
    eventually(lambda: len(renewals) > 1)
    assert plant.turns() == 0
    plant.hook.awake.set()
    slow.join()
    plant.turns()
    assert plant.heard() == "+a +b"


def test_a_mute_holds_everything_and_then_sends_what_is_still_so(plant, monkeypatch):
    plant.happen(fire="ab")
    plant.turns()
    plant.happen(late="c", fire="d")
    plant.mute(600)
    plant.happen(end="a", fire="ef", late="g")
    plant.happen(end="e")
    assert plant.turns() == 0
    later = time.time() + 601
    monkeypatch.setattr(time, "time", lambda: later)
    plant.happen(fire="h")
    plant.turns()
    assert plant.heard() == "+a +b -a +d +f +h"


def test_an_alert_that_was_on_its_way_when_the_mute_began_is_resolved(plant):
    plant.hook.status = lambda _: plant.mute(600) or 200
    plant.happen(fire="a")
    plant.turns()
    plant.hook.status = 200
    plant.happen(end="a")
    assert plant.turns() == 0
    plant.mute(-1)
    plant.turns()
    assert plant.heard() == "+a -a"


def test_alertmanager_is_told_the_truth_of_what_it_knows_during_a_mute(plant, monkeypatch):
    plant.send_to(alertmanager=plant.hook.url)
    plant.happen(fire="a")
    plant.turns()
    plant.mute(600)
    plant.happen(fire="b")
    later = time.time() + 61
    monkeypatch.setattr(time, "time", lambda: later)
    plant.turns()
    plant.happen(end="a")
    plant.turns()
    plant.mute(-1)
    plant.turns()
    causes = [each["annotations"]["description"] for [each] in plant.hook.heard]
    states = [key.partition("-")[2] for key in plant.hook.tries]
    assert causes == ["a", "a", "a", "b"]
    assert states == ["firing", "firing", "resolved", "firing"]


def test_the_oldest_make_room_but_for_those_that_fire(plant, monkeypatch):
    monkeypatch.setattr(notifications, "_KEPT", 2)
    plant.happen(fire="a")
    plant.happen(late="bc")
    plant.turns()
    assert plant.heard() == "+a +c -c"
