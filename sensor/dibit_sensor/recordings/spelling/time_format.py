"""Times in the codes of strptime, as --time-format gives them."""

import re
from collections.abc import Sequence
from datetime import datetime

from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings.spelling.dates import MONTHS, Moment
from dibit_sensor.recordings.table import quoted

# C's strptime has these, and Python's hasn't.
SHORTHANDS = {"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y", "e": "%d"}
CODES = "YymbBdjaAHIpMSfz"
DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "I": 2, "M": 2, "S": 2}
# The usual orders of the numbers in a time.
ORDERS = ("YmdHMSf", "dmYHMSf", "mdYHMSf", "ymdHMSf", "dmyHMSf", "mdyHMSf", "HMSf", "mdHMSY")
# Dates that are one number, by how many digits it has.
PACKED = {6: "%Y%m", 7: "%Y%j", 10: "%Y%m%d%H"}
NAMED = {"|".join(MONTHS): "%b", "mon|tue|wed|thu|fri|sat|sun": "%a", "am|pm": "%p"}
EPOCH = datetime(1970, 1, 1)


class TimeFormat:
    """Spaces, commas and semicolons all part a time's words, which may come from several cells.

    >>> TimeFormat("%j,%H%M").parse("2 130").seconds == 86400 + 5400
    True
    """

    def __init__(self, text: str) -> None:
        form = re.sub(r"%-?(.)", lambda match: SHORTHANDS.get(match[1], f"%{match[1]}"), text)
        codes = [code for code in re.findall(r"%(.?)", form) if code != "%"]
        if not codes or not set(codes) <= set(CODES) or len(set(codes)) < len(codes):
            known = " ".join(f"%{code}" for code in CODES)
            raise RecordingError(
                f"--time-format takes the codes {known}, each at most once, and not {quoted(text)}. Write a "
                "zone's letters as they stand. For times that are one number, pass --time-unit instead."
            )
        if ("I" in codes) != ("p" in codes):
            raise RecordingError("--time-format needs %I and %p together, or %H for a 24-hour clock.")
        self.words = _words(form)
        self.has_year = "Y" in codes or "y" in codes
        self.has_date = self.has_year or not set("mbBdj").isdisjoint(codes)
        self._counts_days = "j" in codes
        self._widths = [_width(word) for word in self.words]
        self.pattern = _pattern(form)
        self._form = " ".join(self.words if self.has_year else [*self.words, "%Y"])

    def parse(self, text: str) -> Moment | None:
        cells = _words(text)
        if len(cells) != len(self.words):
            return None
        cells = list(map(_padded, cells, self.words, self._widths))
        try:
            moment = datetime.strptime(" ".join(cells if self.has_year else [*cells, "1970"]), self._form)
        except ValueError:
            return None
        # strptime takes day 366 of a common year for the next year's first.
        if self._counts_days and (moment.month, moment.day) == (1, 1) and "366" in re.findall(r"\d+", text):
            return None
        offset = moment.utcoffset()
        seconds = (moment.replace(tzinfo=None) - EPOCH).total_seconds()
        return Moment(seconds, None if offset is None else offset.total_seconds())


def _words(text: str) -> list[str]:
    return text.replace(",", " ").replace(";", " ").split()


def _pattern(form: str) -> re.Pattern[str]:
    """Times with all their zeros, in the groups of `dates.parse_alike`. Others are left to strptime."""
    codes = {f"%{code}": rf"\d{{{digits}}}" for code, digits in DIGITS.items() if code != "I"}
    codes |= dict.fromkeys(["%a", "%A", "%b", "%B"], "[A-Za-z]+") | {"%z": r"(?:Z|[-+]\d\d:?\d\d)"}
    codes |= {"%H": r"(?P<h>\d\d)", "%M": r"(?P<m>\d\d)", "%S": r"(?P<s>\d\d)"}
    codes["%S.%f"] = r"(?P<s>\d\d\.\d{1,6})"
    pieces = re.findall(r"%S\.%f|%.|.", " ".join(_words(form)))
    text = "".join("[ ,;]+" if piece == " " else codes.get(piece, re.escape(piece)) for piece in pieces)
    absent = [group for group in ("h", "m", "s", "half") if f"(?P<{group}>" not in text]
    return re.compile(text + "".join(f"(?P<{group}>(?!))?" for group in absent), re.A)


def _width(word: str) -> int:
    """How many digits a word of the format has before any point, if it is a number that may begin with 0."""
    match = re.fullmatch(r"((?:%[ymdjHIMS])+(?:%Y)?)(?:\.%.)?", word)
    return sum(DIGITS[code] for code in match[1][1::2]) if match else 0


def _padded(cell: str, word: str, width: int) -> str:
    """A cell with the zeros that a program which took it for a number has dropped: 130 for 0130."""
    if "%f" in word:
        if word.endswith(".%f") and cell.count(".") < word.count("."):
            cell += ".0"
        # strptime takes no more than microseconds.
        cell = re.sub(r"(?<=\.\d{6})\d{1,3}(?![\d.])", "", cell)
    whole, point, rest = cell.partition(".")
    return whole.zfill(width) + point + rest


def fitting_formats(texts: Sequence[str]) -> list[str]:
    """The usual formats that read all of these times.

    >>> fitting_formats(["14 05 2024 08:00"]), fitting_formats(["Tue May 14 08:00:00 2024"])
    (['%d %m %Y %H:%M'], ['%a %b %d %H:%M:%S %Y'])
    """
    text = texts[0].replace("%", "%%")
    if re.fullmatch(r"(19|20)\d+", text):
        forms = [form for digits, form in PACKED.items() if digits == len(text)]
    else:
        for words, code in NAMED.items():
            text = re.sub(rf"(?i)\b(?:{words})\b", code, text, count=1)
        forms = [form for order in ORDERS if (form := _with_codes(text, order))]
    return [form for form in dict.fromkeys(forms) if all(map(TimeFormat(form).parse, texts))]


def _with_codes(text: str, order: str) -> str | None:
    """A time with a code in place of each number, if it has no other words and enough numbers."""
    order = order.replace("m", "") if "%b" in text else order
    order = order.replace("H", "I") if "%p" in text else order
    first, *between = re.split(r"\d+", text)
    form = first + "".join(f"%{code}{rest}" for code, rest in zip(order, between, strict=False))
    has_words = re.search(r"(?<!%)[a-z]{2}", text) or ("%p" in form) != ("%I" in form)
    return form if 2 <= len(between) <= len(order) and not has_words else None
