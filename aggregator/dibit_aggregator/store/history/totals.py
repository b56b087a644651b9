"""Reading what is kept of a stream for all time, apart from its buckets."""

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.fold.arrays.record import Incident, Record
from dibit_aggregator.fold.moments import Moments, from_blobs
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import runs, totals
from dibit_aggregator.store.ingest import admission

# The latest runs that are asked for their sample rate, where the stream has none.
_RUNS_ASKED = 256


def moments(connection: Connection, stream: Stream) -> tuple[Moments | None, Period | None]:
    """Also the times of the earliest and latest row."""
    query = sql.select(totals.c.earliest, totals.c.latest, totals.c.moments)
    earliest, latest, blob = connection.execute(query.where(totals.c.stream_id == stream.id)).one()
    if blob is None:
        return None, None
    return from_blobs([blob], len(stream.channels)), (earliest, latest)


def packed_spectra(connection: Connection, stream: Stream) -> bytes | None:
    blob: bytes | None = connection.scalar(
        sql.select(totals.c.spectra).where(totals.c.stream_id == stream.id)
    )
    return blob


def incidents(connection: Connection, stream: Stream) -> list[Incident]:
    if not stream.layout:
        return []
    text = connection.scalar(sql.select(totals.c.pairing).where(totals.c.stream_id == stream.id))
    return Record.model_validate_json(text).troubles if text else []


def stated_rate(connection: Connection, stream: Stream) -> float | None:
    """The sample rate of the stream's latest runs, if they agree on one."""
    query = sql.select(runs.c.header).where(runs.c.stream_id == stream.id).order_by(runs.c.id.desc())
    headers = connection.scalars(query.limit(_RUNS_ASKED))
    stated = {admission.stored_header(header).sample_rate for header in headers}
    return stated.pop() if len(stated) == 1 else None
