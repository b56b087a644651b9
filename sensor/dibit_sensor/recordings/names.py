"""What a column's name says about it, and names made fit for channels."""

import re
import unicodedata
from collections.abc import Sequence

from dibit_protocol.values import UNPRINTABLE

MAX_NAME = 128


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Seconds in each unit.
TIME_UNITS = {
    word: seconds
    for seconds, spellings in {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for word in spellings.split()
}
DATE_WORDS = _set("date datetime datum fecha дата 日期 日付")
TIME_WORDS = DATE_WORDS | _set(
    "time timestamp timestamps unixtime epoch uptime elapsed millis micros zeit uhrzeit zeitstempel temps "
    "heure horodatage tiempo tempo hora ora tijd tid czas время 时间 時間 時刻 시간"
)
QUALIFIERS = _set("unix posix utc gmt local stamp relative rel absolute abs since start boot in of gps")
# These number the rows whenever they mostly rise. The others are also the names of real signals.
COUNTER_WORDS = _set("index idx record recno recnum row rownum rowid seq seqno sequence counter unnamed nr")
MAYBE_COUNTER_WORDS = _set(
    "n i k no num number id count cnt sample samples scan frame packet line step tick ticks entry point obs "
    "observation iteration iter epoch"
)
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
CALENDAR_WORDS = {word: word for word in CALENDAR} | {"yr": "year", "yyyy": "year", "hr": "hour"}
# Alone, any of these may be a channel's name or unit.
SHORT_CALENDAR = dict(zip(("YY", "MM", "DD", "hh", "mm", "ss"), CALENDAR, strict=True))


def words(name: str) -> list[str]:
    """The words of a name, in lower case.

    >>> words("elapsedTime_ms")
    ['elapsed', 'time', 'ms']
    """
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", name.lower())


def time_unit(name: str, unit: str = "") -> float | None:
    """Seconds in the unit that a column's name, or the line of units below it, gives."""
    return next((TIME_UNITS[word] for word in words(name) + words(unit) if word in TIME_UNITS), None)


def names_time(name: str) -> bool:
    """Whether a name says "time" and nothing else, as `Time (s)` does and `T` or `Rise time` doesn't."""
    parts = [word for word in words(name) if word not in QUALIFIERS]
    rest = [word for word in parts if word in TIME_WORDS or word not in TIME_UNITS]
    if rest in (["t"], ["ts"]):
        # T_min, T_s and T_d are temperatures.
        return len(parts) == 2 and bool(re.search(r"[(\[/]|^ts?[ _]?(?:[mun]?s|sec)", name))
    if not rest:
        return parts in (["seconds"], ["secs"], ["sec"], ["second"], ["ms"], ["milliseconds"])
    return all(word in TIME_WORDS for word in rest)


def hints_time(name: str) -> bool:
    """Whether a name could be a time's, if the values agree."""
    parts = words(name)
    return (
        name.strip() in ("t", "ts")
        or any(word in TIME_WORDS or word in ("unix", "utc") for word in parts)
        or (len(parts) == 1 and len(parts[0]) > 3 and parts[0] in TIME_UNITS)
    )


def names_counter(name: str) -> bool:
    """Whether a name is surely that of a row number, as `RECORD` or `Sample no` is."""
    # NO is nitric oxide.
    parts = [] if name == "NO" else words(re.sub(r"^(Unnamed): \d+.*", r"\1", name))
    return (
        name.strip() in ("#", "№")
        or (len(parts) == 1 and parts[0] in COUNTER_WORDS | {"sample", "no", "id", "packet", "frame"})
        or (len(parts) > 1 and set(parts) <= COUNTER_WORDS | MAYBE_COUNTER_WORDS)
    )


def hints_counter(name: str) -> bool:
    parts = words(name)
    return (
        name not in ("I", "K", "N", "NO") and bool(parts) and parts[-1] in COUNTER_WORDS | MAYBE_COUNTER_WORDS
    )


def channel_names(names: Sequence[str]) -> list[str]:
    """A usable and unique name for each column.

    >>> channel_names(["a", "", "a", " b\\tc "])
    ['a', 'ch2', 'a_2', 'b c']
    """
    cleaned = [
        " ".join(UNPRINTABLE.sub(" ", unicodedata.normalize("NFC", name)).split())[:MAX_NAME].strip()
        for name in names
    ]
    written, unique = set(cleaned), dict[str, None]()
    for number, given in enumerate(cleaned, 1):
        name = base = given or f"ch{number}"
        copy = 1
        while name in unique or (name != given and name in written):
            copy += 1
            name = f"{base[: MAX_NAME - 8]}_{copy}"
        unique[name] = None
    return list(unique)
