"""Where the names and the rows of delimited text are, judged from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from dibit_protocol.values import listing
from dibit_sensor.recordings import names as naming
from dibit_sensor.recordings.numbers import MISSING, any_number, tidy
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.splitting import (
    COMMENT,
    NONE,
    Dialect,
    Row,
    classify,
    find_delimiter,
    is_wrapped,
    unwrap,
    usual_width,
)
from dibit_sensor.recordings.table import quoted

UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³^].*|deg.*|[kmµμunhMGdc]?(?:[smgVAWNTKCFJlL]|Pa|Hz|bar|Wh|B|rad)|ppm|ppb|rpm|psi"
    r"|lux|lx|(?i:units?|sec|seconds?|min|mn|h|hr|yr|volts?|celsius|counts?|yyyy.*|hh:mm.*)|-"
)
FAULT = re.compile(r"err(?:or)?\d*|fail(?:ed)?|fault|bad|invalid|timeout|ovf|overflow|#[\w/]+[!?]|\*+", re.I)
TITLE = re.compile(r"[.!:]\s*$|(?:\S+\s+){3}|ready|boot|start|init|hello|\bv\d", re.I)
DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(?:,\d+)?\s*")


@dataclass
class Layout:
    dialect: Dialect
    names: list[str]
    # The first line that may be a row.
    start: int
    # The letter of `Row.kinds` that each column mostly has.
    kinds: str
    # The fewest cells that a row may have. Columns beyond these may be left off its end.
    least: int
    units: dict[int, str] = field(default_factory=dict)
    # Lines above the rows. A logger that restarts writes them again.
    preamble: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)
    # Whether lines go through `unwrap` first.
    wrapped: bool = False
    # How many of the last names have no cell in most rows.
    surplus: int = 0
    # Whether the first column rises from row to row, as a time or a counter does under any name.
    rising: bool = False
    # As in `Table`.
    unplaced: frozenset[str] = frozenset()


def find_layout(source: Source, lines: Sequence[tuple[int, str]], options: ReadOptions) -> Layout | None:
    """The layout, or None if the lines don't show it (yet)."""
    missing = MISSING | {
        tidy(marker).lower() for given in options.missing for marker in (given, given.rpartition("=")[2])
    }
    delimiter = options.delimiter
    if lines and (hint := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0][1], re.I)) and hint[1] != '"':
        delimiter, lines = delimiter or hint[1], lines[1:]
    if wrapped := is_wrapped([text for _, text in [*lines[:-20][:1], *lines[-20:]]]):
        lines = [(number, unwrap(text)) for number, text in lines]
    below = [(number, text) for number, text in lines if number > (options.header or 0)]
    body = [(number, text) for number, text in below if not COMMENT.match(text)]
    above = [(number, text) for number, text in lines if number == options.header]
    if not body:
        return None
    delimiter = delimiter or _delimiter(source, [*above, *body], options)
    dialect = Dialect(delimiter)
    rows = [classify(dialect, number, text, missing) for number, text in body]
    if not (width := usual_width(rows, delimiter)):
        return None
    kinds = _usual_kinds([row for row in rows if row.width == width and row.has_values])
    first = _first_row(rows, kinds)
    layout = Layout(dialect, [""] * width, rows[first].line, kinds, width, wrapped=wrapped)
    while layout.least > 1 and kinds[layout.least - 1] == "m":
        layout.least -= 1

    if options.header:
        if not above:
            raise source.error(
                "the line is empty. Give --header the line that has the names.", options.header
            )
        header: Row | None = classify(dialect, options.header, _uncommented(above[0][1]))
    elif options.header is None:
        header = _find_header(rows, first, layout) or _commented_header(lines, layout)
        if not header or _are_units([cell for cell in header.cells if cell]):
            header = _longer_header(rows[:first], layout, source.piped) or header
    else:
        header = None
    if not source.full and not _is_settled(rows[first:], layout, header, source.quiet):
        return None
    if header:
        _take_header(source, header, rows, first, layout)
    else:
        _go_without_header(source, rows, first, layout, options)
    layout.rising = _rises(rows[first:])
    layout.preamble = frozenset(text.strip() for number, text in lines if number < layout.start)
    skipped = [row for row in rows if row.line < layout.start and (not header or row.line != header.line)]
    if not header and options.header is None:
        above_rows = "\n".join(layout.preamble).casefold()
        layout.unplaced = frozenset(re.findall(r"\w+", above_rows))
    if options.header is None and not source.piped and (other := _other_table(skipped)):
        raise source.error(
            f"another table comes before the one on line {layout.start}. Keep one table to a file, or give "
            "the line of the later one's names with --header.",
            other.line,
        )
    if skipped:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        layout.notes.append(
            f"Skipped line {skipped[0].line} ({quoted(skipped[0].text, 40)}){more} above the rows. "
            + (f"The names are from line {header.line}; " if header else "No line has names; ")
            + "--header overrides that."
        )
    return layout


def _other_table(rows: Sequence[Row]) -> Row | None:
    """The first of two neighbouring rows of several numbers."""
    pairs = ((row, after) for row, after in pairwise(rows) if row.width == after.width > 1)
    return next((row for row, after in pairs if row.clean and after.clean and "n" in row.kinds[1:]), None)


def _uncommented(text: str) -> str:
    return text[match.end() :].lstrip(" ") if (match := COMMENT.match(text)) else text


def _delimiter(source: Source, lines: Sequence[tuple[int, str]], options: ReadOptions) -> str:
    # The end of the sample is the surest to be data, and its first line to be names.
    delimiter = find_delimiter([*lines[:-60][:1], *lines[-60:]], options.decimal)
    (_, name), *rows = lines
    if delimiter != "," or options.decimal or len(rows) < 2 - source.full or "," in name:
        return delimiter
    if DECIMAL_COMMA.fullmatch(name) or not all(DECIMAL_COMMA.fullmatch(text) for _, text in rows):
        return delimiter
    # Below one name, "21,5" is one number if other rows are "22" or "21,05". Below a title it is two.
    if any("," not in text or re.search(r",0\d", text) for _, text in rows[1:]):
        return NONE
    if TITLE.search(name) or options.header == 0:
        return delimiter
    raise source.error(
        f"{quoted(rows[-1][1])} could be one number or two. Pass --decimal , (one) or --delimiter , (two).",
        rows[-1][0],
    )


def _usual_kinds(rows: Sequence[Row]) -> str:
    # The first may be details above the table.
    rows = rows[len(rows) // 3 :] if len(rows) > 6 else rows
    columns = ("".join(column).replace("m", "") for column in zip(*(row.kinds for row in rows), strict=True))
    return "".join(max("ndt", key=column.count) if column else "m" for column in columns)


def _against(row: Row, kinds: str) -> tuple[int, int]:
    """How many of a row's cells are values, and how many are text, in the columns of values."""
    found = [kind for kind, usual in zip(row.kinds, kinds, strict=False) if usual in "nd"]
    return found.count("n") + found.count("d"), found.count("t")


def _first_row(rows: Sequence[Row], kinds: str) -> int:
    """The first row that is plainly data."""
    full = [index for index, row in enumerate(rows) if row.width == len(kinds) and row.has_values]
    fitting = [index for index in full if not _against(rows[index], kinds)[1]] or full
    # Details such as "Rate,100," fit a table whose first column is text, but come before its names.
    for index, row in enumerate(rows[: fitting[-1]]):
        if row.kinds[0] != "t":
            break
        if row.kinds == "t" * len(kinds):
            if len(set(row.cells)) == row.width:
                return next(later for later in fitting if later > index)
            break
    return fitting[0]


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
    cells, kinds = list(_name_cells(row, layout)), layout.kinds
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


def _find_header(rows: Sequence[Row], first: int, layout: Layout) -> Row | None:
    kinds, data = layout.kinds, rows[first:]
    candidates: list[tuple[tuple[int, ...], Row]] = []
    # Empty lines and lines with values part the text above the rows, and the last part is the likeliest.
    part = 0
    for index, row in enumerate(rows[:first]):
        part += index > 0 and (rows[index - 1].has_values or rows[index - 1].line < row.line - 1)
        values, texts = _against(row, kinds)
        if candidates and all(map(FAULT.fullmatch, row.cells)):
            break
        if "t" in row.kinds and (texts > values or not values) and (cells := _fit(row, data, layout)):
            filled = [cell for cell in cells if cell]
            if len(filled) == 1 and cells[0] and len(kinds.rstrip("m")) > 1:
                # A title, which a spreadsheet pads to the width of the table.
                continue
            units = _are_units(filled)
            full = len(filled) > 0.6 * len(kinds.rstrip("m"))
            timed = any(map(naming.names_time, filled))
            # Of lines that are as good as each other, the first has the names and the rest describe them;
            # but above one column, where every line fits, the others are titles.
            order = row.line if len(kinds) == 1 and not units else -row.line
            candidates.append(((full, not units, not values, part, len(set(filled)), timed, order), row))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1]
    # Names can be numbers: wavelengths after "time", or the 0, 1, 2 of a data frame.
    if first and (row := rows[first - 1]).width == len(kinds) and row.kinds[0] == "t":
        label = row.cells[0]
        if naming.hints_time(label) or naming.hints_counter(label):
            return row
    row = rows[first]
    numbered = [cell for cell in row.cells if cell] == [str(n) for n in range(row.width - (not row.cells[0]))]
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
        row = classify(layout.dialect, number, re.sub(r"(?i)^(columns|fields):\s*", "", _uncommented(text)))
        cells = _name_cells(row, layout)
        prose = "```" in text or any(cell.endswith(":") or "=" in cell for cell in cells)
        if "t" in row.kinds and not row.has_values and not prose and len(cells) == len(layout.kinds):
            found.append((not _are_units(cells), number, row))
    return max(found)[2] if found else None


def _is_settled(data: Sequence[Row], layout: Layout, header: Row | None, quiet: bool) -> bool:
    """Whether a stream has shown enough rows to tell them from a banner or a line joined halfway."""
    width = len(layout.kinds)
    alone = quiet and data[0].clean and "n" in data[0].kinds
    needed = 1 if alone or (header and header.width == width > 1) else 2
    if "t" in layout.kinds and layout.dialect.delimiter == " ":
        # "Calibrating 1 of 3" looks like a row too.
        needed = 3 if header and "dd" in layout.kinds else 8
    elif "t" in layout.kinds and not header:
        needed = 3
    return sum(row.width == width and row.has_values for row in data) >= needed


def _take_header(source: Source, header: Row, rows: Sequence[Row], first: int, layout: Layout) -> None:
    data = [row for row in rows[first:] if row.line > header.line]
    names = _fit(header, data, layout) if data else header.cells
    width = len(layout.kinds.rstrip("m"))
    if names is None and header.width > width and layout.dialect.delimiter != " ":
        # If the first name is a time's and the first cell is none, the cell that the rows lack is that one.
        if naming.names_time(header.cells[0]) and not _is_ordered(data, layout.kinds):
            raise _mismatch(source, header, layout)
        names = header.cells
        layout.notes.append(
            f"Line {header.line} has more names than the rows have cells. They were matched from the left, "
            f"which leaves none for {listing([name for name in names[width:] if name])}."
        )
    if names is None:
        raise _mismatch(source, header, layout)
    layout.names = names
    layout.least = min(len(layout.kinds), max(layout.least, *(n for n, x in enumerate(names, 1) if x), 1))
    layout.surplus = max(0, len(names) - len(layout.kinds))
    layout.kinds = layout.kinds.ljust(len(names), "m")
    layout.start = header.line + 1
    for row in rows[:first]:
        if row.line > header.line:
            values, texts = _against(row, layout.kinds)
            # A damaged first row must be refused like any other, not skipped as a line of units.
            unit_like = any(map(UNIT.fullmatch, row.cells))
            faulty = any(map(FAULT.fullmatch, row.cells)) or values >= max(1, texts)
            if faulty or (not unit_like and (values or "t" not in row.kinds)):
                break
            layout.start = row.line + 1
            if not layout.units and width <= len(cells := _name_cells(row, layout)) <= len(names):
                layout.units = dict(enumerate(cells))


def _rises(data: Sequence[Row]) -> bool:
    values = [any_number(tidy(row.cells[0])) or 0.0 for row in data if row.kinds.startswith("n")]
    return sum(earlier < later for earlier, later in pairwise(values)) >= max(10, 0.85 * len(values))


def _is_ordered(data: Sequence[Row], kinds: str) -> bool:
    """Whether the first column has dates, or numbers that rise."""
    values = [any_number(tidy(row.cells[0])) or 0.0 for row in data if row.kinds[0] == "n"]
    return kinds[0] == "d" or (kinds[0] == "n" and values == sorted(values))


def _go_without_header(
    source: Source, rows: Sequence[Row], first: int, layout: Layout, options: ReadOptions
) -> None:
    width = len(layout.kinds)
    layout.least = max(layout.least, width - 1)
    for row in reversed(rows[:first]):
        values, texts = _against(row, layout.kinds)
        # A capture of a serial port may begin in the middle of a line.
        opening = not any(other.clean for other in rows[:first] if other.line < row.line)
        partial = (opening and row.width < width) or (row.line == 1 and source.piped)
        if partial or not (row.clean or "t" not in row.kinds or (row.width == width and values >= texts)):
            break
        layout.start = row.line
    before = [row for row in rows if row.line < layout.start]
    if before and options.header is None and layout.dialect.delimiter != " ":
        row = before[-1]
        prose = source.piped and any(" " in cell or ":" in cell for cell in row.cells)
        if row.width > 1 and set(row.kinds) == {"t"} and not prose:
            raise _mismatch(source, row, layout)
    if source.device and layout.start == 1:
        layout.start = 2
        layout.notes.append("Skipped the first line, as the port may have been opened in the middle of it.")
    pairs = width == 2 and layout.dialect.delimiter == "," and not (options.delimiter or options.decimal)
    if pairs and all(DECIMAL_COMMA.fullmatch(row.text) for row in rows[first:]):
        layout.notes.append(
            f"{quoted(rows[first].text)} was read as two columns. If it is one number, pass --decimal ,"
        )


def _mismatch(source: Source, header: Row, layout: Layout) -> Exception:
    return source.error(
        f"{quoted(header.text)} has {header.width} names, but the rows have {len(layout.kinds)} cells. "
        "Check --delimiter, give the line of names with --header, or pass --header 0 to do without.",
        header.line,
    )
