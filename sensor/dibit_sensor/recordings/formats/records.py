"""Lines that name their own values: JSON Lines, line protocol, and the `x:1.5,y:2` of a serial plotter."""

import json
import re
from collections.abc import Callable, Iterator, Sequence

from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings.formats.influx import NAME, parse_points
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import MAX_COLUMNS, Block, Table, quoted
from dibit_sensor.recordings.text.lines import note_cut, read_lines
from dibit_sensor.recordings.text.splitting import COMMENT

# Numbers stay as they are written, to be judged like the cells of any other text.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
PAIR = re.compile(r"[\s,;]*([^\W\d][\w.()\[\]/%°-]*) ?[:=] *([^\s,;:=]+)[\s,;]*")
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan", re.I)
# A block is padded to every key seen, so its rows are limited by their number as well.
MAX_CELLS = 1 << 17

# An array's values have their positions for keys.
Record = dict[str | int, str]
Parser = Callable[[str], Record | list[Record] | None]


def parse_json(text: str) -> Record | None:
    """A line's values by key, with `acc.x` and `acc.1` for those that are nested."""
    record: Record = {}
    try:
        value = DECODER.decode(text.strip(" \t\x1e"))
        if isinstance(value, dict):
            _flatten(value, "", record)
        elif isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
            record.update((index, "" if item is None else str(item)) for index, item in enumerate(value))
        else:
            return None
    except (ValueError, RecursionError):
        return None
    return record


def _flatten(value: dict[str, object], prefix: str, record: Record) -> None:
    for key, item in value.items():
        if isinstance(item, str):
            record[prefix + key] = item
        elif isinstance(item, dict):
            _flatten(item, f"{prefix}{key}.", record)
        elif isinstance(item, list):
            _flatten({str(number): part for number, part in enumerate(item, 1)}, f"{prefix}{key}.", record)
        else:
            record[prefix + key] = "" if item is None else str(item).lower()


def parse_pairs(text: str) -> Record | None:
    record: Record = {}
    position = 0
    while position < len(text):
        match = PAIR.match(text, position)
        if not match or match[1] in record:
            return None
        record[match[1]] = match[2]
        position = match.end()
    return record


FORMATS: dict[Parser, str] = {
    parse_json: "JSON Lines",
    parse_points: "line protocol",
    parse_pairs: "labelled values",
}


class Records(Table):
    def __init__(self, source: Source, parse: Parser, start: int, encoding: str | None) -> None:
        super().__init__([])
        self.format = FORMATS[parse]
        self._source = source
        self._parse = parse
        self._start = start
        if start == 1 and source.followed and source.begins_midway and parse is not parse_json:
            self._start = 2
            source.note("Skipped the first line, as the file before may have ended in the middle of it.")
        self._encoding = encoding
        self._keys: dict[str | int, None] = {}

    def blocks(self, preview: bool) -> Iterator[Block]:
        for batch in read_lines(self._source, self._encoding, preview):
            lines: list[int] = []
            records: list[Record] = []
            try:
                for number, text in zip(batch.numbers, batch.texts, strict=True):
                    if number < self._start or not text.strip() or COMMENT.match(text):
                        continue
                    for record in self._records(number, text, batch.cut, preview):
                        lines.append(number)
                        records.append(record)
                    if len(records) * len(self._keys) >= MAX_CELLS:
                        yield self._block(lines, records)
                        lines, records = [], []
            except RecordingError:
                if records:
                    yield self._block(lines, records)
                raise
            if records:
                yield self._block(lines, records)

    def _records(self, number: int, text: str, cut: bool, preview: bool) -> Iterator[Record]:
        found = self._parse(text)
        if found is None and cut:
            note_cut(self._source, number, text)
            return
        for record in found if isinstance(found, list) else [found]:
            if problem := self._admit(record, number, preview):
                self._source.refuse(self._source.error(f"{quoted(text)} {problem}", number), preview)
            elif record and (preview or not self._keys.keys().isdisjoint(record)):
                yield record

    def _block(self, lines: list[int], records: list[Record]) -> Block:
        return Block(lines, [[record.get(key, "") for record in records] for key in self._keys])

    def _admit(self, record: Record | None, line: int, preview: bool) -> str | None:
        """Take in a record's new keys, or say what is wrong with it."""
        if record is None:
            return f"is not a row of {self.format} like the others. Correct the line or put # before it."
        if record and self._keys and (0 in record or 0 in self._keys) and record.keys() != self._keys.keys():
            return f"does not have the {len(self._keys)} values of the rows before. Write null for a gap."
        if record.keys() <= self._keys.keys():
            return None
        new = [key for key in record if key not in self._keys]
        if len(self._keys) + len(new) > MAX_COLUMNS:
            return f"makes more than {MAX_COLUMNS:,} columns. Write one row to a line, with the same keys."
        if preview:
            self._keys.update(dict.fromkeys(new))
            self.names += [key if isinstance(key, str) else "" for key in new]
            self.long = self._parse is parse_points and NAME in self._keys
        else:
            self._source.note(
                f"Keys that the first rows lack are left out, such as {quoted(str(new[0]))} on line {line}. "
                "To take them, send them from the start, as null if need be.",
                topic="late keys",
            )
        return None


def _has_points(lines: Sequence[tuple[int, str]]) -> bool:
    """Whether line protocol is meant. A lone line with no time may be a banner, such as `IMU rate=100`."""
    return any(NAME in record for _, text in lines[-2:] for record in parse_points(text) or ()) or (
        len(lines) > 2 and all(parse_points(text) for _, text in lines[-3:])
    )


def find_records(head: Sequence[tuple[int, str]]) -> tuple[Parser, int] | None:
    """The parser and the first line of records, if that is what the lines end in."""
    lines = [(number, text) for number, text in head if not COMMENT.match(text)]
    parsed = [(number, parse_json(text)) for number, text in lines if text.lstrip(" \t\x1e")[:1] in "{["]
    found = [number for number, record in parsed if record]
    if found and 2 * len(found) >= sum(number >= found[0] for number, _ in lines):
        # A damaged first record is an error, unless the stream began within it.
        broken = [number for number, text in lines if text.startswith('{"')]
        return parse_json, min(found[:1] + broken[:1])
    points = [number for number, text in lines if parse_points(text)]
    if points and 2 * len(points) > sum(number >= points[0] for number, _ in lines) and _has_points(lines):
        return parse_points, points[0]
    pairs = [(number, parse_pairs(text) or {}) for number, text in lines]
    pairs = [(number, record) for number, record in pairs if any(map(NUMBER.fullmatch, record.values()))]
    pairs = [pair for pair in pairs if not any(value.startswith("0x") for value in pair[1].values())]
    if len(pairs) < 2 or pairs[-1][1].keys() != pairs[-2][1].keys():
        return None
    # Only among many may the last line be something else, as when it is cut short.
    if pairs[-1][0] < lines[-2 if len(pairs) > 4 else -1][0]:
        return None
    usual = pairs[-1][1].keys()
    # A first line with other keys is the end of a longer one.
    start = next(n for n, record in pairs if record.keys() == usual or (n > 1 and record.keys() & usual))
    return parse_pairs, start
