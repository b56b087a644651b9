r"""InfluxDB's line protocol: `measurement,tag=a field=1.5,other=2i 1715673600000000000`."""

import re

from dibit_sensor.recordings.table import LONG_VALUE

_WORD = r"(?:[^\s,=\\]|\\.)++"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = rf'(?:({_NUMBER})[iu]?|"(?:[^"\\]|\\.)*+"|(?i:true|false|t|f))'
FIELD = re.compile(rf"({_WORD})={_VALUE}")
TAG = re.compile(rf",({_WORD})=({_WORD})")
LINE = re.compile(
    rf"(?P<measurement>(?:[^\s,=\\]|\\.)++)(?P<tags>(?:{TAG.pattern})*+) +"
    rf"(?P<fields>{FIELD.pattern}(?:,{FIELD.pattern})*+)(?: +(?P<time>-?\d+))?"
)
ESCAPE = re.compile(r"\\([ ,=\\])")
# The names are those of InfluxDB's own CSV export.
MEASUREMENT, NAME, TIME = "_measurement", "_field", "_time"


def parse_points(text: str) -> list[dict[str | int, str]] | None:
    """A line as rows of a long table, one for each number. Without a time, it is one row of a wide table."""
    if not (line := LINE.fullmatch(text.strip())):
        return None
    labels: dict[str | int, str] = {MEASUREMENT: _plain(line["measurement"])}
    labels.update((_plain(key), _plain(value)) for key, value in TAG.findall(line["tags"]))
    fields = [(_plain(key), number) for key, number in FIELD.findall(line["fields"]) if number]
    if line["time"] is None:
        labels.update(fields)
        return [labels]
    return [{TIME: line["time"], **labels, NAME: key, LONG_VALUE: number} for key, number in fields]


def _plain(text: str) -> str:
    return ESCAPE.sub(r"\1", text) if "\\" in text else text
