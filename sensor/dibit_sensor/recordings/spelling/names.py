"""What a column's name says about it, and names made fit for channels."""

import re
import unicodedata
from collections.abc import Sequence

from dibit_protocol.time_text import TIME_UNITS
from dibit_protocol.values import UNPRINTABLE

MAX_NAME = 128


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE_WORDS = _set("date datetime datum fecha дата 日期 日付")
TIME_WORDS = DATE_WORDS | _set(
    "time timestamp timestamps unixtime epoch uptime elapsed millis micros zeit uhrzeit zeitstempel temps "
    "heure horodatage tiempo tempo hora ora tijd tid czas время 时间 時間 時刻 시간"
)
QUALIFIERS = _set("unix posix utc gmt local stamp relative rel absolute abs since start boot in of gps")
# Columns so named number the rows whenever they mostly rise. MAYBE_COUNTER_WORDS also name real signals.
COUNTER_WORDS = _set("index idx record recno recnum row rownum rowid seq seqno sequence counter unnamed nr")
MAYBE_COUNTER_WORDS = _set(
    "n i k no num number id count cnt sample samples scan frame packet line step tick ticks entry point obs "
    "observation iteration iter epoch"
)
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
CALENDAR_WORDS = {word: word for word in CALENDAR} | {"yr": "year", "yyyy": "year", "hr": "hour"}
CALENDAR_WORDS |= dict.fromkeys(_set("doy dayofyear yday yearday jday julianday"), "day of year")
# Alone, any of these may be a channel's name or unit.
SHORT_CALENDAR = dict(zip(("YY", "MM", "DD", "hh", "mm", "ss"), CALENDAR, strict=True))
# Alone, these are what a long table calls its numbers.
VALUE_WORDS = _set(
    "value values val reading result state data wert messwert valeur valor valore значение 值 値"
)
# What a long table calls the name of a quantity, and what any table calls the device that it came from.
SERIES_WORDS = _set(
    "field name series tag tagname metric variable parameter param signal quantity channel key item point "
    "topic entity measurement measure"
)
DEVICE_WORDS = _set(
    "id device sensor probe node host machine asset station site location unit source serial mac address"
)
# An offset from UTC, a zone of the tz database, or UTC itself.
ZONE = re.compile(
    r"(?i:(?<![a-z])(?:UTC|GMT) ?(?P<offset>[-+−] ?\d\d?(?::?[0-5]\d)?)(?![\d.]))"
    r"|[(\[ ](?P<bare>[-+][01]\d:?[0-5]\d)(?!\w)"
    r"|(?P<place>(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)(?:/[A-Z][\w-]+)+)"
)
# Such an abbreviation stands for several zones, and is often written all year round.
ABBREVIATION = re.compile(r"(?<![A-Za-z])(?:(?:[ECMPAH]|AK|NZ|A[ECW])[SD]T|[CEW]ES?T|[BIJKL]ST)(?![A-Za-z])")


def words(name: str) -> list[str]:
    """The words of a name, in lower case.

    >>> words("elapsedTime_ms")
    ['elapsed', 'time', 'ms']
    """
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", name.lower())


def time_unit(name: str, unit: str = "") -> float | None:
    """Seconds in the unit that the line of units, or else the column's name, gives.

    >>> time_unit("time_ms"), time_unit("Node_41D7_Time"), time_unit("Rig D time"), time_unit("Time of day")
    (0.001, None, None, None)
    """
    for text in (unit, name):
        # Letters that touch a digit belong to an identifier or a multiple, and a day that is "of" is no unit.
        text = re.sub(r"[^\W_]*\d[^\W_]*|(?i:of[ _]?day)", " ", unicodedata.normalize("NFKC", text))
        found = words(text)
        said = next((index for index, word in enumerate(found) if word in TIME_WORDS), 0)
        for index, word in reversed(list(enumerate(found))):
            # Two letters before the word for time, or a capital D or H, are as likely to name a device.
            capital = word in ("d", "h") and len(found) > 1 and not re.search(rf"{word}(?![a-z])|[(\[]", text)
            stray = len(word) <= 2 and index < said and (len(word) == 1 or word.upper() in text)
            if word in TIME_UNITS and not capital and not stray:
                return TIME_UNITS[word]
    return None


def has_time_unit(name: str, unit: str) -> bool:
    """Whether a column's unit is one of time. In a symbol the case counts, as mS is millisiemens.

    >>> has_time_unit("Ticks [ms]", ""), has_time_unit("EC (mS)", ""), has_time_unit("L", "H")
    (True, False, False)
    """
    texts = (unit.strip("()[] "), *re.findall(r"[(\[]\s*(\w+)\s*[)\]]", name)[-1:])
    return any(
        len(words(text)) == 1 and time_unit(text) and (text.islower() or len(text) > 2) for text in texts
    )


def zone_of(name: str) -> str | None:
    """The time zone that a name states, as --timezone takes it.

    >>> zone_of("Date Time, GMT+02:00"), zone_of("time (Europe/Rome)"), zone_of("Time (s)")
    ('+02:00', 'Europe/Rome', None)
    """
    match = ZONE.search(name)
    if not match:
        return None
    return (match["offset"] or match["bare"] or match["place"]).replace(" ", "").replace("−", "-")


def names_time(name: str) -> bool:
    """Whether a name says "time" and nothing else, as `Time (s)` does and `T` or `Rise time` doesn't."""
    parts = [word for word in words(ABBREVIATION.sub("", ZONE.sub("", name))) if word not in QUALIFIERS]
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
        or any(word in TIME_WORDS or word in ("unix", "utc", "stamp") for word in parts)
        or (len(parts) > 1 and (parts[-1] in ("at", "sec", "secs") or "ts" in parts))
        or parts in (["x", "value"], ["x", "values"], ["x", "axis"], ["clock"])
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


def names_values(name: str) -> bool:
    """Whether a name says no more than "value", as `_value` and `Value (avg)` do."""
    parts = words(re.sub(r"[(\[].*", "", name))
    return (
        0 < len(parts) <= 2
        and set(parts) <= VALUE_WORDS | _set("raw numeric num float double mean avg sensor")
        and bool(set(parts) & VALUE_WORDS)
    )


def hints_label(name: str) -> bool:
    """Whether a name could be that of a column that says which quantity or device a row is from."""
    return not (SERIES_WORDS | DEVICE_WORDS).isdisjoint(words(name))


def clean(name: str) -> str:
    """A name with one spelling of its accents and its spaces."""
    return " ".join(UNPRINTABLE.sub(" ", unicodedata.normalize("NFC", name)).split())


def channel_names(names: Sequence[str]) -> list[str]:
    """A usable and unique name for each column.

    >>> channel_names(["a", "", "a", " b\\tc "])
    ['a', 'ch2', 'a_2', 'b c']
    """
    cleaned = [clean(name)[:MAX_NAME].strip() for name in names]
    written = set(cleaned)
    unique: dict[str, None] = {}
    for number, given in enumerate(cleaned, 1):
        name = base = given or f"ch{number}"
        copy = 1
        while name in unique or (name != given and name in written):
            copy += 1
            name = f"{base[: MAX_NAME - 8]}_{copy}"
        unique[name] = None
    return list(unique)
