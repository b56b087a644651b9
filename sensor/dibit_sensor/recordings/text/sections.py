"""A new line of names among the rows, as a logger writes when it restarts with other columns."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dibit_sensor.recordings.spelling import names as naming
from dibit_sensor.recordings.text.headers import FAULT, uncommented
from dibit_sensor.recordings.text.splitting import COMMENT, Dialect, Layout, Row, classify

# A cell that begins as a number does. It rules most lines out at little cost.
_NUMBER = re.compile(r"""(?:^|[,;|\t])[ "']*[-+]?\.?\d""")
# Names, units and a few remarks may all be as wide as the rows.
_MOST_HEADERS = 8


def _keys(names: Sequence[str]) -> list[tuple[str, int]]:
    """What columns are matched by: the name in any case, and how many before it have the same."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        plain = naming.clean(name).casefold()
        keys.append((plain, seen[plain]))
        seen[plain] += 1
    return keys


def _shared(cells: Sequence[str], names: Sequence[str]) -> list[str]:
    return [name for name, _ in set(_keys(cells)) & set(_keys(names)) if name]


def _is_words(row: Row) -> bool:
    return row.width > 1 and "t" in row.kinds and not row.has_values


def names_in(text: str, dialect: Dialect, names: Sequence[str]) -> list[str] | None:
    """The line's cells, if they are names for a table that has had `names`."""
    plain = uncommented(text)
    row = classify(dialect, 0, plain)
    if not _is_words(row):
        return None
    shared = _shared(row.cells, names)
    cells = list(filter(None, row.cells))
    if not shared or any(FAULT.fullmatch(cell) and not _shared([cell], names) for cell in cells):
        return None
    known = len(list(filter(None, names)))
    if plain != text or dialect.delimiter == " ":
        # A comment or a sentence may well mention a column.
        enough = 2 * len(shared) > len(cells)
    else:
        enough = 2 * len(shared) >= min(len(cells), known) or any(map(naming.names_time, shared))
    return row.cells if enough else None


def may_be_names(text: str, dialect: Dialect, width: int) -> bool:
    """Whether a line that shares no name with the table looks like a header all the same."""
    row = classify(dialect, 0, text)
    distinct = len(set(row.cells)) == row.width == width
    faulty = any(map(FAULT.fullmatch, row.cells))
    return distinct and _is_words(row) and not faulty and not COMMENT.match(text)


def candidates(texts: list[str], dialect: Dialect, names: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The places of the lines that may hold names, each with the part of it that may."""
    written = tuple(name for name in names if name and not name[0].isdigit())
    if not written:
        return
    # If the least and the greatest line begin with a digit, all do.
    all_rows = min(texts) >= "0" and max(texts) < ":"
    for index, text in enumerate(texts):
        if not all_rows and not _NUMBER.search(text):
            yield index, text
        elif text.endswith(written) and (rest := _after_cut_row(text, dialect, written)):
            yield index, rest


def _after_cut_row(text: str, dialect: Dialect, names: tuple[str, ...]) -> str | None:
    """A logger that died within a row writes its names on the same line."""
    start = min(text.find(name) for name in names if name in text)
    cells = dialect.split(text[start:])
    return text[start:] if len(set(cells)) > 1 and set(cells) <= set(names) else None


def first_section(rows: Sequence[Row], dialect: Dialect, surely_one: bool) -> int | None:
    """The line at which other names begin, if they do. `rows` includes the comments.

    Unless the file is `surely_one` table, most names must stay, as settings may share a word with a table.
    """
    above: list[Row] = []
    # The lines of words that rows of their own width have followed.
    headers: list[Row] = []
    for row in rows:
        if row.has_values:
            if not COMMENT.match(row.text):
                headers += [each for each in above if each.width == row.width]
                above = []
            continue
        for header in headers[:_MOST_HEADERS]:
            cells = names_in(row.text, dialect, header.cells)
            if cells and cells != header.cells:
                most = 2 * len(_shared(cells, header.cells)) > min(len(cells), header.width)
                if most or surely_one:
                    return row.line
        words = classify(dialect, row.line, uncommented(row.text))
        if _is_words(words):
            above.append(words)
    return None


def places_of(cells: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """For each of the new names, its place among the table's `names`."""
    known = {key: place for place, key in enumerate(_keys(names))}
    places = [known.get(key) for key in _keys(cells)]
    lost = [place for place, name in enumerate(names) if place not in places and naming.names_time(name)]
    new = [index for index, cell in enumerate(cells) if places[index] is None and naming.names_time(cell)]
    # Rows can do without any column but their time, so that one is followed to its new name.
    if len(lost) == len(new) == 1 and naming.time_unit(names[lost[0]]) == naming.time_unit(cells[new[0]]):
        places[new[0]] = lost[0]
    return places


def layout_below(first: Layout, line: int, cells: list[str], places: Sequence[int | None]) -> Layout:
    """The layout of the rows below new names."""
    kinds = ""
    units = {}
    for index, place in enumerate(places):
        # The cells of a column of unknown kind stay text, and are parsed as any others.
        kinds += "m" if place is None or place >= len(first.kinds) else first.kinds[place]
        if place in first.units:
            units[index] = first.units[place]
    least = max(number for number, cell in enumerate(cells, 1) if cell)
    rising = first.rising and places[0] == 0
    return replace(
        first, start=line + 1, names=cells, kinds=kinds, least=least, units=units, surplus=0, rising=rising
    )
