"""Which line above a table's rows has the names of its columns, and how they line up."""

import re
from bisect import insort
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from dibit_protocol.values import listing
from dibit_sensor.recordings.options import MAX_HEADER
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names as naming
from dibit_sensor.recordings.spelling.numbers import any_number, tidy
from dibit_sensor.recordings.table import quoted
from dibit_sensor.recordings.text.splitting import COMMENT, NONE, Layout, Row, classify

UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³^].*|deg.*|[kmµμunhMGdc]?(?:[smgVAWNTKCFJlL]|Pa|Hz|bar|Wh|B|rad)|ppm|ppb|rpm|psi"
    r"|lux|lx|(?i:units?|sec|seconds?|min|mn|h|hr|yr|volts?|celsius|counts?|yyyy.*|hh:mm.*)|-"
)
FAULT = re.compile(r"err(?:or)?\d*|fail(?:ed)?|fault|bad|invalid|timeout|ovf|overflow|#[\w/]+[!?]|\*+", re.I)


def find_header(
    source: Source,
    lines: Sequence[tuple[int, str]],
    rows: Sequence[Row],
    first: int,
    layout: Layout,
    given: range | None,
) -> Row | None:
    """The line of names. `rows[first]` is the first row of data, and `given` has the lines of --header."""
    if given is None:
        header = _fitting_header(rows, first, layout) or _commented_header(lines, layout)
        if not header or _are_units([cell for cell in header.cells if cell]):
            return _longer_header(rows[:first], layout, source.piped) or header
        return header
    if not given:
        return None
    texts = dict(lines)
    if empty := [line for line in given if line not in texts]:
        raise source.error("the line is empty. Give --header the line that has the names.", empty[0])
    found = [classify(layout.dialect, line, uncommented(texts[line])) for line in given]
    return _joined(found, rows[first], layout) if len(found) > 1 else found[0]


def _joined(lines: Sequence[Row], data: Row, layout: Layout) -> Row:
    """Names that run over several lines. Between spaces, a word goes to the column that it stands over."""
    if layout.dialect.delimiter == " ":
        guide = next((row for row in reversed(lines) if row.width == data.width), data)
        edges = [word.span() for word in re.finditer(r"\S+", guide.text.expandtabs())]
        columns: list[Sequence[str]] = [[] for _ in edges]
        for word in (word for row in lines for word in re.finditer(r"\S+", row.text.expandtabs())):
            overlaps = [min(stop, word.end()) - max(start, word.start()) for start, stop in edges]
            place = overlaps.index(max(overlaps))
            columns[place] = [*columns[place], word[0]]
    else:
        columns = list(zip_longest(*(row.cells for row in lines), fillvalue=""))
    cells = [" ".join(filter(None, words)) for words in columns]
    return lines[-1]._replace(cells=cells, kinds="t" * len(cells))


def name_lines(header: Row, others: Sequence[Row], layout: Layout) -> list[int]:
    """The line of names, and those next to it that could have more words of them."""
    run = [header.line]
    for row in sorted(others, key=lambda row: abs(row.line - header.line)):
        cells = [cell for cell in row.cells if cell]
        aligned = layout.dialect.delimiter != " " or "  " in row.text.strip()
        is_words = len(cells) > 1 and not row.has_values and not cells[0].endswith(":")
        has_units = _are_units(cells) or (row.line > header.line and any(map(UNIT.fullmatch, cells)))
        if row.line in (run[0] - 1, run[-1] + 1) and aligned and is_words and not has_units:
            insort(run, row.line)
    return run[-MAX_HEADER:]


def uncommented(text: str) -> str:
    return text[match.end() :].lstrip(" ") if (match := COMMENT.match(text)) else text


def against(row: Row, kinds: str) -> tuple[int, int]:
    """How many of a row's cells are values, and how many are text, in the columns of values."""
    found = [kind for kind, usual in zip(row.kinds, kinds, strict=False) if usual in "nd"]
    return found.count("n") + found.count("d"), found.count("t")


def _are_units(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _name_cells(row: Row, layout: Layout) -> list[str]:
    """A line's cells as names. Between columns of spaces, a name may have spaces of its own."""
    if layout.dialect.delimiter == " " and row.width != len(layout.kinds):
        text = row.text.strip()
        for cells in (re.split(r"\s{2,}|\t", text), re.split(r"\s+(?![\s(\[])", text), text.split(",")):
            if len(cells) == len(layout.kinds):
                return cells
    return row.cells


def _fit(row: Row, data: Sequence[Row], layout: Layout) -> list[str] | None:
    """A name for each column, if the line can be lined up with the rows."""
    cells = list(_name_cells(row, layout))
    kinds = layout.kinds
    while len(cells) > len(kinds) and not cells[-1]:
        cells.pop()
    if len(cells) >= len(kinds):
        # Rows may leave off columns that are mostly empty, as LabVIEW's do.
        remarks = all(cell.lower().rstrip("s") in ("comment", "note") for cell in cells[len(kinds) :])
        return cells if remarks or any(r.width == len(cells) for r in data) else None
    if set(kinds[len(cells) :]) == {"m"}:
        return cells + [""] * (len(kinds) - len(cells))
    if len(cells) == len(kinds) - 1:
        if layout.dialect.delimiter == " " and "dd" in kinds:
            cells.insert(kinds.index("dd") + 1, "")
            return cells
        # R writes no name over its row names, which are unique, and are numbers only if they count.
        labels = [r.cells[0] for r in data if r.width == len(kinds)]
        counts = all(label.isascii() and label.isdigit() and len(label) < 16 for label in labels)
        counting = counts and labels == sorted(labels, key=int) and (len(labels) > 2 or labels[0] == "1")
        labelled = kinds[0] != "n" or counting or all(r.text.lstrip().startswith('"') for r in data)
        if labelled and len(set(labels)) == len(labels) and (len(cells) > 1 or '"' in row.text):
            return ["", *cells]
    return None


class _Merit(NamedTuple):
    """What speaks for a line as the header, the weightiest first."""

    is_full: bool
    has_no_units: bool
    has_no_values: bool
    part: int
    distinct_names: int
    names_time: bool
    order: int


def _fitting_header(rows: Sequence[Row], first: int, layout: Layout) -> Row | None:
    kinds = layout.kinds
    data = rows[first:]
    candidates: list[tuple[_Merit, Row]] = []
    # Empty lines and lines with values part the text above the rows, and the last part is the likeliest.
    part = 0
    for index, row in enumerate(rows[:first]):
        if index > 0 and (rows[index - 1].has_values or rows[index - 1].line < row.line - 1):
            part += 1
        values, texts = against(row, kinds)
        if candidates and all(map(FAULT.fullmatch, row.cells)):
            break
        is_words = "t" in row.kinds and (texts > values or not values)
        cells = _fit(row, data, layout) if is_words else None
        if cells:
            filled = [cell for cell in cells if cell]
            if len(filled) == 1 and cells[0] and len(kinds.rstrip("m")) > 1:
                # A title, which a spreadsheet pads to the width of the table.
                continue
            units = _are_units(filled)
            # Of lines that are as good as each other, the first has the names and the rest describe them;
            # but above one column, where every line fits, the others are titles.
            order = row.line if len(kinds) == 1 and not units else -row.line
            merit = _Merit(
                is_full=len(filled) > 0.6 * len(kinds.rstrip("m")),
                has_no_units=not units,
                has_no_values=not values,
                part=part,
                distinct_names=len(set(filled)),
                names_time=any(map(naming.names_time, filled)),
                order=order,
            )
            candidates.append((merit, row))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1]
    # Names can be numbers: wavelengths after "time", or the 0, 1, 2 of a data frame.
    row = rows[first - 1]
    if first and row.width == len(kinds) and row.kinds[0] == "t":
        label = row.cells[0]
        if naming.hints_time(label) or naming.hints_counter(label):
            return row
    row = rows[first]
    named = row.width if row.cells[0] else row.width - 1
    numbered = [cell for cell in row.cells if cell] == [str(number) for number in range(named)]
    fractions = all("." in later.text for later in data[1:])
    if numbered and row.width > 1 and len(data) > 1 and (not row.cells[0] or fractions):
        layout.notes.append(f"Line {row.line} was taken for names. If it is a row, pass --header 0.")
        return row
    return None


def _longer_header(above: Sequence[Row], layout: Layout, piped: bool) -> Row | None:
    """A line of names that goes on beyond the rows' last cell, with at most a line of units below it."""
    if layout.dialect.delimiter in (" ", NONE):
        return None
    width = len(layout.kinds.rstrip("m"))
    for row in above[-2:]:
        cells = [cell for cell in row.cells if cell]
        prose = any(re.search(r"[!:=]|\w{4}\.$", cell) or (piped and " " in cell) for cell in cells[:width])
        words = set(row.kinds) <= {"t", "m"} and len(set(cells)) == len(cells) > width
        if words and not prose and not _are_units(cells):
            return row
    return None


def _commented_header(lines: Sequence[tuple[int, str]], layout: Layout) -> Row | None:
    """The names in a comment, as numpy.savetxt and gnuplot have them."""
    comments = [(number, text) for number, text in lines if number < layout.start and COMMENT.match(text)]
    found = []
    for number, text in comments[-3:]:
        row = classify(layout.dialect, number, re.sub(r"(?i)^(columns|fields):\s*", "", uncommented(text)))
        cells = _name_cells(row, layout)
        prose = "```" in text or any(cell.endswith(":") or "=" in cell for cell in cells)
        if "t" in row.kinds and not row.has_values and not prose and len(cells) == len(layout.kinds):
            found.append((not _are_units(cells), number, row))
    return max(found)[2] if found else None


def take_header(source: Source, header: Row, rows: Sequence[Row], first: int, layout: Layout) -> None:
    data = [row for row in rows[first:] if row.line > header.line]
    names = _fit(header, data, layout) if data else header.cells
    width = len(layout.kinds.rstrip("m"))
    if names is None and header.width > width and layout.dialect.delimiter != " ":
        # If the first name is a time's and the first cell is none, the cell that the rows lack is that one.
        if naming.names_time(header.cells[0]) and not _is_ordered(data, layout.kinds):
            raise mismatch(source, header, layout)
        names = header.cells
        layout.notes.append(
            f"Line {header.line} has more names than the rows have cells. They were matched from the left, "
            f"which leaves none for {listing([name for name in names[width:] if name])}."
        )
    if names is None:
        raise mismatch(source, header, layout)
    layout.names = names
    layout.least = min(len(layout.kinds), max(layout.least, *(n for n, x in enumerate(names, 1) if x), 1))
    layout.surplus = max(0, len(names) - len(layout.kinds))
    layout.kinds = layout.kinds.ljust(len(names), "m")
    layout.start = header.line + 1
    for row in rows[:first]:
        if row.line > header.line:
            values, texts = against(row, layout.kinds)
            # A damaged first row must be refused like any other, not skipped as a line of units.
            unit_like = any(map(UNIT.fullmatch, row.cells))
            faulty = any(map(FAULT.fullmatch, row.cells)) or values >= max(1, texts)
            if faulty or (not unit_like and (values or "t" not in row.kinds)):
                break
            layout.start = row.line + 1
            cells = _name_cells(row, layout)
            if not layout.units and width <= len(cells) <= len(names):
                layout.units = dict(enumerate(cells))


def _is_ordered(data: Sequence[Row], kinds: str) -> bool:
    """Whether the first column has dates, or numbers that rise."""
    values = [any_number(tidy(row.cells[0])) or 0.0 for row in data if row.kinds[0] == "n"]
    return kinds[0] == "d" or (kinds[0] == "n" and values == sorted(values))


def mismatch(source: Source, header: Row, layout: Layout) -> Exception:
    return source.error(
        f"{quoted(header.text)} has {header.width} names, but the rows have {len(layout.kinds)} cells. "
        "Check --delimiter, give the line of names with --header, or pass --header 0 to do without.",
        header.line,
    )
