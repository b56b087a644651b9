"""Settles, before any row is sent, the order of several files, their channels, and what each has to add."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from dibit._send import runs
from dibit._send.contents import Fingerprint, digests_at
from dibit._send.destination import Destination, Label, check_sensors, identity
from dibit._send.receipts import Receipt, Receipts
from dibit._send.sending import Omitted, default_name
from dibit._send.several import agreement, repeats
from dibit._send.several.checking import File
from dibit._send.several.patterns import natural
from dibit._send.several.repeats import Gone, Job
from dibit_protocol.errors import InputError, RecordingError
from dibit_protocol.values import listing
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Chunk
from dibit_sensor.recordings.source import Source


class Plan:
    """`jobs` are in order of time. `stream` is the aggregator's description, if it has the stream.

    `sensor` is the name for files that are given none. Without `resumes`, earlier commands are not heeded.
    """

    def __init__(
        self, files: list[File], stream: Mapping[str, Any] | None, sensor: str, resumes: bool = True
    ) -> None:
        self.jobs: list[Job] = []
        self.receipts: dict[str | None, Receipts] = {}
        self._stream = stream or {}
        self._notes: list[tuple[str, str]] = []
        self._copies: dict[File, list[File]] = defaultdict(list)
        by_sensor: dict[str | None, list[File]] = defaultdict(list)
        for file in sorted(files, key=_order):
            by_sensor[file.to.name].append(file)
        check_sensors(len({(file.to.name, label) for file in files for label in file.extents}))
        groups = [
            [
                Job(file, file.keys[0], name or sensor, self._present(file.channels))
                for file in self._distinct(own)
            ]
            for name, own in by_sensor.items()
        ]
        self.jobs = sorted((job for group in groups for job in group), key=lambda job: _order(job.file))
        for group in groups if self._stream.get("kind") == "array" else [self.jobs]:
            self._settle_channels(group)
        for group in groups:
            self._check_numbering(group)
            first = group[0].file
            receipts = self.receipts[first.to.name] = Receipts(first.to, first.options)
            gone = self._resume(group, receipts) if resumes else []
            self._notes += repeats.omit_shared(in_sending_order(group))
            for job in group:
                if gone and job.unsent:
                    self._notes += repeats.omit_gone(job, list(self._gone_within(job, gone)))

    @property
    def notes(self) -> list[str]:
        return agreement.merged(self._notes)

    def _present(self, channels: Iterable[str]) -> list[str]:
        former = self._stream.get("former_names", {})
        return [former.get(name, name) for name in channels]

    def _distinct(self, files: list[File]) -> list[File]:
        """Without those whose bytes another file has, or begins with."""
        by_anchor: dict[str, list[File]] = defaultdict(list)
        for file in files:
            by_anchor[file.content.anchors[-1]].append(file)
        copies: set[File] = set()
        for file in sorted(files, key=lambda file: -file.content.size):
            if file in copies:
                continue
            alike = [other for anchor in file.content.anchors for other in by_anchor.get(anchor, ())]
            alike = [other for other in alike if other is not file and other not in copies]
            starts = _starts(file, [other.content.size for other in alike], keep_order=not file.pivoted)
            for other in alike:
                if starts.get(other.content.size) == other.content.digest:
                    copies.add(other)
                    self._copies[file].append(other)
                    self._notes.append((other.name, "Skipped, as a copy of another file or of its start."))
        return [file for file in files if file not in copies]

    def _settle_channels(self, jobs: list[Job]) -> None:
        union = list(dict.fromkeys(name for job in jobs for name in job.own))
        is_pooled = self._stream and self._stream.get("kind") != "array"
        channels = self._stream["channels"] if is_pooled else union
        model = jobs[0]
        for job in jobs:
            name = job.file.name
            lacking = sorted(set(channels) - set(job.own))
            extra = [each for each in job.own if each not in channels]
            if extra and lacking:
                raise InputError(
                    f'{name} has {listing(extra)} where "{job.file.to.stream}" has {listing(lacking)}. '
                    "Nothing was sent. If a column was renamed, see dibit streams rename-channel. "
                    "Otherwise send it to another stream."
                )
            if not is_pooled and set(job.own).isdisjoint(model.own):
                raise InputError(
                    f"{name} has {listing(job.own)}, and {model.file.name} has {listing(model.own)}. Nothing "
                    "was sent. Send files with no channel in common to a stream each. For the covariance "
                    "between them, see dibit streams create-array, and put {sensor} where their names differ."
                )
            if extra:
                note = f"{listing(extra)} left out, as a stream can't gain channels. A new stream takes all."
                self._notes.append((name, note))
            if lacking:
                self._notes.append((name, f"No values for {listing(lacking)}, which count as missing."))
            # A run keeps the order of channels that it began with, which for one file alone is the file's.
            job.channels = [each for each in job.own if each in channels] + lacking

    def _check_numbering(self, jobs: list[Job]) -> None:
        if len(jobs) == 1:
            return
        file = jobs[0].file
        if file.to.start is not None:
            raise InputError("--start gives the time of one file. Send each with its own.")
        is_timed = file.whole.dated and file.to.settings.get("sample_rate")
        if self._stream.get("kind") == "array" and not is_timed:
            raise InputError(
                f"In an array, {file.name} and {jobs[1].file.name} would have the same row numbers. If they "
                "have dates, pass --sample-rate. If they are different sensors', put {sensor} where their "
                "names differ. Otherwise send each with its own --first-row or --start."
            )

    def _resume(self, jobs: list[Job], receipts: Receipts) -> list[Receipt]:
        """Find each file's run and how far it has come. Returns the receipts that no file answers to."""
        to = jobs[0].file.to
        to.empty_spools({label for job in jobs for label in job.file.extents})
        has_stream = bool(self._stream or to.ask())
        by_anchor: dict[str, list[Receipt]] = defaultdict(list)
        for receipt in receipts.by_key.values():
            by_anchor[receipt.anchor].append(receipt)
        taken: set[bytes] = set()
        for job in jobs:
            file = job.file
            versions = _versions(file, by_anchor)
            job.was_finished = any(each.finished and each.size == file.content.size for each in versions)
            keys = [bytes.fromhex(each.key) for each in versions] + self._keys(file, receipts)
            job.run = runs.todays(job.key)
            for key in dict.fromkeys(keys if has_stream else ()):
                if key not in taken and self._carry_on(job, key, receipts.by_key.get(key.hex())):
                    break
            taken.add(job.key)
        if has_stream and any(job.unsent for job in jobs):
            _warn_of_other_rows(to, jobs, receipts)
        return [each for each in receipts.by_key.values() if bytes.fromhex(each.key) not in taken]

    def _keys(self, file: File, receipts: Receipts) -> list[bytes]:
        """Those that it may have been sent under with no receipt to show for it."""
        keys = [key for each in [file, *self._copies[file]] for key in each.keys]
        followed = followed_key(file)
        return keys if followed.hex() in receipts.by_key else [*keys, followed]

    def _carry_on(self, job: Job, key: bytes, receipt: Receipt | None) -> bool:
        file, to = job.file, job.file.to
        run = runs.todays(key)
        states = runs.states(to, run, file.extents)
        first_row = to.settings.get("first_row", 0)
        ends = {label: state.next_row - first_row for label, state in states.items()}
        if not to.settings.get("sample_rate") and ends == file.counts:
            job.counted |= ends
        elif states or runs.states(to, key, file.extents):

            def parts() -> Iterator[tuple[Label, Chunk]]:
                with file.opened() as recording:
                    yield from recording.parts()

            rows = runs.Rows(
                file.name, file.counts, parts, bool(file.time_column), file.pivoted, file.followed
            )
            run, carried = runs.start(to, key, rows)
            job.omitted |= {label: Omitted(count) for label, count in carried.items()}
            job.counted |= carried
            if not to.settings.get("sample_rate"):
                job.counted |= ends
            elif receipt and receipt.finished:
                job.counted |= {label: extent.rows for label, extent in receipt.extents.items()}
            if run == key:
                states = runs.states(to, key, file.extents)
        else:
            return False
        job.key = key
        job.run = run
        job.is_begun = True
        if None in states:
            job.sensor = states[None].sensor
        return True

    def _gone_within(self, job: Job, gone: list[Receipt]) -> Iterator[Gone]:
        to = job.file.to
        for receipt in gone:
            extents = job.file.extents
            labels = [
                each
                for each, extent in receipt.extents.items()
                if each in extents and extent.meets(extents[each])
            ]
            key = bytes.fromhex(receipt.key)
            states = runs.states(to, key, labels) | runs.states(to, runs.todays(key), labels)
            for label, state in states.items():
                end = (
                    state.rows
                    if to.settings.get("sample_rate")
                    else state.next_row - to.settings.get("first_row", 0)
                )
                is_complete = receipt.finished or end >= receipt.extents[label].rows
                yield Gone(receipt, label, self._present(receipt.channels), is_complete)


def in_sending_order(jobs: Iterable[Job]) -> list[Job]:
    """Runs that are begun are finished first.

    A file omits only rows of those before it, so all rows below the number that its run has come to are in
    the stream.
    """
    return sorted(jobs, key=lambda job: not job.is_begun)


def _order(file: File) -> tuple[bool, float, float, list[tuple[str, int]]]:
    """By their rows' dates, and those with none by when they were last written."""
    whole = file.whole
    period = (whole.first, whole.last) if whole.dated else (file.modified, file.modified)
    return not whole.dated, *period, natural(file.path)


def followed_key(file: File) -> bytes:
    """The key of a file that is first sent while it grows, and so can't be known by all its content."""
    opening = next(iter(file.extents.values())).head[:1]
    return identity(
        Fingerprint().hash, "pattern", default_name(file.path), opening, *file.to.choices([], file.options)
    )


def _starts(file: File, sizes: list[int], keep_order: bool) -> dict[int, str]:
    """The digests of its first bytes, where these give its first rows: a long table's rows are sorted."""
    starts = {file.content.size: file.content.digest}
    shorter = [size for size in sizes if size < file.content.size]
    if shorter and keep_order:
        with suppress(RecordingError), closing(Source(file.path)) as source:
            starts |= digests_at(source.blocks(preview=True), shorter)
    return starts


def _versions(file: File, by_anchor: Mapping[str, list[Receipt]]) -> list[Receipt]:
    """The receipts for this content, or for what it has grown from, latest first."""
    alike = [each for anchor in file.content.anchors for each in by_anchor.get(anchor, ())]
    if file.pivoted:
        alike = [each for each in alike if each.followed or each.size == file.content.size]
    starts = _starts(file, [each.size for each in alike], keep_order=True)
    found = [each for each in alike if starts.get(each.size) == each.digest]
    return sorted(found, key=lambda each: -each.size)


def _warn_of_other_rows(to: Destination, jobs: list[Job], receipts: Receipts) -> None:
    suspects = [] if receipts.by_key else [jobs[0].sensor]
    if to.name is None:
        # A file that was sent or followed alone gave its own name to the sensor.
        known = {each.sensor for each in receipts.by_key.values()}
        names = (default_name(job.file.path) for job in jobs if job.unsent and not job.is_begun)
        suspects += [name for name in names if name not in known]
    rows = to.rows_by_sensor() if suspects else {}
    for job in jobs:
        rows[job.sensor] = rows.get(job.sensor, 0) - job.counted[None]
    if others := [sensor for sensor in dict.fromkeys(suspects) if rows.get(sensor, 0) > 0]:
        log.warning(
            '"%s" has rows from %s that are not known to be from these files. Any that the files have too '
            "are counted again. Keep %s from one run to the next.",
            to.stream,
            listing(others),
            receipts.folder.parent,
        )
