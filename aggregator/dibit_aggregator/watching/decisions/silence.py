"""When a sensor is silent. This goes by the aggregator's clock, whatever times the rows have."""

from collections.abc import Iterable
from itertools import chain

from dibit_aggregator.answers.changes.alerts import Alert, Amendments, NewAlert
from dibit_aggregator.answers.changes.watches import Sender, Watch, WatchSettings
from dibit_protocol.time_text import show_time

SHORTEST_PATIENCE = 10.0
"""In seconds: a few of a sensor's usual pauses."""


def patience(settings: WatchSettings, sender: Sender) -> float:
    """The seconds for which a watch bears with a sensor, unless it is told otherwise."""
    return max(settings.consecutive * settings.every, SHORTEST_PATIENCE, 2 * sender.pause)


def with_removal(sender: Sender, removed: float | None) -> Sender:
    """A device that is removed is as good as retired, until rows come under its name again."""
    is_gone = removed is not None and (sender.heard or 0) <= removed
    return sender._replace(retired=sender.retired or removed) if is_gone else sender


def _quiet_since(watch: Watch, sender: Sender) -> float:
    return sender.heard or max(watch.created, sender.declared)


def silent_after(watch: Watch, sender: Sender, listening_since: float) -> float:
    """Time before `listening_since` doesn't count, as nobody could send while the aggregator was down."""
    settings = watch.settings
    allowed = max(settings.silence, 2 * sender.pause) if settings.silence else patience(settings, sender)
    return max(_quiet_since(watch, sender), listening_since) + allowed


def silences(
    watch: Watch, senders: Iterable[Sender], firing: Iterable[Alert], now: float, listening_since: float
) -> Amendments:
    """The silences that have begun and those that have ended. Only these `senders` are expected to send."""
    amendments = Amendments()
    silent = {each.sensor: each for each in firing if each.kind == "silent"}
    for sender in senders if watch.settings.silence != 0 else ():
        if alert := silent.pop(sender.name, None):
            if sender.heard and sender.heard > alert.started:
                amendments.ended[alert.id] = sender.heard
        elif now > silent_after(watch, sender, listening_since):
            words = f"has been silent since {show_time(sender.heard)}" if sender.heard else "has never sent"
            started = _quiet_since(watch, sender)
            amendments.raised.append(
                NewAlert(sender.name, "silent", started, None, None, [f"{sender.name} {words}"])
            )
    amendments.ended |= {each.id: now for each in silent.values()}
    return amendments


def silent_sensors(firing: Iterable[Alert], amendments: Amendments) -> set[str | None]:
    """Those whose silence has an alert that fires, once the amendments are made."""
    still = (each for each in firing if each.id not in amendments.ended)
    amended: Iterable[Alert | NewAlert] = chain(still, amendments.raised)
    return {each.sensor for each in amended if each.kind == "silent"}
