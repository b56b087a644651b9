"""How a receiver of notifications is doing: what is kept of that, and what users read."""

from dataclasses import dataclass

from dibit_aggregator.answers.display.table import counted

# One failure is a hiccup.
_LASTING_FAILURES = 2
_SECONDS_TO_WARN_OF_LOSS = 86400


@dataclass(frozen=True, kw_only=True)
class ReceiverRecord:
    waiting: int
    has_passed_over: bool = False
    failures: int = 0
    """How many tries in a row have failed."""
    failure: str | None = None
    """Why the last one that failed did."""
    refusal: str | None = None
    """Why the last notification that was passed over was refused."""
    given_up: int = 0
    given_up_at: float | None = None


@dataclass(frozen=True, kw_only=True)
class ReceiverInfo:
    name: str
    key: str
    """Tells receivers of one name apart."""
    waiting: int
    """Notifications that it has yet to take."""
    failure: str | None
    """Why it doesn't take them, in its own words. Null while it does."""
    given_up: int
    """Notifications that it refused while it took later ones."""
    warnings: list[str]


def describe(name: str, key: str, record: ReceiverRecord, now: float) -> ReceiverInfo:
    failure = None
    if record.waiting and record.failures >= _LASTING_FAILURES:
        failure = record.failure
    elif record.has_passed_over:
        failure = record.refusal
    warnings = []
    if failure:
        waiting = counted(record.waiting, "notification")
        warnings.append(f'The receiver "{name}" has yet to take {waiting}. {failure}')
    if record.given_up_at is not None and now - record.given_up_at < _SECONDS_TO_WARN_OF_LOSS:
        lost = counted(record.given_up, "notification")
        warnings.append(f'The receiver "{name}" has refused {lost} for good. {record.refusal}')
    return ReceiverInfo(
        name=name,
        key=key,
        waiting=record.waiting,
        failure=failure,
        given_up=record.given_up,
        warnings=warnings,
    )
