"""When a sensor is silent. This goes by the aggregator's clock, whatever times the rows have."""

from collections.abc import Iterable
from itertools import chain

from dibit_aggregator.answers.changes.alerts import Alert, Amendments, NewAlert
from dibit_aggregator.answers.changes.watches import Sender, Watch
from dibit_protocol.time_text import show_time

# In seconds, the least that a default silence can be: a few of a sensor's usual pauses.
_SHORTEST_SILENCE = 10.0


def silent_after(watch: Watch, sender: Sender, listening_since: float) -> float:
    """Time before `listening_since` doesn't count, as nobody could send while the aggregator was down."""
    settings = watch.settings
    allowed = settings.silence or max(settings.consecutive * settings.every, _SHORTEST_SILENCE)
    return max(sender.heard or watch.created, listening_since) + max(allowed, 2 * sender.pause)


def silences(
    watch: Watch, senders: Iterable[Sender], firing: Iterable[Alert], now: float, listening_since: float
) -> Amendments:
    """The silences that have begun and those that have ended. `firing` has the watch's alerts."""
    amendments = Amendments()
    if watch.settings.silence == 0:
        return amendments
    silent = {each.sensor: each for each in firing if each.kind == "silent"}
    for sender in senders:
        if alert := silent.get(sender.name):
            if sender.heard and sender.heard > alert.started:
                amendments.ended[alert.id] = sender.heard
        elif now > silent_after(watch, sender, listening_since):
            words = f"has been silent since {show_time(sender.heard)}" if sender.heard else "has never sent"
            started = sender.heard or watch.created
            amendments.raised.append(
                NewAlert(sender.name, "silent", started, None, None, [f"{sender.name} {words}"])
            )
    return amendments


def silent_sensors(firing: Iterable[Alert], amendments: Amendments) -> set[str | None]:
    """Those whose silence has an alert that fires, once the amendments are made."""
    still = (each for each in firing if each.id not in amendments.ended)
    amended: Iterable[Alert | NewAlert] = chain(still, amendments.raised)
    return {each.sensor for each in amended if each.kind == "silent"}
