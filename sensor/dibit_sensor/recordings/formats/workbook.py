"""Spreadsheet workbooks, through calamine. A sheet becomes text, so that it is judged as a saved CSV is."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from dibit_protocol.values import listing
from dibit_sensor.recordings.formats.foreign import needs_extra
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import quoted

SIGNATURE = re.compile(
    rb"PK\x03\x04.{0,4096}?(?:xl/|\[Content_Types\]|_rels/|docProps/|opendocument)|\xd0\xcf\x11\xe0",
    re.DOTALL,
)
# What an xlsx file with a password calls its content.
ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
# A sheet is judged by so many of its first rows.
SAMPLE = 200


def unpack_sheet(source: Source, wanted: str | None) -> str:
    """Make a sheet, as text with tabs and a line for each row, the source's content. Returns its name."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum
    except ImportError:
        raise source.error(needs_extra("a spreadsheet workbook")) from None
    try:
        book = CalamineWorkbook.from_filelike(source.file())
        grids = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if not grids:
            raise source.error("the workbook has charts, but no sheet of cells. Save their data as CSV.")
        name = _named(source, book.sheet_names, wanted) if wanted else _with_numbers(source, book, grids)
        if name not in grids:
            raise source.error(
                f"the sheet {quoted(name)} is a chart. Give --sheet one of {listing(grids, 20)}."
            )
        source.substitute(("\t".join(map(_text, row)) + "\n").encode() for row in _rows(book, name))
    except CalamineError as error:
        if any(ENCRYPTED in data for data in source.blocks(preview=True)):
            raise source.error("the workbook is locked with a password. Save a copy without one.") from None
        raise source.error(
            f"this can't be read as a spreadsheet workbook ({error}). If it has a password, save a copy "
            "without one. Otherwise save the sheet as CSV."
        ) from None
    return name


def _named(source: Source, sheets: list[str], wanted: str) -> str:
    known = {str(number): name for number, name in enumerate(sheets, 1)}
    known |= {name.casefold(): name for name in sheets}
    if wanted.casefold() not in known:
        raise source.error(f"--sheet names {quoted(wanted)}, but the sheets are {listing(sheets, 20)}.")
    return known[wanted.casefold()]


def _with_numbers(source: Source, book: Any, sheets: list[str]) -> str:
    """The first sheet that has about as many rows of numbers as any, which a cover or a summary has not."""
    if len(sheets) == 1:
        return sheets[0]
    counts = {
        name: sum(any(map(_is_number, row)) for row in islice(_rows(book, name), SAMPLE)) for name in sheets
    }
    name = next(name for name in counts if 2 * counts[name] >= max(counts.values()))
    if others := [other for other in counts if counts[other] and other != name]:
        source.note(f"Only the sheet {quoted(name)} was read. To read {listing(others)}, pass --sheet.")
    return name


def _rows(book: Any, name: str) -> Iterator[list[object]]:
    sheet = book.get_sheet_by_name(name)
    if sheet.height:
        yield from sheet.iter_rows()


def _is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(r"\s*[-+]?\d[\d.,]*\s*", value))
    return isinstance(value, int | float)


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        sign = "-" if value.days < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
