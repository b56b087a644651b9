"""Tells the last rows of a table from what was written below it: totals, remarks and scratch cells."""

import re
from bisect import bisect_left

from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.table import quoted
from dibit_sensor.recordings.text.headers import against
from dibit_sensor.recordings.text.lines import Lines
from dibit_sensor.recordings.text.splitting import Layout, classify

TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|summe:?|gesamt:?|totale:?", re.I)
STATISTIC = re.compile(r"(?:mean|average|avg|median|min|minimum|max|maximum|std|stdev|count)\.?:?", re.I)
RULE = re.compile(r"[\s,;|+]*(?:[-=_]{5,}[-=_\s,;|+]*|(?:[=_]{2,}[\s,;|+]*)+)")
# More lines than this are not a footer.
MAX_FOOTER = 100
# So few whole rows after a file's only empty line may be results worked out from the others.
FEW = 5


class Footer:
    """Holds back the lines that may be a footer, until a row below them shows that they are not."""

    def __init__(self, layout: Layout, source: Source) -> None:
        self._layout = layout
        self._source = source
        self._held = Lines([], [])
        self._values = [index for index, kind in enumerate(layout.kinds) if kind in "nd"]
        timed = (i for i in self._values if layout.kinds[i] == "d" or names.names_time(layout.names[i]))
        self._time = next(timed, 0 if layout.rising and not source.live else None)
        # Whether the first rows all have a time. Some loggers write one only now and then.
        self._always_timed = True
        self._rows = self._gaps = self._last_row = 0
        # The numbers of the latest empty lines.
        self._blanks: list[int] = []
        # Those of the latest rules that were skipped.
        self._rules: list[int] = []

    def blank(self, number: int) -> None:
        follows_blank = number - 1 in self._blanks[-1:]
        if not follows_blank and number > self._layout.start:
            self._gaps += 1
        self._blanks = [*self._blanks[-MAX_FOOTER:], number]

    def rule(self, number: int) -> None:
        self.blank(number)
        self._rules = [*self._rules[-MAX_FOOTER:], number]

    def rows(self, batch: Lines) -> Lines:
        """The lines, of these and those held before, that are sure to be no footer."""
        if self._held.texts:
            batch = Lines([*self._held.numbers, *batch.numbers], self._held.texts + batch.texts, batch.cut)
        numbers, texts = batch.numbers, batch.texts
        cut = len(texts)
        # Where empty lines are common, they part nothing from the table.
        parted = 3 * self._gaps <= self._rows + len(texts)
        if self._rows < MAX_FOOTER and self._time is not None:
            self._watch_times(texts[:MAX_FOOTER], self._time)
        for index in reversed(range(max(0, len(texts) - MAX_FOOTER), len(texts))):
            cells = self._layout.dialect.split(texts[index])
            below = self._is_remark(texts[index], cells) or (self._rows + index > 0 and self._is_loose(cells))
            if not below and not self._is_sparse(texts[index]):
                break
            set_apart = parted and self._rows + index > 0 and numbers[index] - 1 in self._blanks
            if (below and cut == index + 1) or set_apart:
                cut = index
        cut = min(cut, self._ruled_off(batch))
        self._held = Lines(numbers[cut:], texts[cut:])
        self._rows += cut
        self._last_row = numbers[cut - 1] if cut else self._last_row
        return Lines(numbers[:cut], texts[:cut], batch.cut and cut == len(texts))

    def end(self) -> None:
        numbers, texts, _ = self._held
        if texts:
            more = f" and {len(texts) - 1} more" if len(texts) > 1 else ""
            self._source.note(f"Skipped line {numbers[0]} ({quoted(texts[0], 40)}){more} below the rows.")
        elif self._gaps == 1 and 0 < self._last_row - self._blanks[-1] <= min(FEW, self._rows / 4):
            kind = "rule on line" if self._rules else "empty line"
            self._source.note(
                f"What follows the {kind} {self._blanks[-1]} was taken for rows. If it is sums or other "
                "results, delete it."
            )

    def _ruled_off(self, batch: Lines) -> int:
        """The place of the first line at or below a rule that no whole row follows, or else the end."""
        numbers, texts, _ = batch
        end = len(texts)
        if self._is_endless:
            return end
        rules = list(self._rules)
        while end > max(0, len(texts) - MAX_FOOTER) and not self._is_whole(texts[end - 1]):
            end -= 1
            if RULE.fullmatch(texts[end]):
                rules.append(numbers[end])
        last_row = numbers[end - 1] if end else self._last_row
        below = [number for number in rules if number > last_row > 0]
        return bisect_left(numbers, min(below)) if below else len(texts)

    @property
    def _is_endless(self) -> bool:
        """A live source has no end to wait for, and a bad line is to be reported at once."""
        return self._source.live and (self._source.followed or not self._source.whole)

    def _is_whole(self, text: str) -> bool:
        layout = self._layout
        row = classify(layout.dialect, 0, text)
        fits = layout.least <= row.width <= len(layout.names) and not against(row, layout.kinds)[1]
        return fits and not self._is_sparse(text)

    def _watch_times(self, texts: list[str], time: int) -> None:
        timed = [any(self._layout.dialect.split(text)[time : time + 1]) for text in texts]
        self._always_timed &= timed == sorted(timed, reverse=True)

    def _is_remark(self, text: str, cells: list[str]) -> bool:
        layout = self._layout
        index, label = next(((index, cell) for index, cell in enumerate(cells) if cell), (0, ""))
        labels = layout.kinds[index : index + 1] == "t"
        # In a long table, "total" may be the name of a series, but such a row has a time.
        named = labels and self._time is not None and any(cells[self._time : self._time + 1])
        if (TOTAL.fullmatch(label) and not named) or (STATISTIC.fullmatch(label) and not labels):
            return True
        if self._is_endless:
            return False
        alone = len(layout.names) > 1 and not any(cells[1:])
        odd = alone or not layout.least <= len(cells) <= len(layout.names)
        return odd and classify(layout.dialect, 0, text).kinds.startswith("t")

    def _is_loose(self, cells: list[str]) -> bool:
        """Whether a line has a time and nothing else, or lacks the time that rows have."""
        if (
            self._time is None
            or len(self._values) < 2
            or len(cells) < max(self._layout.least, self._time + 1)
        ):
            return False
        if not cells[self._time]:
            return self._always_timed
        return not any(cell for index, cell in enumerate(cells) if index != self._time)

    def _is_sparse(self, text: str) -> bool:
        """Whether a line lacks a time, or half of the values that rows have."""
        kinds = classify(self._layout.dialect, 0, text).kinds
        if self._source.live and len(kinds) < self._layout.least:
            return False
        filled = [index for index in self._values if kinds[index : index + 1] in ("n", "d")]
        untimed = self._time is not None and self._time not in filled and self._always_timed
        return untimed or 2 * len(filled) <= len(self._values)
