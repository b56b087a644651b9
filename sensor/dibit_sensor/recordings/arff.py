"""Weka's ARFF: declared attributes above rows separated by commas."""

import re
from collections.abc import Sequence

from dibit_sensor.recordings.delimited import Delimited
from dibit_sensor.recordings.layout import Layout
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.splitting import COMMENT, Dialect
from dibit_sensor.recordings.table import Table, quoted

ATTRIBUTE = re.compile(
    r"""\s*@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^\s{]+))\s*(\{|[a-z]+)""", re.I
)
REASONS = {"{": "a nominal attribute", "string": "a string attribute", "date": "time"}


def is_arff(head: Sequence[tuple[int, str]]) -> bool:
    first = next((text for _, text in head if not COMMENT.match(text)), "")
    return first.lstrip().lower().startswith(("@relation", "@attribute"))


def open_arff(source: Source, head: Sequence[tuple[int, str]], encoding: str | None) -> Table | None:
    names, types = [], []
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
    else:
        if source.full:
            raise source.error("the ARFF header has no @data line. Check that the file is complete.")
        return None
    if not names:
        raise source.error("no @attribute comes before @data. Check that the file is complete.", number)
    rows = [text for later, text in head if later > number and not COMMENT.match(text)]
    if not rows and not source.full:
        return None
    if any(text.lstrip().startswith("{") for text in rows):
        raise source.error("sparse ARFF can't be read. Save it with Weka's SparseToNonSparse filter.")
    sample = "\n".join(rows)
    delimiter = "," if "," in sample or len(names) == 1 else "\t" if "\t" in sample else " "
    quote = '"' if re.search(r'(?m)(?:^|[,\t])\s*"', sample) else "'"
    kinds = "".join("t" if kind in REASONS else "n" for kind in types)
    layout = Layout(Dialect(delimiter, quote, "\\"), names, number + 1, kinds, len(names))
    table = Delimited(source, layout, encoding, "ARFF")
    table.numeric = {index for index, kind in enumerate(types) if kind not in REASONS}
    table.excluded = {index: REASONS[kind] for index, kind in enumerate(types) if kind in REASONS}
    return table
