"""The state of a subject, of a watch and of a stream, and what it warns of."""

from collections.abc import Sequence
from dataclasses import replace

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.watches import (
    STATES,
    Sender,
    Standing,
    Subject,
    SubjectInfo,
    SubjectProgress,
    Watch,
    WatchInfo,
    WatchSettings,
)
from dibit_aggregator.watching.decisions.intervals import USUAL_PAUSE, expiry_of
from dibit_aggregator.watching.decisions.silence import SHORTEST_PATIENCE
from dibit_protocol.time_text import show_duration, show_rough_duration, show_time
from dibit_protocol.values import MAX_TIME, listing


def current_warnings(settings: WatchSettings, senders: Sequence[Sender], added: list[str]) -> list[str]:
    """`added` has the channels that the stream has gained since the reference was learned."""
    warnings = []
    if added and settings.channels is None:
        warnings.append(
            f"The stream has gained {listing(added)}, which the watch doesn't judge. Accept a healthy "
            "stretch with them, or give it a reference that has them."
        )
    longest = max(2 * settings.every, SHORTEST_PATIENCE)
    if slow := [each for each in senders if each.pause > longest]:
        warnings.append(
            f"Alerts can be {show_rough_duration(max(each.pause for each in slow))} late, as the sensor "
            f"{listing([each.name for each in slow])} may send nothing for so long, while an interval is "
            f"{show_duration(settings.every)}. Give it a shorter max_delay or, if it is a device, shorter "
            "sleeps or smaller packets."
        )
    return warnings


def standing(progress: SubjectProgress, firing: Sequence[Alert], every: int, now: float) -> Standing:
    """Of a subject, given those of its alerts that fire."""
    latest = progress.latest
    score = latest.score if latest else None
    alarms = score is not None and score > 1
    changed = [each for each in firing if each.kind == "changed"]
    if latest and alarms and changed:
        return Standing(state="changed", score=score, causes=latest.causes)
    if alerts := changed or firing:
        causes = [cause for each in alerts for cause in each.causes]
        return Standing(state=alerts[0].kind, score=score, causes=causes)
    if latest is None:
        causes = ["No interval has been judged yet"] if progress.rows else progress.warnings
        return Standing(state="unknown", score=None, causes=causes)
    if score is None:
        return Standing(state="unknown", score=None, causes=latest.causes)
    if now > expiry_of(latest, every):
        ended = show_time(min(latest.stop, MAX_TIME))
        cause = f"Nothing is judged after {ended}, when it {'alarmed' if alarms else 'was healthy'}"
        return Standing(state="unknown", score=None, causes=[cause, *latest.causes])
    return Standing(state="pending" if alarms else "healthy", score=score, causes=latest.causes)


def _gravest_first(one: Standing) -> tuple[int, float]:
    return STATES.index(one.state), -(one.score or 0)


def gravest(standings: Sequence[Standing]) -> Standing:
    """The state and causes of the gravest, and the highest score."""
    worst = min(standings, key=_gravest_first)
    score = max((each.score for each in standings if each.score is not None), default=None)
    return Standing(state=worst.state, score=score, causes=worst.causes)


def _describe_subject(subject: Subject, firing: Sequence[Alert], every: int, now: float) -> SubjectInfo:
    latest = subject.progress.latest
    return SubjectInfo(
        **vars(standing(subject.progress, firing, every, now)),
        sensor=subject.sensor or None,
        start=latest.start if latest else None,
        stop=latest.stop if latest else None,
        false_alarm_rate=subject.progress.false_alarm_rate,
        warnings=subject.progress.warnings + subject.progress.current_warnings,
    )


def describe(watch: Watch, subjects: Sequence[Subject], firing: Sequence[Alert], now: float) -> WatchInfo:
    """`firing` has the watch's alerts. Every sensor's silence bears on the whole stream."""
    settings = watch.settings
    by_sensor: dict[str | None, list[Alert]] = {}
    for alert in firing:
        by_sensor.setdefault(alert.sensor, []).append(alert)
    parts = [
        _describe_subject(
            each, by_sensor.get(each.sensor, []) if each.sensor else firing, settings.every, now
        )
        for each in subjects
    ]
    active = [part for part, each in zip(parts, subjects, strict=True) if not each.progress.is_retired]
    overall = gravest(active or parts)
    # A silence's cause names its sensor already.
    if len(parts) > 1 and overall.state != "silent":
        sensor = min(active or parts, key=_gravest_first).sensor
        overall = replace(overall, causes=[f"{sensor}: {cause}" for cause in overall.causes])
    rates = [each.false_alarm_rate for each in parts if each.false_alarm_rate is not None]
    held = max(USUAL_PAUSE, *(each.progress.held for each in subjects))
    return WatchInfo(
        **vars(settings),
        **vars(overall),
        stream=watch.stream,
        name=watch.name,
        created=watch.created,
        false_alarm_rate=max(rates, default=None),
        alert_delay=settings.consecutive * settings.every + held,
        subjects=parts,
    )
