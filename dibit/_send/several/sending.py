"""Sends several files. All are checked, and all that can be refused is, before the first row goes."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dibit._send import refilling
from dibit._send.destination import Destination
from dibit._send.receipts import Receipt
from dibit._send.sending import ERASED, Delivery, Progress, Sent, deliver, kept_in
from dibit._send.several import agreement
from dibit._send.several.checking import Checker
from dibit._send.several.patterns import Match
from dibit._send.several.planning import Plan, in_sending_order
from dibit._send.several.repeats import Job
from dibit_protocol.errors import InputError
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.options import checked

Show = Callable[[Plan, list[str]], None]
"""Given the plan and the notes, before any row is sent."""


def prepare(
    matches: Sequence[Match],
    options: ReadOptions,
    to: Destination,
    stream: Mapping[str, Any] | None,
    sensor: str,
    progress: Progress,
    resumes: bool,
) -> tuple[Plan, list[str]]:
    files, faults, notes = agreement.check_all(
        matches, Checker(to), checked(options), wanted_by(stream), progress
    )
    if faults:
        raise agreement.refusal(faults, len(matches))
    if not files:
        raise InputError(f"No file has rows. {notes[-1]}")
    plan = Plan(files, stream, sensor, resumes)
    return plan, notes + plan.notes


def wanted_by(stream: Mapping[str, Any] | None) -> Callable[[str], bool] | None:
    return {*stream["channels"], *stream.get("former_names", {})}.__contains__ if stream else None


def send(
    matches: Sequence[Match],
    options: ReadOptions,
    to: Destination,
    sensor: str,
    show: Show,
    progress: Progress,
    refill: bool,
) -> Sent:
    """`sensor` is the name for files that are given none. Rows that another file has count as `earlier`."""
    stream = to.ask()
    plan, notes = prepare(matches, options, to, stream, sensor, progress, resumes=not refill)
    show(plan, notes)
    if refill:
        return _refill(plan)
    rows = sum(job.file.whole.rows for job in plan.jobs)
    with kept_in("these files", sum(job.unsent for job in plan.jobs)):
        if (stream or {}).get("segment"):
            _check_rates(plan)
        sent = send_jobs(plan, in_sending_order(plan.jobs), progress)
    fresh = sum(each.rows - each.earlier for each in sent)
    if fresh < rows and (stream or {}).get("erased_rows"):
        to.tell(ERASED)
    return Sent(rows, rows - fresh, len(plan.jobs[0].channels), sum(each.bytes for each in sent))


def _check_rates(plan: Plan) -> None:
    for job in plan.jobs:
        if job.unsent:
            with job.file.opened() as recording:
                next(recording.parts())
                job.file.to.check_rate(recording)


def send_jobs(plan: Plan, jobs: Sequence[Job], progress: Progress) -> list[Sent]:
    sent = []
    later = Counter[str]()
    for job in jobs:
        later[job.sensor] += job.file.whole.rows if job.unsent else 0
    for done, job in enumerate(jobs):
        file = job.file
        receipts = plan.receipts[file.to.name]
        could_save = not receipts.failure
        receipt = receipt_for(job)

        def advance(_step: str, share: float | None, done: int = done) -> None:
            progress("Sending", (done + (1 if share is None else share)) / len(jobs))

        if job.unsent:
            receipts.save(receipt)
            later[job.sensor] -= file.whole.rows
            delivery = Delivery(job.key, job.run, job.sensor, job.channels, file.counts, job.omitted, job.own)
            with file.opened() as recording:
                sent.append(deliver(file.to, recording, delivery._replace(later=later[job.sensor]), advance))
        known = receipts.by_key.get(receipt.key)
        # An old copy must not replace the receipt of the file that has grown since.
        if job.unsent or not (job.was_finished or (known and known.size > receipt.size)):
            receipts.save(replace(receipt, finished=True), synced=False)
        if could_save and receipts.failure:
            log.warning(
                "%s can't be written (%s), so a file that grows would be counted again. Pass --spool.",
                receipts.folder,
                receipts.failure.strerror,
            )
    return sent


def receipt_for(job: Job) -> Receipt:
    file, content = job.file, job.file.content
    return Receipt(
        key=job.key.hex(),
        file=file.name,
        sensor=job.sensor,
        channels=file.channels,
        size=content.size,
        digest=content.digest,
        anchor=content.anchors[-1],
        extents=file.extents,
        followed=file.followed,
    )


def _refill(plan: Plan) -> Sent:
    sent = []
    to = plan.jobs[0].file.to
    erasures = refilling.erasures_of(to)
    for job in plan.jobs:
        file, whole = job.file, job.file.whole
        if whole.dated and not any(e["since"] <= whole.last and whole.first < e["until"] for e in erasures):
            continue
        delivery = Delivery(job.key, job.key, job.sensor, job.channels, file.counts, job.omitted, job.own)
        with file.opened() as recording:
            sent += refilling.refill_file(file.to, recording, delivery, erasures)
    return refilling.summed(sent, "these files", to)
