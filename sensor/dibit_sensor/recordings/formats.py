"""Which format a recording has. The content decides, never the file's name."""

import re
from pathlib import Path

from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings import npy, wav
from dibit_sensor.recordings.arff import is_arff, open_arff
from dibit_sensor.recordings.delimited import Delimited, open_toa5
from dibit_sensor.recordings.layout import find_layout
from dibit_sensor.recordings.lines import find_encoding, is_binary, join_quoted, read_lines
from dibit_sensor.recordings.options import ReadOptions, checked
from dibit_sensor.recordings.recording import Recording
from dibit_sensor.recordings.records import Records, find_records, parse_json
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.splitting import BLANK, COMMENT
from dibit_sensor.recordings.table import MAX_COLUMNS, Table, quoted

# The sample for the layout ends after so many lines with a number, or at either limit.
SAMPLE_ROWS, SAMPLE_LINES, SAMPLE_SIZE = 500, 20_000, 1 << 20
ROW = re.compile(r"""(?![@%#])(?:.*?[,;|\s:\[])??["']?[-+]?\.?\d""")
# Less of a stream than this may be the noise of a board that is starting up.
NOISE_SIZE = 4096
EXPORT = "Export the table as CSV or .npy."
FOREIGN = (
    (
        rb"PK\x03\x04.*?(?:xl/|\[Content_Types\]|opendocument)",
        "a spreadsheet workbook. Save the sheet as CSV.",
    ),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet workbook. Save the sheet as CSV."),
    (rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy", "an .npz archive. Save one array with numpy.save."),
    (rb"PK\x03\x04|7z\xbc\xaf|Rar!|.{257}ustar[\0 ]", "an archive. Unpack it, and name the file inside."),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed, but not with gzip. Unpack it, or pipe it in."),
    (rb"PAR1\x15", f"a Parquet file. {EXPORT}"),
    (rb"\x89HDF|CDF[\x01\x02]", f"an HDF5 or NetCDF file. {EXPORT}"),
    (rb"MATLAB \d\.\d MAT", f"a MATLAB file. {EXPORT}"),
    (rb"SQLite format 3\0", f"an SQLite database. {EXPORT}"),
    (rb"fLaC|OggS\0|ID3[\x02-\x04]", "compressed audio. Export it as WAV."),
    (rb'"TOB[123]"', "a binary Campbell table. Convert it to TOA5."),
    (rb"%PDF-", f"a PDF document. {EXPORT}"),
    (rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html)", f"an XML or HTML document. {EXPORT}"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the recording. Fetch it with git lfs pull."),
)


def open_recording(source: str | Path, options: ReadOptions = ReadOptions()) -> Recording:  # noqa: B008
    """Open a file, a pipe or a device, or standard input for "-", and find its channels.

    A stream is waited for until its first rows show the layout. Anything wrong with the content or the
    options raises RecordingError, here or from `Recording.chunks`.
    """
    options = checked(options)
    opened = Source(source if str(source) != "-" else "-")
    try:
        opened.gather()
        while not (table := _find_table(opened, options)):
            opened.gather()
        if len(table.names) > MAX_COLUMNS:
            raise opened.error(
                f"there are over {MAX_COLUMNS:,} columns. Save it with one channel to a column."
            )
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
        raise source.error("it is empty. Check that the recording was saved.")
    for pattern, what in FOREIGN:
        if re.match(pattern, head[:4096], re.DOTALL):
            raise source.error(f"this is {what}")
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
        raise source.error("it has only blank lines. Check that the recording was saved.")
    if options.header and options.header >= lines[-1][0]:
        raise source.error(f"there are no rows below --header {options.header}. Give the line of the names.")
    raise source.error(
        f"there are no rows of numbers; line {lines[-1][0]} is {quoted(lines[-1][1])}. Check that the "
        "recording was saved in full, or pass --delimiter or --encoding."
    )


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
    try:
        for batch in join_quoted(read_lines(source, options.encoding, preview=True)):
            for number, text in zip(batch.numbers, batch.texts, strict=True):
                if BLANK.match(text) or 1 < number < (options.header or 0) - SAMPLE_ROWS:
                    continue
                lines.append((number, text))
                rows += number > (options.header or 0) and bool(ROW.match(text))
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
        return open_arff(source, lines, options.encoding)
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
