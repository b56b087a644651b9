"""Which streams exist."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import sqlalchemy as sql
from pydantic import BaseModel, TypeAdapter
from sqlalchemy import Connection

from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.fold.spectra import Shape
from dibit_aggregator.settings import Settings
from dibit_aggregator.store.db.database import LARGEST_BLOB, Database, Lock, batches
from dibit_aggregator.store.db.schema import deleted_runs, metadata, runs, streams, totals, watches
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Header, Scheme
from dibit_protocol.parts import whole_names

SHORTEST_SEGMENT, LONGEST_SEGMENT = 8, 2**18

_NAMES = TypeAdapter(list[str])
# Holds 64 channels in segments of 1,024 rows. A history keeps 16 spectra at the least, whatever their size.
_LARGEST_SPECTRA = 40_000_000
# As many as a stream may have sensors by default. A run matters only until its sensor next sends.
_MOST_DELETED_RUNS = 100_000


class Options(BaseModel):
    """What a declaration may say of a stream of either sort."""

    sample_rate: float | None = None
    """Of a pooled stream. An array's is in its layout."""
    resolution: int | None = None
    keep: int | None = None
    """Seconds for which the resolution is kept. 0 is for good, as is None, which nobody has chosen."""
    segment: int | None = None
    """Rows in a segment, if it keeps spectra."""
    complex: bool = False
    """Its channels, here and in all that is stored, are the parts of complex ones."""
    metrics: int | None = None
    """Seconds: the window whose means, variances and correlations /metrics shows."""
    declared: dict[str, float] = {}
    """When each sensor was added that an array didn't begin with."""
    editions: list[int] = []
    """How many channels it had before each time that it was extended."""
    former_names: dict[str, str] = {}
    """Every name that a channel has given up, with its present one. No other channel may take it."""


class Stream(NamedTuple):
    id: int
    name: str
    scheme: Scheme
    created: float
    channels: list[str]
    layout: Layout | None
    options: Options

    @property
    def sample_rate(self) -> float | None:
        return (self.layout or self.options).sample_rate

    @property
    def spectral(self) -> Shape | None:
        """The shape of its spectra, if it keeps any."""
        if not self.options.segment:
            return None
        channels = len(self.channels) // 2 if self.options.complex else len(self.channels)
        return Shape(self.options.segment, channels, self.options.complex)

    def editions(self) -> list[set[str]]:
        """The channels that it has had, the present ones last."""
        return [set(self.channels[:count]) for count in (*self.options.editions, len(self.channels))]

    def present_names(self, names: Iterable[str]) -> list[str]:
        """These channels as it calls them now. A name that it doesn't know stays as it is."""
        return [self.options.former_names.get(name, name) for name in names]

    def present_choice(self, names: Iterable[str]) -> list[str]:
        """As `present_names`, for what a user names, which may also be a complex channel as a whole."""
        former = self.options.former_names
        if self.options.complex:
            # Its parts were renamed together, so they stand side by side here too.
            wholes = zip(whole_names(list(former)), whole_names(list(former.values())), strict=True)
            former = former | dict(wholes)
        return [former.get(name, name) for name in names]

    def with_present_names(self, header: Header) -> Header:
        """A run's header keeps the names that its sensor sends."""
        if not self.options.former_names:
            return header
        return header.model_copy(update={"channels": self.present_names(header.channels)})


def from_row(row: Sequence[Any]) -> Stream:
    """From a row that begins with the columns of `streams`."""
    return _parsed(*row[: len(streams.c)])


# Every append and every read looks its stream up.
@lru_cache(maxsize=8192)
def _parsed(
    key: int,
    name: str,
    scheme: Scheme,
    created: float,
    channels: str,
    layout: str | None,
    options: str | None,
) -> Stream:
    return Stream(
        key,
        name,
        scheme,
        created,
        _NAMES.validate_json(channels),
        Layout.model_validate_json(layout) if layout else None,
        Options.model_validate_json(options or "{}"),
    )


_ALL = sql.select(streams).order_by(streams.c.name)
_NAMED = _ALL.where(streams.c.name.in_(sql.bindparam("names", expanding=True)))
_ONE = sql.select(streams).where(streams.c.name == sql.bindparam("name"))


def find(connection: Connection, names: list[str] | None = None) -> dict[str, Stream]:
    """The streams of these names that exist, or all."""
    if names is None:
        rows = connection.execute(_ALL).all()
    elif len(names) == 1:
        rows = connection.execute(_ONE, {"name": names[0]}).all()
    else:
        rows = [row for some in batches(names) for row in connection.execute(_NAMED, {"names": some})]
    return {row.name: from_row(row) for row in rows}


def require(connection: Connection, name: str) -> Stream:
    if stream := find(connection, [name]).get(name):
        return stream
    raise RefusedError(
        f'There is no stream "{name[:200]}". `dibit streams list` shows those that exist.', 404
    )


def save(db: Database, connection: Connection, settings: Settings, stream: Stream) -> Stream:
    """Change a stream or, if its id is 0, add it. The caller holds its STREAM lock."""
    settings.check_names(stream.channels, stream.name, *(stream.layout.sensors if stream.layout else ()))
    if size_in_bytes(len(stream.channels), gaps=True) > LARGEST_BLOB:
        raise RefusedError(
            f"The moments of {len(stream.channels)} channels can outgrow the 1 GB that a database holds in "
            "one value. Split them over several streams.",
            409,
        )
    if stream.spectral:
        _check_spectra(stream.spectral)
    values = {
        "channels": _NAMES.dump_json(stream.channels).decode(),
        "layout": stream.layout and stream.layout.model_dump_json(),
        "options": stream.options.model_dump_json(exclude_defaults=True),
    }
    if stream.id:
        differs = sql.or_(*(streams.c[name].is_distinct_from(value) for name, value in values.items()))
        if connection.execute(
            streams.update().where(streams.c.id == stream.id, differs).values(values)
        ).rowcount:
            # A fold that is under way goes by the stream as it was, and so must begin again.
            mine = totals.c.stream_id == stream.id
            connection.execute(totals.update().where(mine).values(revision=totals.c.revision + 1))
            wake_watches(connection, stream.id)
        return stream
    db.lock(connection, Lock.CATALOG)
    existing = connection.execute(sql.select(sql.func.count()).select_from(streams)).scalar_one()
    if existing >= settings.max_streams:
        raise RefusedError(
            f"The limit of {settings.max_streams} streams is reached. Delete one, or raise --max-streams.",
            409,
        )
    key = insert(
        connection,
        streams,
        values | {"name": stream.name, "scheme": stream.scheme, "created": stream.created},
    )
    connection.execute(totals.insert().values(stream_id=key, revision=0))
    return stream._replace(id=key)


def wake_watches(connection: Connection, stream: int) -> None:
    """For a change that no sensor shows. Each watch takes a step, and one that is under way begins again."""
    own = watches.c.stream_id == stream
    connection.execute(watches.update().where(own).values(revision=watches.c.revision + 1))


def _check_spectra(shape: Shape) -> None:
    if shape.size <= _LARGEST_SPECTRA:
        return
    powers = (2**power for power in range(LONGEST_SEGMENT.bit_length()))
    segment = max(
        (each for each in powers if shape._replace(segment=each).size <= _LARGEST_SPECTRA), default=0
    )
    channels = math.isqrt(_LARGEST_SPECTRA // shape._replace(channels=1).size)
    shorter = f"Use segment={segment} or less, or keep" if segment >= SHORTEST_SEGMENT else "Keep"
    raise RefusedError(
        f"A spectrum of {shape.channels} channels with segment={shape.segment} takes "
        f"{shape.size / 1e6:,.0f} MB, and the limit is {_LARGEST_SPECTRA / 1e6:.0f} MB. {shorter} at most "
        f"{channels} channels in a stream.",
        409,
    )


def insert(connection: Connection, table: sql.Table, values: Mapping[str, Any]) -> int:
    """The new row's id. RETURNING would need SQLite 3.35."""
    inserted: Any = connection.execute(table.insert(), dict(values)).inserted_primary_key
    return int(inserted[0])


def delete(db: Database, name: str) -> None:
    with db.write() as connection:
        stream = require(connection, name)
        db.lock(connection, Lock.FOLD, [stream.id])
        db.lock(connection, Lock.STREAM, [name])
        _remember_runs(connection, stream)
        for table in metadata.sorted_tables:
            if "stream_id" in table.c:
                connection.execute(table.delete().where(table.c.stream_id == stream.id))
        connection.execute(streams.delete().where(streams.c.id == stream.id))


def _remember_runs(connection: Connection, stream: Stream) -> None:
    own = sql.select(sql.literal(stream.name), runs.c.run).where(runs.c.stream_id == stream.id)
    connection.execute(
        deleted_runs.insert().from_select(["stream", "run"], own.order_by(runs.c.last_contact))
    )
    newest = connection.scalar(sql.select(sql.func.max(deleted_runs.c.id))) or 0
    connection.execute(deleted_runs.delete().where(deleted_runs.c.id <= newest - _MOST_DELETED_RUNS))


def was_deleted(connection: Connection, stream: Stream, run: bytes) -> bool:
    """Whether the run went with an earlier stream of this name."""
    same = deleted_runs.c.run == run, deleted_runs.c.stream == stream.name
    return connection.scalar(sql.select(deleted_runs.c.id).where(*same).limit(1)) is not None
