"""The rows of delimited text: which lines they are, and which of the table's columns their cells go to."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from dibit_protocol.values import listing
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Block, Cells, Heading, Table, quoted
from dibit_sensor.recordings.text import sections
from dibit_sensor.recordings.text.footer import Footer
from dibit_sensor.recordings.text.lines import Lines, join_quoted, read_lines
from dibit_sensor.recordings.text.parsing import Parser
from dibit_sensor.recordings.text.splitting import (
    BLANK,
    COMMENT,
    NAMES,
    NONE,
    Dialect,
    Layout,
    classify,
    unwrap,
)

ORDINARY = re.compile(r"""[ "']*[-+]?\.?\d""")
# Neither blank nor a comment.
FILLED = re.compile(r"""[\s"',;|]*+[-+.]*+[^\W_]""")
# A last line with no end is held against so many before it.
COMPARED = 20


class _Section:
    """The rows below one line of names. `places` has the table's column for each of theirs, if it has one."""

    def __init__(self, source: Source, layout: Layout, places: Sequence[int | None]) -> None:
        self.layout = layout
        self.places = places
        self.parser = Parser(source, layout)
        self.footer = Footer(layout, source)
        self.latest: list[str] = []


class Delimited(Table):
    _comment = COMMENT

    def __init__(
        self, source: Source, layout: Layout, encoding: str | None, format: str | None = None
    ) -> None:
        super().__init__(list(layout.names))
        delimiter = layout.dialect.delimiter
        separated = f"text separated by {NAMES.get(delimiter, quoted(delimiter))}"
        self.format = format or ("text with one column" if delimiter == NONE else separated)
        self.units = layout.units
        self.unplaced = layout.unplaced
        self._source = source
        self._layout = layout
        self._encoding = encoding
        self._alike: dict[str, dict[str, str]] = {}
        for note in layout.notes:
            source.note(note)

    def blocks(self, preview: bool) -> Iterator[Block]:
        section = self._first_section()
        for batch in self._lines(preview):
            done = 0
            for index, text in sections.candidates(batch.texts, self._layout.dialect, self.names):
                number = batch.numbers[index]
                may_be_units = number == section.layout.start and self._layout.units
                if number < self._layout.start or may_be_units:
                    continue
                following = self._section_at(number, text, section, preview)
                if following:
                    above = Lines(batch.numbers[done:index], batch.texts[done:index])
                    yield from self._blocks_of(above, section, preview)
                    section.footer.end()
                    section = following
                    done = index + 1
                    if not preview:
                        self.latest_heading = Heading.of(section.layout.names, section.layout.units)
                    if text != batch.texts[index]:
                        self._note_each(
                            "cut rows", f"Skipped the start of line {number}: a row is cut short there."
                        )
            rest = Lines(batch.numbers[done:], batch.texts[done:], batch.cut)
            yield from self._blocks_of(rest, section, preview)
        if self._source.whole or not preview:
            section.footer.end()

    def _note_each(self, topic: str, text: str, cause: str | None = None) -> None:
        """A live source tells each cause as it comes. A file tells the first, and counts the others."""
        if self._source.live:
            self._source.note(text, topic=f"{topic} {cause or text}")
            return
        alike = self._alike.setdefault(topic, {})
        alike.setdefault(cause or text, text)
        first, *others = alike.values()
        self._source.revise(
            topic, f"{first} Later lines have {len(others):,} more like it." if others else first
        )

    def _first_section(self) -> _Section:
        return _Section(self._source, self._layout, list(range(len(self._layout.names))))

    def _section_at(self, number: int, text: str, current: _Section, preview: bool) -> _Section | None:
        """The section that a line begins, if it has other names than the rows above it."""
        dialect = self._layout.dialect
        cells = sections.names_in(text, dialect, self.names)
        if cells is None:
            is_new = text.strip() not in self._layout.preamble and not self._is_units(text, current)
            if is_new and self._source.live and sections.may_be_names(text, dialect, len(current.places)):
                self._source.note(
                    f"Line {number} ({quoted(text, 40)}) may have new names, but too few that the table had. "
                    "The columns below it are taken in the same order as those above.",
                    topic="other names",
                )
            return None
        if text.strip() in self._layout.preamble:
            first = self._first_section()
            return None if first.places == current.places else first
        places = sections.places_of(cells, self.names)
        added = [cell for cell, place in zip(cells, places, strict=True) if cell and place is None]
        if preview:
            self.names += added
            places = sections.places_of(cells, self.names)
        said = f"Line {number} has new names, by which the columns below it are matched."
        if dropped := [name for place, name in enumerate(self.names) if name and place not in places]:
            said += f" They lack {listing(dropped)}."
        if added and not preview:
            said += f" New columns can't join a live source, which leaves out {listing(added)}."
        self._note_each("new names", said, text)
        return _Section(self._source, sections.layout_below(self._layout, number, cells, places), places)

    def _blocks_of(self, batch: Lines, section: _Section, preview: bool) -> Iterator[Block]:
        lines = self._rows(batch, section) if batch.texts else batch
        if not lines.texts:
            return
        if lines.cut:
            self._check_last(lines, section)
        section.latest = (section.latest + lines.texts[-COMPARED:])[-COMPARED:]
        for block in section.parser.blocks(lines, self, preview):
            columns: list[Cells] = [np.full(len(block.lines), np.nan)] * len(self.names)
            for place, cells in zip(section.places, block.columns, strict=True):
                if place is not None:
                    columns[place] = cells
            yield Block(block.lines, columns)

    def _check_last(self, lines: Lines, section: _Section) -> None:
        """Many whole files lack the last line's end, so only a number that looks cut short is doubted."""
        split = self._layout.dialect.split
        *above, cells = [split(text) for text in section.latest + lines.texts[-COMPARED:]]
        if len(above) < COMPARED or len(cells) != len(section.places) or not ORDINARY.match(cells[-1]):
            return
        if all(len(cells[-1]) < len(other[-1]) for other in above):
            self._source.note(
                f"Line {lines.numbers[-1]} has no end, and its last number, {cells[-1]}, is shorter than "
                "those above. If it was cut short, delete the line. If the file still grows, use --follow."
            )

    def _rows(self, batch: Lines, section: _Section) -> Lines:
        """The lines that are rows. One that may be a footer is held until a row shows that it is not."""
        start = self._layout.start
        if batch.numbers[0] < start or not self._are_all_rows(batch.texts, section):
            kept = [
                (number, text)
                for number, text in zip(batch.numbers, batch.texts, strict=True)
                if number >= start and (ORDINARY.match(text) or not self._is_skipped(number, text, section))
            ]
            batch = Lines([number for number, _ in kept], [text for _, text in kept], batch.cut)
        return section.footer.rows(batch)

    def _are_all_rows(self, texts: list[str], section: _Section) -> bool:
        """A quick check that no line is to be skipped."""
        # If the least and the greatest line begin with a digit, all do.
        if min(texts) >= "0" and max(texts) < ":":
            return True
        if self._is_units(texts[0], section):
            return False
        return all(map(FILLED.match, texts)) and self._layout.preamble.isdisjoint(map(str.strip, texts))

    def _is_units(self, text: str, section: _Section) -> bool:
        """Whether a line gives the columns below new names the units that they had."""
        units = section.layout.units
        if not units or section.layout is self._layout:
            return False
        cells = dict(enumerate(self._layout.dialect.split(text)))
        return any(units.values()) and units.items() <= cells.items()

    def _lines(self, preview: bool) -> Iterator[Lines]:
        for batch in join_quoted(read_lines(self._source, self._encoding, preview)):
            yield batch._replace(texts=list(map(unwrap, batch.texts))) if self._layout.wrapped else batch

    def _is_skipped(self, number: int, text: str, section: _Section) -> bool:
        if BLANK.match(text) or not text.replace(self._layout.dialect.delimiter, "").strip():
            section.footer.blank(number)
            return True
        if self._comment.match(text):
            self._source.note(f"Skipped comments among the rows, the first on line {number}.", "comments")
            return True
        if text.strip() in self._layout.preamble and not any(map(str.isalnum, text)):
            section.footer.rule(number)
            return True
        if text.strip() in self._layout.preamble or self._is_units(text, section):
            self._source.note(f"Skipped lines that repeat the header, the first on line {number}.", "repeats")
            return True
        return False


def open_toa5(source: Source, head: Sequence[tuple[int, str]], encoding: str | None) -> Table | None:
    """A Campbell Scientific table: lines for the station, names, units and processing, then the rows."""
    top = dict(enumerate((text for _, text in head), 1))
    if not source.full and len(top) <= 4:
        return None
    dialect = Dialect(next((mark for mark in ";\t" if top[1].lstrip('"TOA5').startswith(mark)), ","))
    names = dialect.split(top.get(2, ""))
    if not names:
        raise source.error("the TOA5 header has no names. Collect the table again.", 2)
    first = classify(dialect, 0, top.get(5, ""))
    kinds = first.kinds.replace("m", "n").ljust(len(names), "n")[: len(names)]
    layout = Layout(
        dialect, names, head[:4][-1][0] + 1, kinds, len(names), dict(enumerate(dialect.split(top.get(3, ""))))
    )
    layout.preamble = frozenset(text.strip() for _, text in head[:4])
    return Delimited(source, layout, encoding, "TOA5")
