"""The first read of a backlog: from stored frames to an estimate, with filing and the synced writes."""

import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance import views
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import estimates
from dibit_aggregator.service import Service
from dibit_aggregator.settings import Settings
from dibit_aggregator.store.declaring import Declaration, declare
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_protocol.header import Header
from dibit_protocol.messages import RUN_ID_BYTES, Message, unpack_frame

Run = tuple[Header, list[bytes]]

_STREAM = "backlog"


def _store(service: Service, runs: Sequence[Run], paired: bool) -> None:
    if paired:
        sensors = {header.sensor: header.channels for header, _ in runs}
        declare(service.db, service.settings, _STREAM, Declaration(sensors=sensors, scheme=runs[0][0].scheme))
    appender = Appender(service.db, service.settings)
    for number, (header, packed) in enumerate(runs):
        frames = [unpack_frame(body) for body in packed]
        message = Message.model_construct(
            v=2, run=number.to_bytes(RUN_ID_BYTES), header=header, frames=frames
        )
        [outcome] = appender.append([Submission(_STREAM, message, sum(map(len, packed)))])
        if isinstance(outcome, Exception):
            raise outcome


def _read(service: Service) -> int:
    """What the route does. Returns the rows in its answer."""
    with service.folded(_STREAM) as (connection, stream):
        estimate = estimates.estimate(connection, stream, Window(), None, None)
    serialize.as_json(views.describe(estimate, (), 10, False))
    return estimate.n


def seconds(runs: Sequence[Run], rows: int, paired: bool = False) -> float:
    """Into a new SQLite file. The service isn't started, so that nothing is folded ahead of the read."""
    with tempfile.TemporaryDirectory() as folder:
        service = Service(Settings(db=str(Path(folder, "dibit.db"))))
        with closing(service.db):
            _store(service, runs, paired)
            began = time.perf_counter()
            found = _read(service)
            taken = time.perf_counter() - began
    if found != rows:
        raise SystemExit(f"The first read found {found:,} of {rows:,} rows.")
    return taken
