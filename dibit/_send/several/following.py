"""Follows a pattern: the newest file as it grows, and all the others to their ends.

Whenever another file appears or changes, all is planned anew, as at a start. So a kill is no special case.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from dibit._send import runs
from dibit._send.contents import Extent, Fingerprint, arranged
from dibit._send.destination import Destination, Label, Sensors
from dibit._send.sending import Progress
from dibit._send.several import agreement
from dibit._send.several.checking import ChangedError, Checker, Version, version
from dibit._send.several.patterns import SENSOR, Match, expand_pattern
from dibit._send.several.planning import Plan, followed_key, in_sending_order
from dibit._send.several.repeats import Job, within
from dibit._send.several.sending import Show, receipt_for, send_jobs, wanted_by
from dibit_protocol.errors import InputError, RecordingError
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.formats.detection import Earlier, read_source
from dibit_sensor.recordings.options import checked
from dibit_sensor.recordings.tail import POLL, Tail, Truncated

# Looking through the folder takes at most this share of the time.
_LOOKING = 0.02


class _Folder:
    """The files that match, as they were when they were last listed."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._next_look = 0.0
        self.versions = self._look()

    def _look(self) -> dict[Match, Version | None]:
        began = time.monotonic()
        found = {match: version(match.path) for match in expand_pattern(self._pattern)}
        self._next_look = began + max(POLL, (time.monotonic() - began) / _LOOKING)
        return found

    def has_changed(self, apart_from: str | None = None) -> bool:
        if time.monotonic() < self._next_look:
            return False
        return any(
            now != self.versions.get(match) for match, now in self._look().items() if match.path != apart_from
        )


class _Newest(Tail):
    """Raises Truncated when it is time to plan anew. `given` is of the bytes that rows were read from."""

    def __init__(self, path: str, folder: _Folder) -> None:
        super().__init__(Path(path))
        self._match = path
        self._folder = folder
        self.given = Fingerprint()

    def is_replaced(self) -> bool:
        if super().is_replaced() or self._folder.has_changed(apart_from=self._match):
            raise Truncated
        return False

    def _raw(self, preview: bool) -> Iterator[bytes]:
        for data in super()._raw(preview):
            if not preview:
                self.given.add(data)
            yield data


class PatternFollower:
    def __init__(
        self, pattern: str, options: ReadOptions, to: Destination, sensor: str, show: Show, progress: Progress
    ) -> None:
        if SENSOR in pattern:
            raise InputError(f"--follow takes one sensor's files. Run it for each, without {SENSOR}.")
        if to.start is not None:
            raise InputError("--start can't be used with --follow, as each new file would begin at it again.")
        self._pattern = pattern
        self._options = checked(options)
        # The files hold every row, so an outage of any length loses none.
        self._to = replace(to, settings=to.settings | {"close_timeout": None})
        self._sensor = sensor
        self._show = show
        self._progress = progress
        self._checker = Checker(self._to, followed=True)
        self._told: set[str] = set()

    def run(self) -> NoReturn:
        while True:
            folder = _Folder(self._pattern)
            try:
                self._follow(folder)
            except Truncated:
                time.sleep(POLL)
                continue
            except RecordingError:
                # A file may have been moved or written over since it was checked.
                if all(version(match.path) == then for match, then in folder.versions.items()):
                    raise
                continue
            while not folder.has_changed():
                time.sleep(POLL)

    def _is_news(self, text: str) -> bool:
        is_news = text not in self._told
        self._told.add(text)
        return is_news

    def _follow(self, folder: _Folder) -> None:
        """Returns if no file can grow."""
        stream = self._to.ask()
        matches = list(folder.versions)
        self._checker.keep_only(matches)
        files, faults, notes = agreement.check_all(
            matches, self._checker, self._options, wanted_by(stream), self._progress
        )
        if any(isinstance(fault, ChangedError) for fault in faults):
            raise Truncated
        if faults and not files:
            raise agreement.refusal(faults, len(matches))
        for fault in filter(self._is_news, map(str, faults)):
            log.warning("%s This file is not sent until it can be read.", fault)
        if not files:
            if self._is_news(waiting := f"Waiting for rows in {self._pattern}."):
                self._to.tell(waiting)
            return
        if not files[0].time_column and self._to.settings.get("sample_rate"):
            raise InputError(
                f"{files[0].name} has no times, and with --follow they can't come from --sample-rate. "
                "Leave it out, and each row gets the time at which it is read."
            )
        plan = Plan(files, stream, self._sensor)
        self._show(plan, list(filter(self._is_news, notes + plan.notes)))
        growing = [job for job in plan.jobs if not job.file.gzipped]
        newest = max(reversed(growing), key=lambda job: job.file.modified, default=None)
        jobs = in_sending_order(plan.jobs)
        if newest is jobs[-1]:
            jobs.pop()
            key = followed_key(newest.file)
            if not newest.is_begun and key.hex() not in plan.receipts[self._to.name].by_key:
                newest.key = key
                newest.run = runs.todays(key)
        send_jobs(plan, jobs, self._progress)
        if newest:
            self._send_newest(plan, newest, folder)

    def _send_newest(self, plan: Plan, job: Job, folder: _Folder) -> None:
        file, to = job.file, self._to
        receipts = plan.receipts[to.name]
        receipt = receipt_for(job)
        receipts.save(receipt)
        others = [
            each
            for key, other in receipts.by_key.items()
            if key != receipt.key
            for each in other.extents.values()
        ]
        others = [each for each in others if each.dated]
        is_covered = within(
            np.array([each.first for each in others]), np.array([each.last for each in others])
        )
        to.tell(f"Following {file.name}.")
        tail = _Newest(file.path, folder)
        extents: dict[Label, Extent] = {}
        with read_source(tail, file.options, Earlier([], [], file.channels)) as recording:
            file.check_same(recording)
            with Sensors(to, recording, job.sensor, job.run, job.channels) as sensors:
                for label, chunk in recording.parts():
                    extent = extents.setdefault(label, Extent())
                    first = extent.rows
                    unplanned = slice(max(file.counts.get(label, 0) - first, 0), None)
                    if chunk.times is not None and is_covered(chunk.times[unplanned]).any():
                        # Another file may have these rows.
                        raise Truncated
                    extent.add(chunk)
                    if len(chunk.rows[unplanned]):
                        given = tail.given
                        receipt = replace(receipt, extents=file.extents | extents)
                        if given.size > receipt.size:
                            receipt = replace(
                                receipt, size=given.size, digest=given.digest, anchor=given.anchors[-1]
                            )
                        receipts.save(receipt, synced=False)
                    rows = arranged(chunk.rows, job.own, job.channels)
                    sensors.add(
                        label, first, chunk._replace(rows=rows), job.omitted[label].kept(first, extent.rows)
                    )
                    for note in filter(self._is_news, recording.notes[len(file.notes) :]):
                        to.tell(f"Note: {file.name}: {note}")
                    self._progress("Following", None)
