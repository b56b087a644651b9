"""The state of a subject, of a watch and of a stream."""

from collections.abc import Sequence
from dataclasses import replace

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.watches import (
    STATES,
    Standing,
    Subject,
    SubjectInfo,
    SubjectProgress,
    Watch,
    WatchInfo,
)


def standing(progress: SubjectProgress, firing: Sequence[Alert]) -> Standing:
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
    return Standing(state="pending" if alarms else "healthy", score=score, causes=latest.causes)


def _gravest_first(one: Standing) -> tuple[int, float]:
    return STATES.index(one.state), -(one.score or 0)


def gravest(standings: Sequence[Standing]) -> Standing:
    """The state and causes of the gravest, and the highest score."""
    worst = min(standings, key=_gravest_first)
    score = max((each.score for each in standings if each.score is not None), default=None)
    return Standing(state=worst.state, score=score, causes=worst.causes)


def _describe_subject(subject: Subject, firing: Sequence[Alert]) -> SubjectInfo:
    latest = subject.progress.latest
    return SubjectInfo(
        **vars(standing(subject.progress, firing)),
        sensor=subject.sensor or None,
        start=latest.start if latest else None,
        stop=latest.stop if latest else None,
        false_alarm_rate=subject.progress.false_alarm_rate,
        warnings=subject.progress.warnings,
    )


def describe(watch: Watch, subjects: Sequence[Subject], firing: Sequence[Alert]) -> WatchInfo:
    """`firing` has the watch's alerts. Every sensor's silence bears on the whole stream."""
    by_sensor: dict[str | None, list[Alert]] = {}
    for alert in firing:
        by_sensor.setdefault(alert.sensor, []).append(alert)
    parts = [
        _describe_subject(each, by_sensor.get(each.sensor, []) if each.sensor else firing)
        for each in subjects
    ]
    overall = gravest(parts)
    # A silence's cause names its sensor already.
    if len(parts) > 1 and overall.state != "silent":
        sensor = min(parts, key=_gravest_first).sensor
        overall = replace(overall, causes=[f"{sensor}: {cause}" for cause in overall.causes])
    rates = [each.false_alarm_rate for each in parts if each.false_alarm_rate is not None]
    return WatchInfo(
        **vars(watch.settings),
        **vars(overall),
        stream=watch.stream,
        name=watch.name,
        created=watch.created,
        false_alarm_rate=max(rates, default=None),
        subjects=parts,
    )
