"""Which format a recording has. The content decides, never the file's name."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dibit_protocol.coding.scratch import keep_scratch_memory
from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings.formats import foreign, npy, parquet, wav, workbook
from dibit_sensor.recordings.formats.arff import is_arff, open_arff
from dibit_sensor.recordings.formats.records import Records, find_records, parse_json
from dibit_sensor.recordings.options import MAX_HEADER, ReadOptions, checked
from dibit_sensor.recordings.recording import Recording
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import MAX_COLUMNS, Table, quoted
from dibit_sensor.recordings.text.delimited import Delimited, open_toa5
from dibit_sensor.recordings.text.layout import find_layout
from dibit_sensor.recordings.text.lines import find_encoding, is_binary, join_quoted, read_lines
from dibit_sensor.recordings.text.splitting import BLANK, COMMENT

# The sample for the layout ends after so many lines with a number, or at either limit.
SAMPLE_ROWS = 500
SAMPLE_LINES = 20_000
SAMPLE_SIZE = 1 << 20
ROW = re.compile(r"""(?![@%#])(?:.*?[,;|\s:\[])??["']?[-+]?\.?\d""")
# Less of a stream than this may be the noise of a board that is starting up.
NOISE_SIZE = 4096


def open_recording(source: str | Path, options: ReadOptions = ReadOptions()) -> Recording:  # noqa: B008
    """Open a file, a pipe or a device, or standard input for "-", and find its channels.

    A stream is waited for until its first rows show the layout. Anything wrong with the content or the
    options raises RecordingError, here or from `Recording.chunks`.
    """
    options = checked(options)
    return read_source(Source(source if str(source) != "-" else "-"), options)


class Earlier(NamedTuple):
    """The names, units and channels that a followed file had before it grew or was rotated."""

    names: list[str]
    units: list[str]
    channels: list[str]


def read_source(opened: Source, options: ReadOptions, earlier: Earlier | None = None) -> Recording:
    """As `open_recording`, with checked options. The recording takes over the source."""
    keep_scratch_memory()
    try:
        opened.gather()
        while not (table := _find_table(opened, options)):
            opened.gather()
        if len(table.names) > MAX_COLUMNS:
            raise opened.error(
                f"there are over {MAX_COLUMNS:,} columns. Save it with one channel to a column."
            )
        if earlier:
            # A logger whose file is emptied under it doesn't write its header again.
            if len(table.names) == len(earlier.names) and not any(table.names):
                table.names = list(earlier.names)
                table.units = dict(enumerate(earlier.units))
            with suppress(RecordingError):
                return Recording(opened, table, replace(options, columns=earlier.channels))
        return Recording(opened, table, options)
    except BaseException:
        opened.close()
        raise


def _find_table(source: Source, options: ReadOptions) -> Table | None:
    """The table, or None if more of a stream must arrive first."""
    head = source.head(1 << 16)
    if head.startswith(npy.MAGIC):
        return npy.open_npy(source)
    if wav.is_wav(head):
        return wav.open_wav(source)
    if not head and source.full:
        raise source.empty("it is empty. Check that the recording was saved.")
    if head.startswith(parquet.MAGIC):
        return parquet.Parquet(source)
    if workbook.SIGNATURE.match(head):
        return _find_sheet(source, options)
    if what := foreign.describe(head):
        raise source.error(f"this is {what}")
    if options.sheet is not None:
        raise source.error("--sheet is for a spreadsheet workbook, which this is not. Leave it out.")
    binary = is_binary(head, find_encoding(head, options.encoding))
    if binary and (len(head) >= NOISE_SIZE or not source.piped):
        raise _binary(source)
    lines, ample = _sample(source, options)
    if table := _find_text_table(source, lines, options):
        return table
    if not source.full and not ample:
        return None
    if binary:
        raise _binary(source)
    if not lines:
        raise source.empty("it has only blank lines. Check that the recording was saved.")
    if options.header_end >= lines[-1][0]:
        raise source.empty(f"there are no rows below --header {options.header}. Give the line of the names.")
    fault = source.empty if len(lines) <= MAX_HEADER else source.error
    raise fault(
        f"there are no rows of numbers; line {lines[-1][0]} is {quoted(lines[-1][1])}. Check that the "
        "recording was saved in full, or pass --delimiter or --encoding."
    )


def _find_sheet(source: Source, options: ReadOptions) -> Table:
    name = workbook.unpack_sheet(source, options.sheet)
    options = replace(options, delimiter="\t", encoding="utf-8")
    lines, _ = _sample(source, options)
    if not (table := _find_text_table(source, lines, options)):
        raise source.error(f"the sheet {quoted(name)} has no rows of numbers. Name another with --sheet.")
    table.format = f"workbook, sheet {quoted(name)}"
    return table


def _binary(source: Source) -> RecordingError:
    return source.error(
        "this is binary data with no header to say how it is laid out. Load it with numpy.fromfile, reshape "
        "it to (rows, channels) and save it as .npy with numpy.save. If it is text, pass --encoding"
        + (" or check the baud rate." if source.piped else ".")
    )


def _sample(source: Source, options: ReadOptions) -> tuple[list[tuple[int, str]], bool]:
    """The first lines that are not blank, and whether more would be of no use."""
    lines: list[tuple[int, str]] = []
    rows = size = 0
    header_end = options.header_end
    try:
        for batch in join_quoted(read_lines(source, options.encoding, preview=True)):
            for number, text in zip(batch.numbers, batch.texts, strict=True):
                if BLANK.match(text) or 1 < number < header_end - SAMPLE_ROWS:
                    continue
                lines.append((number, text))
                if number > header_end and ROW.match(text):
                    rows += 1
                size += len(text)
                if (
                    rows >= SAMPLE_ROWS
                    or len(lines) >= SAMPLE_LINES
                    or (size > SAMPLE_SIZE and len(lines) > 8)
                ):
                    return lines, True
    except RecordingError:
        # Reading meets the same fault, after it has given the rows before it.
        if not rows:
            raise
        return lines, True
    return lines, False


def _find_text_table(source: Source, lines: list[tuple[int, str]], options: ReadOptions) -> Table | None:
    if not lines:
        return None
    if is_arff(lines):
        return open_arff(source, lines, options)
    if options.header is None and lines[0][0] == 1 and re.match(r'"?TOA5"?[,;\t]', lines[0][1]):
        return open_toa5(source, lines, options.encoding)
    first = lines[0][1].strip()
    nested = len(lines) == 1 and source.whole and first[0] == "{" and re.search(r':\s*(\[|\{"0")', first)
    if nested or (re.match(r"[\[{]$|\[\s*[\[{]", first) and not parse_json(first)):
        raise source.error(
            "this is one JSON document, not JSON Lines. Save one row to a line, as jq -c '.[]' does."
        )
    if options.delimiter is None and (found := find_records(lines)):
        parse, start = found
        if above := [line for line in lines if line[0] < start and not COMMENT.match(line[1])]:
            more = f" and {len(above) - 1} more" if len(above) > 1 else ""
            source.note(f"Skipped line {above[0][0]} ({quoted(above[0][1], 40)}){more} above the rows.")
        return Records(source, parse, start, options.encoding)
    layout = find_layout(source, lines, options)
    return Delimited(source, layout, options.encoding) if layout else None
