"""Where the names and the rows of delimited text are, judged from its first lines."""

import re
from collections.abc import Sequence
from itertools import pairwise

from dibit_sensor.recordings.advice import either
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling.numbers import MISSING, any_number, tidy
from dibit_sensor.recordings.table import quoted
from dibit_sensor.recordings.text.headers import against, find_header, mismatch, name_lines, take_header
from dibit_sensor.recordings.text.sections import first_section
from dibit_sensor.recordings.text.splitting import (
    COMMENT,
    NONE,
    Dialect,
    Layout,
    Row,
    classify,
    find_delimiter,
    is_wrapped,
    unwrap,
    usual_width,
)

TITLE = re.compile(r"[.!:]\s*$|(?:\S+\s+){3}|ready|boot|start|init|hello|\bv\d", re.I)
DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(?:,\d+)?\s*")


def find_layout(source: Source, lines: Sequence[tuple[int, str]], options: ReadOptions) -> Layout | None:
    """The layout, or None if the lines don't show it (yet)."""
    missing = MISSING | {
        tidy(marker).lower() for given in options.missing for marker in (given, given.rpartition("=")[2])
    }
    delimiter = options.delimiter
    hint = re.match(r'"?sep=(.)"?[,;\s]*$', lines[0][1], re.I) if lines else None
    if hint and hint[1] != '"':
        delimiter = delimiter or hint[1]
        lines = lines[1:]
    if wrapped := is_wrapped([text for _, text in [*lines[:-20][:1], *lines[-20:]]]):
        lines = [(number, unwrap(text)) for number, text in lines]
    header_end = options.header_end
    below = [(number, text) for number, text in lines if number > header_end]
    body = [(number, text) for number, text in below if not COMMENT.match(text)]
    above = [(number, text) for number, text in lines if number == header_end]
    if not body:
        return None
    delimiter = delimiter or _delimiter(source, [*above, *body], options)
    dialect = Dialect(delimiter)
    rows = [classify(dialect, number, text, missing) for number, text in body]
    # The layout is that of the first names, however many rows follow later ones.
    comments = [(number, text) for number, text in below if COMMENT.match(text)]
    others = [classify(dialect, number, text, missing) for number, text in above + comments]
    end = first_section(sorted(others + rows), dialect, source.followed)
    if end:
        lines = [(number, text) for number, text in lines if number < end]
        rows = [row for row in rows if row.line < end]
    if not (width := usual_width(rows, delimiter)):
        return None
    kinds = _usual_kinds([row for row in rows if row.width == width and row.has_values])
    first = _first_row(rows, kinds)
    layout = Layout(dialect, [""] * width, rows[first].line, kinds, width, wrapped=wrapped)
    while layout.least > 1 and kinds[layout.least - 1] == "m":
        layout.least -= 1

    header = find_header(
        source, lines, rows, first, layout, None if options.header is None else options.header_lines
    )
    if not (source.full or end) and not _is_settled(rows[first:], layout, header, source.quiet):
        return None
    if header and options.header is None and not source.piped and _ends_a_table(header, rows):
        raise source.error(
            f"{quoted(header.text)} looks like a row, but the lines below it have one cell. Delete those, "
            f"or pass --header {header.line} if it is a name.",
            header.line,
        )
    if header:
        take_header(source, header, rows, first, layout)
    else:
        _go_without_header(source, rows, first, layout, options)
    layout.rising = _rises(rows[first:])
    layout.preamble = frozenset(text.strip() for number, text in lines if number < layout.start)
    skipped = [row for row in rows if row.line < layout.start and (not header or row.line != header.line)]
    if not header and options.header is None:
        above_rows = "\n".join(layout.preamble).casefold()
        layout.unplaced = frozenset(re.findall(r"\w+", above_rows))
    other = _other_table(skipped)
    if other and options.header is None and not source.piped:
        raise source.error(
            f"another table comes before the one on line {layout.start}. Keep one table to a file, or give "
            "the line of the later one's names with --header.",
            other.line,
        )
    if skipped:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        said = f"Skipped line {skipped[0].line} ({quoted(skipped[0].text, 40)}){more} above the rows. "
        said += f"The names are from line {header.line}; " if header else "No line has names; "
        said += "--header overrides that."
        if header and len(run := name_lines(header, skipped, layout)) > 1:
            said += f" If they run over several lines, pass --header {run[0]}-{run[-1]}."
        layout.notes.append(said)
    return layout


def _ends_a_table(header: Row, rows: Sequence[Row]) -> bool:
    """Whether a lone name is mostly numbers, and the line above has as many words: both are rows."""
    words = header.text.split()
    numbers = sum(any_number(word) is not None for word in words)
    above = [len(row.text.split()) for row in rows if row.line == header.line - 1]
    return header.width == 1 and above == [len(words)] and numbers > max(2, len(words) / 2)


def _other_table(rows: Sequence[Row]) -> Row | None:
    """The first of two neighbouring rows of several numbers."""
    pairs = ((row, after) for row, after in pairwise(rows) if row.width == after.width > 1)
    return next((row for row, after in pairs if row.clean and after.clean and "n" in row.kinds[1:]), None)


def _delimiter(source: Source, lines: Sequence[tuple[int, str]], options: ReadOptions) -> str:
    # The end of the sample is the surest to be data, and its first line to be names.
    delimiter = find_delimiter([*lines[:-60][:1], *lines[-60:]], options.decimal)
    (_, name), *rows = lines
    too_few = len(rows) < (1 if source.full else 2)
    if delimiter != "," or options.decimal or too_few or "," in name:
        return delimiter
    if DECIMAL_COMMA.fullmatch(name) or not all(DECIMAL_COMMA.fullmatch(text) for _, text in rows):
        return delimiter
    # Below one name, "21,5" is one number if other rows are "22" or "21,05". Below a title it is two.
    if any("," not in text or re.search(r",0\d", text) for _, text in rows[1:]):
        return NONE
    if TITLE.search(name) or options.header == 0:
        return delimiter
    error = source.error(f"{quoted(rows[-1][1])} could be one number or two.", rows[-1][0])
    raise either(error, {"--decimal ,": "for one", "--delimiter ,": "for two"})


def _usual_kinds(rows: Sequence[Row]) -> str:
    # The first may be details above the table.
    rows = rows[len(rows) // 3 :] if len(rows) > 6 else rows
    columns = ("".join(column).replace("m", "") for column in zip(*(row.kinds for row in rows), strict=True))
    return "".join(max("ndt", key=column.count) if column else "m" for column in columns)


def _first_row(rows: Sequence[Row], kinds: str) -> int:
    """The first row that is plainly data."""
    full = [index for index, row in enumerate(rows) if row.width == len(kinds) and row.has_values]
    fitting = [index for index in full if not against(rows[index], kinds)[1]] or full
    # Details such as "Rate,100," or a lone "1000,,," may fit a table, but come before its names.
    usual = len(kinds) - kinds.count("m")
    only_sparse = True
    for index, row in enumerate(rows[: fitting[-1]]):
        cells = [cell for cell in row.cells if cell]
        if row.width == len(kinds) and row.kinds.rstrip("m") == "t" * len(kinds.rstrip("m")):
            # Below fuller rows, words that repeat are faults.
            if len(set(cells)) == len(cells) or (only_sparse and len(set(cells)) > 1):
                return next(later for later in fitting if later > index)
            break
        only_sparse = only_sparse and 2 * len(cells) <= usual
        if row.kinds[0] != "t" and 2 * len(cells) > usual:
            break
    return fitting[0]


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


def _rises(data: Sequence[Row]) -> bool:
    values = [any_number(tidy(row.cells[0])) or 0.0 for row in data if row.kinds.startswith("n")]
    return sum(earlier < later for earlier, later in pairwise(values)) >= max(10, 0.85 * len(values))


def _go_without_header(
    source: Source, rows: Sequence[Row], first: int, layout: Layout, options: ReadOptions
) -> None:
    width = len(layout.kinds)
    layout.least = max(layout.least, width - 1)
    for row in reversed(rows[:first]):
        values, texts = against(row, layout.kinds)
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
            raise mismatch(source, row, layout)
    if source.begins_midway and layout.start == 1:
        layout.start = 2
        cause = "the port may have been opened" if source.device else "the file before may have ended"
        layout.notes.append(f"Skipped the first line, as {cause} in the middle of it.")
    pairs = width == 2 and layout.dialect.delimiter == "," and not (options.delimiter or options.decimal)
    if pairs and all(DECIMAL_COMMA.fullmatch(row.text) for row in rows[first:]):
        layout.notes.append(
            f"{quoted(rows[first].text)} was read as two columns. If it is one number, pass --decimal ,"
        )
