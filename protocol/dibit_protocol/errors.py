"""Everything that dibit raises or warns.

DibitError
├── InputError          a row, name, setting or file that can't be used (also a ValueError)
│   └── RecordingError  a recording that is damaged or ambiguous
├── ProtocolError       bytes that are not a valid message
│   └── LimitError      a message beyond one of the aggregator's limits
├── UnreachableError    no answer from the aggregator, or one that says to try later
├── RefusedError        the aggregator said no, and would again
├── UndeliveredError    a sensor gave up waiting, with rows still in its outbox
└── StorageError        a database or spool that can't be used
DibitWarning
"""

from dibit_protocol.names import public


@public
class DibitError(Exception):
    """The base of every error that dibit raises."""


@public
class InputError(DibitError, ValueError):
    """A row, name, setting or file that can't be used."""


@public
class RecordingError(InputError):
    """A recording that is damaged or ambiguous."""


class AmbiguousError(RecordingError):
    """A recording with two likely readings. `readings` has the flags that choose each."""

    readings: tuple[str, ...] = ()


@public
class ProtocolError(DibitError):
    """Bytes that are not a valid message."""


@public
class LimitError(ProtocolError):
    """A message beyond one of the aggregator's limits."""


@public
class UnreachableError(DibitError):
    """No answer from the aggregator, or one that says to try later."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after


@public
class RefusedError(DibitError):
    """The aggregator said no, and would again. `status` is the HTTP status."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


@public
class UndeliveredError(DibitError):
    """A sensor gave up waiting. `rows` are still in its outbox."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


@public
class StorageError(DibitError):
    """A database or spool that can't be used."""


@public
class DibitWarning(UserWarning):
    """The estimate may be wrong, or rows were dropped."""
