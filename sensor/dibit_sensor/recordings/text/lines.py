"""Bytes to numbered lines of text, whatever the encoding and the line ends."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from dibit_sensor.recordings.source import CODE_PAGE, Source
from dibit_sensor.recordings.table import quoted

# Room for MAX_COLUMNS long numbers, many times over.
MAX_LINE = 4 << 20
# A quote that is still open after so many lines is a stray one.
MAX_CELL_LINES = 50
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
UNDECODED = re.compile("[\udc80-\udcff]")
CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")
# Colour codes, byte-order marks of joined files, DOS's end of file, and the padding of fixed-width fields.
NOISE = re.compile("\x1b\\[[0-9;]*[A-Za-z]|[\ufeff\x1a]|(?<![\\d.\0])\0+|\0+(?![\\d.\0])")
OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*+$')


class Lines(NamedTuple):
    numbers: Sequence[int]
    texts: list[str]
    # Whether the file ends in the last of these, with no line end.
    cut: bool = False


def find_encoding(head: bytes, given: str | None) -> str:
    """The encoding that the user gives or the file marks, and otherwise UTF-8."""
    marked = next((name for mark, name in MARKS if head.startswith(mark)), None)
    if given and (marked or codecs.lookup(given).name != "utf-16"):
        return given
    if marked:
        return marked
    even, odd = head[0:2048:2], head[1:2048:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if len(high) >= 4 and high.count(0) > 0.6 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return "utf-16-le" if given else "utf-8"


def is_binary(head: bytes, encoding: str) -> bool:
    """Whether there are more control characters than padding or noise on a line explains."""
    try:
        text = head.decode(encoding, "replace")
    except UnicodeError:
        return False
    text = re.sub("\0{16,}", "", text)
    return bool(head) and (not text or len(CONTROL.findall(text)) > max(2, 0.03 * len(text)))


def read_lines(source: Source, given: str | None, preview: bool) -> Iterator[Lines]:
    """The lines of a source, each as soon as its end has arrived."""
    encoding = find_encoding(source.head(2048), given)
    lenient = encoding == "utf-8" and not given
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if lenient else "strict")
    number = 1
    rest = ""
    after_return = False
    ends = source.whole or not preview
    for data in chain(source.blocks(preview), [b""] if ends else []):
        damaged = False
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            damaged = True
            text = ""
            if isinstance(error, UnicodeDecodeError):
                text = error.object[: error.start].decode(error.encoding, "replace")
        if text:
            # A line is given out at its \r, so the \n that may follow is not another.
            if after_return:
                text = text.removeprefix("\n")
            after_return = text.endswith("\r")
        text = rest + text
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        text, end, rest = text.rpartition("\n")
        if not preview:
            source.unended = None
            if rest.strip(" \t\0\x1a"):
                source.unended = number + text.count("\n") + len(end), rest
        if end:
            texts = _cleaned(text, source).split("\n")
            yield Lines(range(number, number + len(texts)), texts)
            number += len(texts)
        if damaged:
            raise source.error(f"the text is not valid {encoding}. Pass the right --encoding.", number)
        if rest.endswith("\0\0"):
            rest = rest.rstrip("\0") + "\0"
        if len(rest) > MAX_LINE:
            raise source.error("the line is over 4 MB long. Save one row to a line.", number)
    if not (rest and ends):
        return
    text = _cleaned(rest, source)
    # A logger may have been stopped within a number, which then looks like another. Brackets show the end.
    if not (source.followed or source.device) or text.rstrip().endswith(("}", "]")):
        source.unended = None
        yield Lines([number], [text], cut=True)
    elif text.strip():
        note_cut(source, number, text)


def note_cut(source: Source, number: int, text: str) -> None:
    source.note(f"Skipped line {number} ({quoted(text, 40)}): the file ends within it.")


def _cleaned(text: str, source: Source) -> str:
    if not text.isascii() and UNDECODED.search(text):
        source.note(
            "The text is not UTF-8 and was read as Windows-1252. If names look wrong, pass --encoding.",
            topic=CODE_PAGE,
        )
        text = text.translate(WINDOWS_1252)
    return NOISE.sub("", text) if any(mark in text for mark in "\0\x1a\x1b\ufeff") else text


def join_quoted(batches: Iterable[Lines]) -> Iterator[Lines]:
    """The same lines, with those that share a quoted cell joined under the number of the first."""
    held: list[tuple[int, str]] = []
    for batch in batches:
        has_quotes = '"' in "".join(batch.texts)
        if not held and not (has_quotes and any(text.count('"') & 1 for text in batch.texts)):
            yield batch
            continue
        done: list[tuple[int, str]] = []
        for number, text in zip(batch.numbers, batch.texts, strict=True):
            odd = text.count('"') & 1
            if held and odd:
                done.append((held[0][0], " ".join([*(part for _, part in held), text])))
                held = []
            elif held or (odd and OPEN_QUOTE.search(text) and not _is_stray(number, text)):
                held.append((number, text))
                if len(held) > MAX_CELL_LINES:
                    done += held
                    held = []
            else:
                done.append((number, text))
        if done:
            yield Lines([number for number, _ in done], [text for _, text in done], batch.cut)
    if held:
        yield Lines([number for number, _ in held], [text for _, text in held])


def _is_stray(number: int, text: str) -> bool:
    """Whether an open quote is in a comment, or closes a cell that began before the stream did."""
    return text.startswith(("#", "%", "//")) or (number == 1 and text.startswith(('",', '";')))
