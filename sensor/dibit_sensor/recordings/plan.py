"""How a table will be read: which columns are channels, times and labels, and whether it is pivoted."""

from collections.abc import Iterator
from contextlib import suppress

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import listing
from dibit_sensor.recordings import notes
from dibit_sensor.recordings.advice import argument, either
from dibit_sensor.recordings.columns.channels import (
    choose,
    is_numeric_time,
    is_surely_time,
    select,
    selection,
)
from dibit_sensor.recordings.columns.survey import Column, Survey, survey
from dibit_sensor.recordings.long import series
from dibit_sensor.recordings.long.pivot import ChannelMap, Pivot
from dibit_sensor.recordings.options import ReadOptions, interval
from dibit_sensor.recordings.replay import Replay
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.spelling.numbers import Notation, is_called
from dibit_sensor.recordings.table import LONG_VALUE, Block, Table, quoted
from dibit_sensor.recordings.time.seconds import Timing
from dibit_sensor.recordings.values import Batch, Values

# Rows of a stream to wait through for its first number.
MAX_WAIT = 50
POOL = "To pool them in one channel, pass --name-column none."


class Plan:
    """Made from a table's preview.

    `taken` are the columns whose numbers are used. They are the channels, unless `named` has the columns that
    name a long table's series. `sensor` has those that name each row's sensor.
    """

    def __init__(self, source: Source, table: Table, options: ReadOptions) -> None:
        self._source = source
        self._table = table
        self._options = options
        self.notation = Notation(options.decimal, options.thousands, options.missing, options.brackets)
        self.timing = Timing(source, table, options, self.notation)
        self._values = Values(source, table, self.notation, self.timing)
        # A file's blocks are the same in every pass, and those of text are costly.
        self.replay = Replay(lambda: table.blocks(preview=True))
        self.replays = not source.live and table.place == "line"
        source.closing(self.replay.close)

        table.verbatim = bool(options.time_format)
        self._surveys = bool(not table.plain or options.time_column or options.time_format)
        self.survey = self._survey()
        if self._surveys:
            self.timing.find(self.survey.columns)
        self.pooled = (options.name_column or "").lower() == "none"
        self.named = [] if self.pooled else self._select(options.name_column, "--name-column")
        self.sensor = self._select(options.sensor_column, "--sensor-column")
        unknown = self._choose()
        self.channels = [column.name for column in self.taken]
        self.pivot = self._make_pivot(bool(unknown)) if self.named or options.every else None
        if not options.columns:
            notes.note_unread(source, self._left)
        if not options.columns and not self.named:
            has_times = bool(self.timing.columns or self.timing.complaint)
            notes.note_clocks(source, self.survey, self.taken, has_times)
            notes.note_ramps(source, self._left, self.taken, self.timing.columns)
        self._check_markers()

    def roles(self) -> list[tuple[str, str]]:
        """Each column's name, and how it was understood."""
        roles = {column: f"left out: {reason}" for column, reason in self._left.items()}
        roles |= {column: self._left[column] for column in self.named + self.sensor}
        roles |= dict.fromkeys(self.timing.columns, "the time")
        roles |= dict.fromkeys(self.taken, "values of the series" if self.named else "a channel")
        return [(column.name, roles[column]) for column in self.survey.columns]

    def batches(self, preview: bool) -> Iterator[Batch]:
        return self._values.batches(self._blocks(preview), self.taken, preview)

    def _blocks(self, preview: bool) -> Iterator[Block]:
        for lines, columns in self.replay if self.replays else self._table.blocks(preview):
            # Records may bring a new key at any line.
            absent = [[""] * len(lines)] * (len(self._table.names) - len(columns))
            yield Block(lines, [*columns, *absent])

    def _survey(self) -> Survey:
        source = self._source
        table = self._table
        notation = self.notation
        if not self._surveys:
            columns = [Column(index, name) for index, name in enumerate(names.channel_names(table.names))]
            found = Survey(columns, 0, False, None)
        else:
            table.points = notation.decimal != ","
            found = survey(source, table, self._blocks(preview=True), notation)
            while not (source.full or found.fault) and self._is_too_little(found):
                source.gather()
                found = survey(source, table, self._blocks(preview=True), notation)
            if not found.rows:
                raise source.no_rows()
        notation.settle()
        if notation.decimal == "," and notation.took_points:
            # "1.234" may have been parsed before it was known that points group thousands.
            self.replay.close()
        table.points = notation.decimal != ","
        return found

    def _is_too_little(self, found: Survey) -> bool:
        if not found.rows or not any(column.numeric or column.empty for column in found.columns):
            return found.rows < MAX_WAIT
        return series.is_unfinished(self._blocks(preview=True), found.columns, self._table.long)

    def _select(self, given: str | None, flag: str) -> list[Column]:
        return [] if given is None else select(self._source, self._table, self.survey.columns, given, flag)

    def _clocks(self) -> list[Column]:
        """The columns of the time, and those that repeat it. Any other that rises may be a measurement."""
        timed = self.timing.columns
        rising = [
            c for c in self.survey.columns if c not in timed and is_numeric_time(c) and not is_surely_time(c)
        ]
        if not (timed and rising):
            return timed
        block = next(self._blocks(preview=True))
        return timed + [column for column in rising if self.timing.keeps_pace(block, column)]

    def _choose(self) -> RecordingError | None:
        """Settle the columns. If --columns doesn't fit them but may name series, returns that error."""
        source, table = self._source, self._table
        found = self.survey
        wanted = self._options.columns
        unknown = None
        clocks = self._clocks()
        try:
            taken, left = choose(source, table, found, wanted, clocks)
        except RecordingError as error:
            if not wanted or table.plain:
                raise
            unknown = error
            taken, left = choose(source, table, found, (), clocks)
        if table.long:
            taken = [column for column in found.columns if column.name == LONG_VALUE]
            labels = [column for column in found.columns if column not in taken + self.timing.columns]
        else:
            labels = [] if table.plain else series.label_columns(found, taken, left)
        self.taken = [column for column in taken if column not in self.named + self.sensor]
        if not self.taken:
            raise source.error("no column of numbers is left to use as a channel. Check --columns.")
        self._find_series(
            list(dict.fromkeys(labels + self.named + self.sensor)), bool(wanted and not unknown)
        )
        if unknown and not self.named:
            raise unknown

        reasons = dict(left)
        reasons |= {column: "beside a long table's values" for column in taken if column not in self.taken}
        reasons |= dict.fromkeys(self.named, "names the channels")
        reasons |= dict.fromkeys(self.sensor, "names the sensors")
        self._left = {column: reasons[column] for column in found.columns if column in reasons}
        self.left = [(column.name, reason) for column, reason in self._left.items()]
        # Columns that a stream's first rows ruled out, and later rows might not.
        doubted = [column for column, why in reasons.items() if why.startswith(("empty", "text", "mostly"))]
        self.doubted = [] if found.whole or wanted else doubted
        return unknown

    def _find_series(self, labels: list[Column], chosen: bool) -> None:
        """Set `named` and `taken` for a long table, or note the devices in another."""
        source = self._source
        asked = self.named or self._table.long
        others = [column for column in labels if column not in self.sensor]
        # A live table may have shown only one of its names so far.
        varied = any(len(column.labels) > 1 or not self.survey.whole for column in others)
        if self.pooled or not (asked or varied):
            return
        sample = series.Sample(self.batches(preview=True), labels, self.taken)
        values = [column for column in self.taken if column not in labels] or self.taken
        # A position or a quality code that is the same in every row measures nothing.
        moving = [column for column in values if column.low < column.high]
        if len(moving) == 1 and self.survey.whole and not chosen:
            values = moving
        plain = [column for column in values if names.names_values(column.written)]
        main = values if len(values) == 1 or chosen else plain
        if asked:
            self.named = self.named or others
        elif len(main) == 1 and (self.timing.columns or self.timing.complaint or plain):
            self.named = series.find_names(sample, main[0], self.sensor, self.survey.whole)
        if self.named and len(main) == 1:
            values = self._values_of_series(sample, main[0], values, bool(asked or self._options.columns))
        if not self.named:
            self._note_devices(sample, len(values) == 1)
            return
        self.taken = [column for column in values if column not in self.named]
        said = f"this is a long table, whose series are named by {listing([c.name for c in self.named])}"
        if not self.timing.columns:
            way = self.timing.complaint or "Give a column of times or row numbers with --time-column."
            raise source.error(f"{said}, but it has no times to pair their values by. {way} {POOL}")
        if not self._options.every and (apart := sample.apart(self.named, self.sensor)):
            raise either(
                source.error(f"{said}, and the times of {' and '.join(map(quoted, apart))} don't coincide."),
                {
                    f"--every {sample.interval(self.named)}": "to average the series on one grid",
                    "--name-column none": "to pool them in one channel",
                },
            )

    def _values_of_series(
        self, sample: series.Sample, value: Column, columns: list[Column], asked: bool
    ) -> list[Column]:
        """Which of the columns of numbers each series has. If they show a wide table, `named` is emptied."""
        beside = [column for column in columns if column is not value and column not in self.named]
        varying = [column for column in beside if sample.varies(column, self.named + self.sensor)]
        if varying and not series.may_be_details(value, varying, self.named):
            self.named = self.named if asked else []
            return columns
        flags = f"--name-column {selection(self.named)}"
        if varying and not asked:
            error = self._source.error(
                f"this could be a long table of {quoted(value.name)}, or a wide one that also measures "
                f"{listing([column.name for column in varying])}."
            )
            long = f"{flags} --columns {selection([value])}"
            raise either(error, {long: "for the long one", "--name-column none": "for the wide one"})
        # A live source's first rows don't show that a column stays as it is.
        if doubted := varying if self.survey.whole else beside:
            self._source.note(
                f"Only {quoted(value.name)} was taken for each series. To take "
                f"{listing([column.name for column in doubted])} too, pass {flags} --columns "
                f"{selection([value, *doubted])}."
            )
        return [value]

    def _note_devices(self, sample: series.Sample, one_value: bool) -> None:
        devices = None if self.sensor else series.find_devices(sample)
        if devices and one_value and self._options.every and sample.alternates(devices):
            error = self._source.error(f"the labels in {quoted(devices.name)} take turns, as series would.")
            apart = f"--name-column {selection([devices])}"
            raise either(error, {apart: "to average each on its own", "--name-column none": "to pool them"})
        if devices:
            self._source.note(notes.devices_note(devices), topic="devices")

    def _make_pivot(self, selects: bool) -> Pivot:
        if not self.timing.columns:
            way = self.timing.complaint or "Give them with --time-column."
            raise self._source.error(f"--every needs times, and none were found. {way}")
        found = ChannelMap(self._source, self.named, self.taken, self._keys())
        if not found.channels:
            raise self._source.error(
                "none of its first lines is a good row. Check --missing and --date-order."
            )
        if selects:
            wanted = self._wanted_series(found.channels)
            self.left += [(name, "not in --columns") for name in found.channels if name not in wanted]
            found.keep(wanted)
        self.channels = found.channels
        scoped = self.channels if self.named and self.notation.scoped else []
        markers = [self._values.markers(None, name) for name in scoped]
        return Pivot(self._source, found, interval(self._options.every), markers)

    def _keys(self) -> Iterator[list[tuple[str, ...]]]:
        if not self.named:
            yield [()]
            return
        # Reading meets the same fault.
        with suppress(RecordingError):
            for batch in self.batches(preview=True):
                yield batch.keys(self.named)

    def _wanted_series(self, seen: list[str]) -> list[str]:
        given = self._options.columns
        items = [item.strip() for value in given for item in ([value] if value in seen else value.split(","))]
        # A live source may have series that are slower to come, but not only such.
        if not self.survey.whole and not set(seen).isdisjoint(items):
            return list(dict.fromkeys(filter(None, items)))
        columns = [Column(index, name, name) for index, name in enumerate(seen)]
        chosen = (select(self._source, self._table, columns, value, "--columns") for value in given)
        return list(dict.fromkeys(column.name for some in chosen for column in some))

    def _check_markers(self) -> None:
        known: list[tuple[int | None, str]] = [(column.index, column.name) for column in self.survey.columns]
        known += [(None, name) for name in self.channels]
        for marker, (column, _, _) in self.notation.scoped.items():
            if marker.lower() in self.notation.literal or any(is_called(column, *each) for each in known):
                continue
            channels = listing(self.channels, 20)
            text = f"--missing {argument(marker)} names {quoted(column)}, but the channels are {channels}."
            if not self._source.live:
                raise self._source.error(text)
            self._source.note(text)
