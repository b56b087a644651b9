"""An MQTT message as named cells: its topic says whose they are, and what goes before their names."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from dibit._devices import topics
from dibit_protocol.errors import InputError
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.formats.records import parse_json
from dibit_sensor.recordings.spelling.names import channel_names, clean
from dibit_sensor.recordings.spelling.numbers import any_number, tidy
from dibit_sensor.recordings.table import quoted

SENSOR = "{sensor}"
# Far more than any row takes. Zigbee2MQTT's list of its devices may be megabytes.
_MOST_BYTES = 2**18


class Message(NamedTuple):
    arrived: float
    topic: str
    sensor: str | None
    """Its label, where sensors are told apart."""
    cells: dict[str, str]
    is_bare: bool


class Unrelated(Exception):
    """A message holds no measurement. The text says why."""


class Naming:
    """`filters` are what to subscribe to, for the topics `given`.

    `names_series` is whether one sensor's topics may be several.

    >>> naming = Naming(["{sensor}/sensor/+/state"], ReadOptions())
    >>> naming.message("attic/sensor/humidity/state", b"41.5", 0)[2:4]
    ('attic', {'humidity': '41.5'})
    """

    def __init__(self, given: Sequence[str], options: ReadOptions) -> None:
        given = list(dict.fromkeys(given))
        if not given:
            raise InputError("Say what to listen to with --topic, such as --topic 'tele/{sensor}/SENSOR'.")
        self.given = given
        self.filters = [each.replace(SENSOR, "+") for each in given]
        self._written = [topics.levels_of(each) for each in given]
        self._levels = [topics.levels_of(each) for each in self.filters]
        self._sensor_key = options.sensor_column
        self.time_keys = listed([options.time_column or ""])
        if (options.time_column or "").lower() == "none":
            self.time_keys = []
        self._check()
        self.names_series = len(given) > 1 or not {"+", "#"}.isdisjoint(self._written[0])

    def _check(self) -> None:
        for each in self.filters:
            topics.check(each)
        for first, second in combinations(self.filters, 2):
            if topics.overlap(topics.levels_of(first), topics.levels_of(second)):
                raise InputError(
                    f"--topic {first} and --topic {second} overlap, and a broker may send a message once "
                    "for each. Leave one out."
                )
        marked = [SENSOR in levels for levels in self._written]
        if any(marked) and (self._sensor_key or not all(marked)):
            raise InputError(f"With {SENSOR} in one --topic, put it in all, and leave out --sensor-column.")

    def message(self, topic: str, payload: bytes, arrived: float) -> Message:
        """Raises Unrelated."""
        sensor, series, last = self._parts(topic)
        if len(payload) > _MOST_BYTES:
            raise Unrelated(f"it has {len(payload):,} bytes, which is too long for a row.")
        text = payload.decode("utf-8-sig", "replace").strip(" \t\r\n\0")
        record = parse_json(text)
        if record is None:
            cells = {series or last: text.strip('"')}
        else:
            cells = {key if isinstance(key, str) else str(key + 1): cell for key, cell in record.items()}
        if self._sensor_key and not (sensor := clean(cells.pop(self._sensor_key, ""))):
            raise Unrelated(f"it has no {quoted(self._sensor_key)} to name its sensor.")
        if not any(map(is_number, cells.values())):
            raise Unrelated(f"{quoted(text)} is neither a number nor JSON with numbers.")
        keys = list(cells)
        if series and record is not None:
            keys = [key if key in self.time_keys else f"{series}.{key}" for key in keys]
        named = dict(zip(channel_names(keys), cells.values(), strict=True))
        return Message(arrived, topic, sensor, named, is_bare=record is None)

    def _parts(self, topic: str) -> tuple[str | None, str, str]:
        """The sensor's label, the levels that tell the topic from the others, and the last level."""
        levels = topic.split("/")
        for written, subscribed in zip(self._written, self._levels, strict=True):
            if not topics.overlap(levels, subscribed):
                continue
            marked = {place for place, level in enumerate(written) if level == SENSOR}
            rest = [place for place in range(len(levels)) if place not in marked]
            sensor = ".".join(levels[place] for place in sorted(marked)) if marked else None
            series = ".".join(levels[place] for place in rest if not self._is_common(place, written))
            return sensor, series, levels[rest[-1]] if rest else "value"
        raise Unrelated("no --topic fits it.")

    def _is_common(self, place: int, written: list[str]) -> bool:
        """Whether all filters have the same word at this level."""
        word = written[place : place + 1]
        if word in ([], ["+"], ["#"]):
            return False
        return all(other[place : place + 1] == word for other in self._written)


def is_number(cell: str) -> bool:
    return any_number(tidy(cell)) is not None


def listed(values: Sequence[str]) -> list[str]:
    """The names in flags that may each have several, with commas between them."""
    return list(dict.fromkeys(filter(None, (clean(name) for value in values for name in value.split(",")))))
