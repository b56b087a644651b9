"""How dates and times of day are spelled."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dibit_protocol.values import Codes, Floats

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日|\d{8}(?=[T _]\d)"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)|{_MONTH}[- ]\d\d?,?[- ]\d{{4}}"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
_ZONE = r" ?(?P<zone>Z|UTC|GMT)? ?(?:(?P<sign>[-+])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?"
# Boards print 16:8:36 for 16:08:36.
_MINUTE = r"[0-5]\d|(?<=:)\d(?=:\d)"
_SECOND = r"(?:[0-5]?\d|60)(?:[.,]\d+|:\d{3})?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
    rf"(?:(?:[T_:-]|,? +)(?P<h>[01]?\d|2[0-4])(?:[-:.]|(?<=\d\d))(?P<m>{_MINUTE})"
    rf"(?:[-:.]?(?P<s>{_SECOND}))?{_HALF}{_ZONE})?",
    re.I,
)
CLOCK = re.compile(
    rf"(?P<h>\d{{1,4}})(?::|\.(?=\d\d\.))(?P<m>{_MINUTE})(?:[:.](?P<s>{_SECOND}))?{_HALF}{_ZONE}", re.I
)
MINUTES = re.compile(r"(\d+):([0-5]\d[.,]\d+)")
# Day and month in either order, then the year.
YEAR_LAST = re.compile(r"^\s*(?:[a-z]+,? )?(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)", re.M | re.I)
# Dates such as 1/2/2024 3:04 PM come in this many patterns of digits and other characters.
MAX_PATTERNS = 32
EPOCH = date(1970, 1, 1).toordinal()


class Moment(NamedTuple):
    """Seconds from 1970 (or from midnight) by the wall clock, and its offset from UTC if that is written."""

    seconds: float
    offset: float | None


def is_time(text: str) -> bool:
    return bool(STAMP.fullmatch(text) or is_clock(text))


def is_clock(text: str) -> bool:
    return bool(CLOCK.fullmatch(text.removeprefix("-")))


def parse_stamp(text: str, order: str | None) -> Moment | None:
    """A date, with or without a time of day."""
    if not (match := STAMP.fullmatch(text)):
        return None
    if (days := _days(match["date"], order)) is None:
        return None
    if match["h"] is None:
        return Moment(days * 86400.0, None)
    clock = _clock(match)
    return clock and Moment(days * 86400.0 + clock.seconds, clock.offset)


def parse_clock(text: str) -> Moment | None:
    """A time of day, or the time on a stopwatch, which is negative before its start."""
    if text.startswith("-") and text[1:2].isdigit():
        moment = parse_clock(text[1:])
        return moment and Moment(-moment.seconds, moment.offset)
    if match := MINUTES.fullmatch(text):
        return Moment(float(match[1]) * 60 + float(match[2].replace(",", ".")), None)
    return _clock(match) if (match := CLOCK.fullmatch(text)) else None


def parse_alike(
    texts: Sequence[str], form: re.Pattern[str], parse: Callable[[str], Moment | None]
) -> tuple[Floats, Floats]:
    """The seconds and offsets that `parse` gives, quickly, and NaN seconds for the cells that are left to it.

    Cells that have digits in the same places have their hour, minute and second there too, so those are
    worked out for all at once. What remains, the date and the zone, is parsed only where it changes.
    """
    seconds, offsets = np.full((2, len(texts)), np.nan)
    if (codes := _characters(texts)) is None:
        return seconds, offsets
    width = codes.shape[1]
    digits = codes - np.uint8(ord("0"))
    # A text's pattern is the text with 0 for each digit.
    patterns = np.where(digits < 10, np.uint8(ord("0")), codes).view(f"S{width}").ravel()
    left = np.arange(len(texts))
    for _ in range(MAX_PATTERNS):
        if not len(left):
            break
        text = texts[left[0]]
        same = patterns[left] == patterns[left[0]]
        rows, left = left[same], left[~same]
        match = form.fullmatch(text, len(text) - len(text.lstrip()), len(text.rstrip()))
        if match and (first := parse(text.strip())):
            found, zones = _parse_pattern(codes.take(rows, axis=0), match, parse)
            if abs(found[0] - first.seconds) < 1e-5:
                seconds[rows], offsets[rows] = found, zones
    return seconds, offsets


def _characters(texts: Sequence[str]) -> Codes | None:
    """Short ASCII cells as `(cells, characters)`, with zeros after their ends."""
    if not (text := "\0".join(texts) + "\0").isascii():
        return None
    codes = np.frombuffer(text.encode(), np.uint8)
    width = len(texts[0]) + 1
    if len(codes) == width * len(texts) and not codes[width - 1 :: width].any():
        return codes.reshape(-1, width)
    width = max(map(len, texts)) + 1
    return np.array(texts, f"S{width}").view(np.uint8).reshape(-1, width) if width <= 64 else None


def _parse_pattern(
    codes: Codes, match: re.Match[str], parse: Callable[[str], Moment | None]
) -> tuple[Floats, Floats]:
    def take(start: int, stop: int) -> Floats:
        """The number that each cell has there, which is then set to zero."""
        number = np.zeros(len(codes))
        for place in range(start, stop):
            number = 10 * number + (codes[:, place] - ord("0"))
            codes[:, place] = ord("0")
        return number

    start, stop = match.span("s")
    point = start + len(re.split("[.,:]", match["s"] or "")[0])
    hour, minute, second = take(*match.span("h")), take(*match.span("m")), take(start, point)
    fraction = take(point + 1, stop) / 10.0 ** (stop - point - 1) if point < stop else 0.0
    if match["half"]:
        most_hours = 12
    elif match.re is STAMP:
        most_hours = 24
    elif match.re is CLOCK:
        # A stopwatch counts on beyond a day.
        most_hours = 9999
    else:
        most_hours = 23
    valid = (hour <= most_hours) & (minute < 60)
    clock = (hour % 12 if match["half"] else hour) * 3600 + minute * 60 + second
    rests = codes.view(f"S{codes.shape[1]}").ravel()
    starts = np.flatnonzero(np.append(True, rests[1:] != rests[:-1]))
    moments = np.array([parse(rest.decode().strip()) or (None, None) for rest in rests[starts]], dtype=float)
    days, zones = np.repeat(moments, np.diff(starts, append=len(rests)), axis=0).T
    return np.where(valid & (second <= 60), days + clock + fraction, np.nan), zones


def _clock(match: re.Match[str]) -> Moment | None:
    hour = int(match["h"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    second = float((match["s"] or "0").replace(",", ".").replace(":", "."))
    offset = 0.0 if match["zone"] else None
    if match["sign"]:
        offset = (int(match["hours"]) * 60 + int(match["minutes"] or 0)) * float(match["sign"] + "60")
    return Moment(hour * 3600 + int(match["m"]) * 60 + second, offset)


@lru_cache(maxsize=256)
def _days(text: str, order: str | None) -> int | None:
    parts = re.findall(r"\d+", text)
    if named := re.search("|".join(MONTHS), text.lower()):
        day, year = reversed(parts) if len(parts[0]) == 4 or (order == "ymd" and len(parts[1]) < 4) else parts
        month = str(MONTHS.index(named[0]) + 1)
    elif len(parts) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    elif len(parts[0]) == 4 or (order == "ymd" and len(parts[2]) < 4):
        year, month, day = parts
    elif order == "mdy":
        month, day, year = parts
    elif order == "dmy":
        day, month, year = parts
    else:
        return None
    # The pivot is that of POSIX strptime.
    century = 0
    if len(year) != 4:
        century = 2000 if int(year) < 69 else 1900
    return days_since_1970(century + int(year), int(month), int(day))


def days_since_1970(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - EPOCH
    except (ValueError, OverflowError):
        return None
