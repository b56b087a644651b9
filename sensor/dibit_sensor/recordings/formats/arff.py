"""Weka's ARFF: declared attributes above rows separated by commas."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Block, Table, labels, quoted
from dibit_sensor.recordings.text.delimited import Delimited
from dibit_sensor.recordings.text.lines import Lines, read_lines
from dibit_sensor.recordings.text.splitting import COMMENT, Dialect, Layout

ATTRIBUTE = re.compile(
    r"""\s*@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^\s{]+))\s*(\{|[a-z]+)""", re.I
)
REASONS = {"{": "a nominal attribute", "string": "a string attribute", "date": "time"}
QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
# What comes before a comment. Only % starts one, so a value may begin with #.
CONTENT = re.compile(rf"(?:{QUOTED}|[^%])*+")
WEIGHT = re.compile(r"[,\s]\s*\{\s*([-+.\deE]+)\s*\}$")
# Dates are declared in the letters of Java's SimpleDateFormat, where S counts milliseconds.
LETTERS = re.compile(r"'([^']*)'|(([a-zA-Z])\3*)|%")
CODES = {"yy": "%y", "y": "%Y", "MMMM": "%B", "MMM": "%b", "M": "%m", "d": "%d", "D": "%j", "EEEE": "%A"}
CODES |= {"E": "%a", "H": "%H", "h": "%I", "m": "%M", "s": "%S", "SSS": "%f", "a": "%p", "Z": "%z", "X": "%z"}


class Arff(Delimited):
    _comment = re.compile(r"\s*%")

    def __init__(self, source: Source, layout: Layout, encoding: str | None, dates: dict[int, str]) -> None:
        super().__init__(source, layout, encoding, "ARFF")
        self._dates = dates

    def _lines(self, preview: bool) -> Iterator[Lines]:
        for batch in read_lines(self._source, self._encoding, preview):
            texts = [self._row(text) if "%" in text or "{" in text else text for text in batch.texts]
            yield batch._replace(texts=texts)

    def _row(self, text: str) -> str:
        text = _uncommented(text) or text
        if weight := WEIGHT.search(text):
            if not re.fullmatch(r"1(\.0*)?", weight[1]):
                self._source.note("Some rows have weights. They are not used: every row counts once.")
            return text[: weight.start()].rstrip(" \t").removesuffix(",")
        return text

    def blocks(self, preview: bool) -> Iterator[Block]:
        for block in super().blocks(preview):
            columns = list(block.columns)
            for index, form in self._dates.items():
                columns[index] = [_iso(cell, form) for cell in labels(columns[index])]
            yield Block(block.lines, columns)


def _uncommented(text: str) -> str:
    return match[0].strip() if (match := CONTENT.match(text)) else text


def _strptime_form(pattern: str) -> str:
    """
    >>> _strptime_form("dd/MM/yy'T'HH:mm")
    '%d/%m/%yT%H:%M'
    """

    def code(match: re.Match[str]) -> str:
        if match[2]:
            return CODES.get(match[2]) or CODES[match[3]]
        # Two quotes with nothing between them stand for one.
        literal = match[0] if match[1] is None else match[1] or "'"
        return literal.replace("%", "%%")

    return LETTERS.sub(code, pattern)


def _iso(cell: str, form: str) -> str:
    try:
        return datetime.strptime(cell.strip(), form).isoformat()
    except (ValueError, re.error):
        return cell


def is_arff(head: Sequence[tuple[int, str]]) -> bool:
    first = next((text for _, text in head if not COMMENT.match(text)), "")
    return first.lstrip().lower().startswith(("@relation", "@attribute"))


def open_arff(source: Source, head: Sequence[tuple[int, str]], options: ReadOptions) -> Table | None:
    names: list[str] = []
    types: list[str] = []
    dates: dict[int, str] = {}
    for number, text in head:
        line = text.strip().lower()
        if line.startswith("@data"):
            break
        if line.startswith("@attribute"):
            match = ATTRIBUTE.match(text)
            if not match or match[4].lower() not in ("numeric", "real", "integer", *REASONS):
                raise source.error(
                    f"{quoted(text)} is not a numeric, nominal, string or date attribute. Correct it, or "
                    "save the data as CSV.",
                    number,
                )
            names.append(re.sub(r"\\(.)", r"\1", match[1] or match[2] or match[3] or ""))
            types.append(match[4].lower())
            if types[-1] == "date" and (pattern := _uncommented(text[match.end() :])):
                pattern = re.sub(r"\\(.)", r"\1", pattern[1:-1] if pattern[0] in "'\"" else pattern)
                # With a letter that Python lacks, the cells are read like those of any other text.
                with suppress(KeyError):
                    dates[len(names) - 1] = _strptime_form(pattern)
    else:
        if source.full:
            raise source.error("the ARFF header has no @data line. Check that the file is complete.")
        return None
    if not names:
        raise source.error("no @attribute comes before @data. Check that the file is complete.", number)
    rows = [row for later, text in head if later > number and (row := _uncommented(text))]
    if not rows and not source.full:
        return None
    if any(text.lstrip().startswith("{") for text in rows):
        raise source.error("sparse ARFF can't be read. Save it with Weka's SparseToNonSparse filter.")
    sample = "\n".join(WEIGHT.sub("", row) for row in rows)
    delimiter = "," if len(names) == 1 else next((mark for mark in ",\t" if mark in sample), " ")
    quote = '"' if re.search(r'(?m)(?:^|[,\t])\s*"', sample) else "'"
    kinds = "".join("t" if kind in REASONS else "n" for kind in types)
    layout = Layout(Dialect(delimiter, quote, "\\"), names, number + 1, kinds, len(names))
    table = Arff(source, layout, options.encoding, dates)
    table.numeric = {index for index, kind in enumerate(types) if kind not in REASONS}
    table.excluded = {index: REASONS[kind] for index, kind in enumerate(types) if kind in REASONS}
    return table
