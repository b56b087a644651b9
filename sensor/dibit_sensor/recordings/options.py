"""What a user can say about a recording, and the checks on it."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo

from dibit_protocol.errors import InputError, RecordingError
from dibit_protocol.time_text import TIME_UNITS, parse_duration, parse_zone
from dibit_sensor.recordings.spelling.time_format import TimeFormat
from dibit_sensor.recordings.table import quoted

SERIAL = "serial"
# Names run over no more lines than this.
MAX_HEADER = 8
WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """Each is the command-line flag of the same name. What is not given is found from the file."""

    columns: Sequence[str] = ()
    missing: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | str | None = None
    time_column: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    name_column: str | None = None
    sensor_column: str | None = None
    every: str | None = None
    time_format: str | None = None
    brackets: str | None = None

    @property
    def header_end(self) -> int:
        """The last line of --header, or 0."""
        return self.header_lines.stop - 1

    @property
    def header_lines(self) -> range:
        """The lines of --header, which are none if it is 0 or not given."""
        match = re.fullmatch(r"(\d{1,9})(?:[-,](\d{1,9}))?", str(self.header or 0))
        if not match or (match[2] and not 0 < int(match[1]) <= int(match[2]) < int(match[1]) + MAX_HEADER):
            raise RecordingError(
                f"--header is a line's number, a few lines such as 1-2, or 0 for no names, not {self.header}."
            )
        return range(max(1, int(match[1])), int(match[2] or match[1]) + 1)


def checked(options: ReadOptions) -> ReadOptions:
    """The options with words such as `tab` spelled out, or RecordingError."""
    delimiter, decimal, thousands = (
        None if mark is None else WORDS.get(mark.lower(), mark)
        for mark in (options.delimiter, options.decimal, options.thousands)
    )
    if delimiter is not None and (len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n\0.+-'):
        raise RecordingError(
            f"--delimiter can't be {quoted(delimiter)}. Give one character such as ; or |, or tab or space."
        )
    if decimal not in (None, ".", ","):
        raise RecordingError(f"--decimal must be . or , and not {quoted(str(decimal))}.")
    if thousands not in (None, ".", ",", " ", "'", "’", "_", "\xa0", "\u202f"):
        raise RecordingError(f"--thousands must be one of . , ' _ or space, not {quoted(str(thousands))}.")
    if thousands is not None and thousands == decimal:
        raise RecordingError(f"--decimal and --thousands can't both be {quoted(thousands)}.")
    order = None if options.date_order is None else options.date_order.lower()
    if order not in (None, "dmy", "mdy", "ymd"):
        raise RecordingError(f"--date-order must be dmy, mdy or ymd, not {quoted(str(order))}.")
    unit = None if options.time_unit is None else unicodedata.normalize("NFKC", options.time_unit).lower()
    if unit not in (None, SERIAL, *TIME_UNITS):
        raise RecordingError(
            f"--time-unit must be ns, us, ms, s, min, h, d or {SERIAL}, not {quoted(str(unit))}."
        )
    if options.brackets not in (None, "negative", "positive"):
        raise RecordingError(f"--brackets must be negative or positive, not {quoted(str(options.brackets))}.")
    interval(options.every)
    if options.time_format is not None:
        TimeFormat(options.time_format)
        if (options.time_column or "").lower() == "none":
            raise RecordingError("--time-format has no use with --time-column none. Leave one of them out.")
    if options.encoding is not None:
        try:
            "a".encode(options.encoding)
        except (LookupError, ValueError):
            raise RecordingError(
                f"--encoding {quoted(options.encoding)} is unknown. Give one such as utf-8, cp1251 or gbk."
            ) from None
    zone(options.timezone)
    return replace(
        options,
        columns=[options.columns] if isinstance(options.columns, str) else options.columns,
        missing=[options.missing] if isinstance(options.missing, str) else options.missing,
        header=options.header if options.header is None or options.header_end else 0,
        delimiter=delimiter,
        decimal=decimal or {".": ",", ",": "."}.get(thousands or ""),
        thousands=thousands,
        date_order=order,
        time_unit=unit,
    )


def interval(text: str | None) -> float | None:
    """The seconds in a value of --every.

    >>> interval("50ms"), interval("1.5m"), interval("10")
    (0.05, 90.0, 10.0)
    """
    if text is None:
        return None
    with suppress(InputError):
        if (seconds := parse_duration(str(text))) >= 1e-5:
            return seconds
    raise RecordingError(f"--every must be a length such as 50ms, 10s or 15m, not {quoted(str(text))}.")


def zone(name: str | None) -> tzinfo:
    """The time zone of --timezone."""
    try:
        return parse_zone(name)
    except InputError:
        raise RecordingError(
            f"--timezone {quoted(str(name))} is unknown. Give a name such as Europe/Rome, or an offset: "
            "+01:00."
        ) from None
