"""Sensors' clocks: which rows are the present, and whose rows say nothing of it.

A watch goes by the rows' times, so that a recording is judged as a live stream is. These rules keep a clock
that is wrong from blinding it, and they go by the aggregator's.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

from dibit_aggregator.answers.changes.alerts import Alert, Amendments, NewAlert
from dibit_aggregator.answers.changes.watches import Sender, Stray, WatchSettings
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_aggregator.watching.decisions.intervals import USUAL_PAUSE
from dibit_aggregator.watching.decisions.silence import patience
from dibit_protocol.time_text import show_rough_duration, show_time

Fault: TypeAlias = Literal["ahead", "behind", "stopped", "early"]
"""An early clock is right, and the reference was taken while it ran ahead."""

# Seconds beyond its pause in which a sensor that is live, beside an old log of its name, is sure to send.
_GLANCE = 2 * USUAL_PAUSE + 1


def _is_sending(settings: WatchSettings, sender: Sender, now: float) -> bool:
    return sender.heard is not None and now <= sender.heard + patience(settings, sender)


def present_limit(settings: WatchSettings, newest: float, senders: Sequence[Sender], now: float) -> float:
    """Rows after this time wait until it has come. There is no limit while all clocks run ahead."""
    if newest <= now + CLOCK_TOLERANCE:
        return math.inf
    last_heard = max((each.heard or 0 for each in senders), default=0)
    times = [each.reached for each in senders if _is_sending(settings, each, last_heard)]
    credible = [each for each in times if each is not None and each <= now + CLOCK_TOLERANCE]
    return max(now, *credible) if credible else math.inf


def stepped_back(alerts: Iterable[Alert], edge: float) -> Amendments:
    """Once the present proves to be at `edge`, what fires must begin by then, and what is over must end."""
    amendments = Amendments()
    for alert in alerts:
        if alert.ended is None and edge < alert.started:
            amendments.started[alert.id] = edge
        elif alert.ended is not None and alert.started <= edge < alert.ended:
            amendments.ended[alert.id] = edge
    return amendments


class Present(NamedTuple):
    """Where a subject stands."""

    newest: float
    """The time of its newest row, up to the limit."""
    limit: float
    expires: float
    """When its newest score is too old, by the aggregator's clock."""


def fault_of(settings: WatchSettings, sender: Sender, present: Present, now: float) -> Fault | None:
    """Why the rows that a sensor is sending say nothing of the present, if they don't."""
    heard, reached = sender.heard, sender.reached
    if heard is None or reached is None or sender.retired or not _is_sending(settings, sender, now):
        return None
    if abs(heard - reached) <= sender.pause + CLOCK_TOLERANCE:
        return "early" if reached < settings.reference[0] else None
    if reached > present.limit:
        return "ahead"
    oldest = max(present.newest - patience(settings, sender) - CLOCK_TOLERANCE, settings.reference[0])
    if reached < oldest:
        return "behind"
    return "stopped" if now >= present.expires else None


def followed(
    settings: WatchSettings, sender: Sender, fault: Fault, before: Stray | None, present: Present
) -> Stray:
    """It has an alert once the fault has lasted, unless the sensor is working off a backlog or an old log."""
    noticed = Stray(sender.heard or 0, sender.reached or 0, present.newest)
    if before is None:
        return noticed
    elapsed = noticed.heard - before.heard
    if before.has_alert or elapsed < patience(settings, sender):
        return before
    advance = noticed.reached - before.reached
    enough = {"ahead": math.inf, "early": math.inf, "behind": 2 * elapsed, "stopped": settings.every}
    return noticed if advance >= enough[fault] else replace(before, has_alert=True)


def may_hide_fault(sender: Sender, stray: Stray, present: Present, first_judged: float, now: float) -> bool:
    """Whether all that has come for a while is dated before what the watch judges."""
    is_unjudged = sender.reached is not None and sender.reached < first_judged
    return is_unjudged and present.newest == stray.present and now >= stray.heard + sender.pause + _GLANCE


def next_look(settings: WatchSettings, sender: Sender, stray: Stray, now: float) -> float:
    """When a step has to see what has become of a stray."""
    allowed = patience(settings, sender)
    moments = [stray.heard + sender.pause + _GLANCE, max(stray.heard + allowed, now + _GLANCE)]
    has_stopped = (sender.heard or 0) + allowed + 1
    return min([has_stopped, *(each for each in moments if each > now and not stray.has_alert)])


def alert_for(
    sender: Sender, fault: Fault, stray: Stray, shown: Sequence[str], firing: Iterable[Alert]
) -> Amendments:
    """Its kind is that of a silence, as the watch hears nothing of the present. `shown` is in its rows."""
    reached = sender.reached or 0
    offset = reached - (sender.heard or 0)
    way = f"{show_rough_duration(abs(offset))} {'ahead of' if offset > 0 else 'behind'}"
    words = f"that are dated {way} the aggregator's clock"
    advice = "Check its clock"
    if fault == "stopped":
        words = f"whose time stands still at {show_time(reached)}"
    elif fault == "early":
        words = "that are dated before the reference"
        advice = "Give the watch a new reference"
    cause = f"{sender.name} sends rows {words}, so the present can't be judged. {advice}"
    silences = [each for each in firing if each.kind == "silent" and each.sensor == sender.name]
    return Amendments(
        raised=[NewAlert(sender.name, "silent", stray.heard, None, None, [cause, *shown])],
        ended={each.id: max(each.started, stray.heard) for each in silences},
    )
