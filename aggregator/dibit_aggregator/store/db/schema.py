"""The tables, the same on SQLite and PostgreSQL. A change to them needs a new VERSION and a migration."""

from typing import Any

from sqlalchemy import BigInteger, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text

VERSION = 3
metadata = MetaData()


def _table(name: str, /, *indexes: Index, reuses_ids: bool = False, **columns: Any) -> Table:
    # Ids are never used twice, so that a deleted stream's can't be mistaken for a new one's.
    key = Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)
    rest = [Column(column, kind) for column, kind in columns.items()]
    return Table(name, metadata, key, *rest, *indexes, sqlite_autoincrement=not reuses_ids)


meta = _table("dibit", version=Integer)

streams = _table(
    "streams",
    Index("streams_by_name", "name", unique=True),
    name=Text,
    scheme=Text,
    created=Double,
    channels=Text,  # JSON
    layout=Text,  # JSON; null for a pooled stream
    options=Text,  # JSON
)

runs = _table(
    "runs",
    Index("runs_by_stream", "stream_id", "run", unique=True),
    Index("runs_by_key", "stream_id", "dither_key"),
    # For the latest runs of a stream, and of a sensor.
    Index("runs_by_id", "stream_id", "id"),
    Index("runs_by_sensor", "stream_id", "sensor", "id"),
    stream_id=BigInteger,
    run=LargeBinary,
    sensor=Text,
    dither_key=Text,  # hexadecimal, as neither database has unsigned 64-bit integers
    first_row=BigInteger,
    next_row=BigInteger,
    row_count=BigInteger,
    entry_count=BigInteger,
    byte_count=BigInteger,
    last_contact=Double,
    header=LargeBinary,
    skips=Text,  # JSON; in an array, the longest stretches of row numbers that the run left out
    patience=Double,  # the header's `interval`
    wire_count=BigInteger,  # bytes with HTTP's own; null for a run that began before they were counted
    progress=Text,  # JSON; of a device's boot, how it is timed and how it began
    paused_rows=BigInteger,  # of a device's boot, the numbers that it passed while it took no rows
    erased=Text,  # JSON; the stretches of its row numbers that were erased, where those are known
)

# The runs of deleted streams, which tell their sensors from those that a restored backup has never heard of.
deleted_runs = _table("deleted_runs", Index("deleted_runs_by_run", "run"), stream=Text, run=LargeBinary)

# Each sensor's runs, summed up, so that nothing has to scan those. It changes in one transaction with them.
sensors = _table(
    "sensors",
    Index("sensors_by_stream", "stream_id", "name", unique=True),
    stream_id=BigInteger,
    name=Text,
    run_id=BigInteger,  # the run heard from last
    run_count=BigInteger,
    next_row=BigInteger,  # the highest
    skipped_rows=BigInteger,
    row_count=BigInteger,
    entry_count=BigInteger,
    byte_count=BigInteger,
    wire_count=BigInteger,
    wire_entries=BigInteger,  # of the runs that have a wire_count
    last_contact=Double,
    last_rows=Double,  # the last contact that brought new rows
    patience=Double,  # the last that was announced
    reached=Double,  # the latest time in its most recent frame; null until one comes
    setbacks=BigInteger,  # rises when a frame has rows from before the second of `reached`
    shares_key=Integer,  # 1 if one of its runs began with the dither key of another run of the stream
    retired=Double,  # when; null again once it sends new rows. One that never sent has a row only for this.
    erased_rows=BigInteger,  # of row_count; null for none
    erased_until=BigInteger,  # in an array, the number after its highest erased row
)

# Acknowledged and not yet folded. Blobs stand last, so that SQLite reads the rest without them.
frames = _table(
    "frames",
    # With the cost, so that measuring a backlog reads no frame.
    Index("frames_by_stream", "stream_id", "error", "id", "cost"),
    # SQLite would write one more page at every append to remember the highest id.
    reuses_ids=True,
    stream_id=BigInteger,
    run_id=BigInteger,
    start_row=BigInteger,  # moves up if the frame is folded bit by bit
    stop_row=BigInteger,  # lies before the frame's end if rows were erased from it
    cost=BigInteger,  # bytes that it counts for in the backlog
    received=Double,
    error=Text,  # set if it can't be folded
    body_crc=BigInteger,
    body=LargeBinary,
)

totals = _table(
    "totals",
    Index("totals_by_stream", "stream_id", unique=True),
    stream_id=BigInteger,
    revision=BigInteger,  # counts the folds
    earliest=Double,
    latest=Double,
    pairing=Text,  # JSON; an array stream's record of the rows folded
    moments=LargeBinary,
    spectra=LargeBinary,  # of all segments, if the stream keeps spectra
)

series = _table(
    "series",
    Index("series_by_stream", "stream_id", "sensor", "content", unique=True),
    stream_id=BigInteger,
    sensor=Text,  # empty for the whole stream
    earliest=Double,
    latest=Double,
    widths=Text,  # JSON; every width that its buckets have had
    bucket_count=BigInteger,  # of those that may be merged
    crowded_at=BigInteger,  # the bucket_count beyond which buckets are merged
    bucket_size=BigInteger,  # bytes of the largest
    content=Text,  # "moments" or "spectra"
    shared=Integer,  # 1 for a lone sensor, whose buckets are the whole stream's
    total=LargeBinary,  # a pooled sensor's moments of all time, where known
)

buckets = _table(
    "buckets",
    Index("buckets_by_width", "stream_id", "sensor", "width", "latest", "content"),
    # For watches, which look for what is new in a series.
    Index("buckets_by_id", "stream_id", "sensor", "id"),
    stream_id=BigInteger,
    sensor=Text,
    earliest=Double,
    latest=Double,
    row_count=BigInteger,
    width=BigInteger,  # seconds
    # Bounds on its rows: in an array's moments their numbers, and in spectra their times, since a segment
    # reaches beyond its middle. Null in a pool's moments, and if it has rows from before version 3.
    low=Double,
    high=Double,
    moments=LargeBinary,
    content=Text,  # what the blob holds: "moments", or "spectra", whose row_count is of segments
)

# Decoded rows of segments that are not finished yet, half a segment in each.
halves = _table(
    "halves",
    Index("halves_by_number", "stream_id", "run_id", "number", unique=True),
    Index("halves_by_sensor", "stream_id", "sensor", "id"),
    stream_id=BigInteger,
    run_id=BigInteger,  # 0 in an array
    sensor=Text,  # empty in an array
    number=BigInteger,
    body=LargeBinary,
)

erasures = _table(
    "erasures",
    Index("erasures_by_stream", "stream_id", "id"),
    stream_id=BigInteger,
    erased_at=Double,
    since=Double,
    until=Double,
    sensor=Text,  # null for all
    row_count=BigInteger,
)

tokens = _table(
    "tokens",
    Index("tokens_by_name", "name", unique=True),
    Index("tokens_by_digest", "digest", unique=True),
    name=Text,
    digest=Text,
    access=Text,
    stream=Text,
    created=Double,
)

watches = _table(
    "watches",
    Index("watches_by_stream", "stream_id", "name", unique=True),
    stream_id=BigInteger,
    name=Text,
    created=Double,
    revision=BigInteger,  # counts the writes of what it found
    terms=Text,  # JSON
    muted_until=Double,
)

# The mute of a whole stream, which a watch takes on when it starts.
mutes = _table(
    "mutes", Index("mutes_by_stream", "stream_id", unique=True), stream_id=BigInteger, muted_until=Double
)

# What a watch looks at: the whole stream, or one of its sensors.
subjects = _table(
    "subjects",
    Index("subjects_by_watch", "watch_id", "sensor", unique=True),
    stream_id=BigInteger,
    watch_id=BigInteger,
    sensor=Text,
    progress=Text,  # JSON
    baseline=LargeBinary,  # the frozen reference; null while it is too short
)

scores = _table(
    "scores",
    Index("scores_by_subject", "subject_id", "start", unique=True),
    stream_id=BigInteger,
    subject_id=BigInteger,
    start=Double,
    stop=Double,
    row_count=BigInteger,
    score=Double,  # null if unknown
    causes=Text,  # JSON
)

alerts = _table(
    "alerts",
    Index("alerts_by_stream", "stream_id", "ended"),
    Index("alerts_by_key", "key", unique=True),
    stream_id=BigInteger,
    key=Text,
    watch=Text,
    sensor=Text,
    kind=Text,
    started=Double,
    ended=Double,  # null while it fires
    raised=Double,
    score=Double,
    causes=Text,  # JSON
)

# What a receiver has yet to hear. With no stream_id, it outlives its stream to say that the alert is over.
notifications = _table(
    "notifications",
    Index("notifications_by_alert", "key", "receiver"),
    Index("notifications_by_receiver", "receiver", "heard", "id"),
    key=Text,
    receiver=Text,  # a digest, as an address may hold a secret
    is_open=Integer,  # 1 if it says that the alert fires, and none says that it has ended
    heard=Integer,
    refusals=Integer,
    passed_over=Integer,  # 1 if it was refused so often that later ones may go ahead
    due=Double,  # null while there is nothing to say
    alert=Text,  # JSON
)

receivers = _table(
    "receivers",
    Index("receivers_by_key", "key", unique=True),
    key=Text,
    holder=Text,  # tells one aggregator's turn from another's
    busy_until=Double,  # the end of that turn, or of a pause
    failures=Integer,  # in a row
    failure=Text,
    refusal=Text,
    given_up=BigInteger,
    given_up_at=Double,
)

devices = _table(
    "devices",
    Index("devices_by_name", "name", unique=True),
    Index("devices_by_key", "dither_key", "stream_id", unique=True),
    Index("devices_by_stream", "stream_id"),
    stream_id=BigInteger,
    name=Text,
    dither_key=Text,
    created=Double,
    terms=Text,  # JSON
    tally=Text,  # JSON
)

# Rows that a device's run has passed, and whose packets have not come.
holes = _table(
    "holes",
    Index("holes_by_device", "device_id", "run_id", "stop_row"),
    Index("holes_by_stream", "stream_id", "stop_row"),
    stream_id=BigInteger,
    device_id=BigInteger,
    run_id=BigInteger,
    start_row=BigInteger,
    stop_row=BigInteger,
    paused=Integer,  # 1 if the device said that it took no rows there
)

# What a device that was removed needs if it is added again with its key.
former_devices = _table(
    "former_devices",
    Index("former_devices_by_key", "stream_id", "dither_key"),
    stream_id=BigInteger,
    name=Text,
    dither_key=Text,
    device_id=BigInteger,
    removed=Double,
    counts=Text,  # JSON
)

# Periods for which a boot's rows are in doubt. Its `progress` holds them too.
device_warnings = _table(
    "device_warnings",
    Index("device_warnings_by_run", "stream_id", "run_id", "kind"),
    stream_id=BigInteger,
    run_id=BigInteger,
    sensor=Text,
    kind=Text,
    earliest=Double,
    latest=Double,
    seconds=Double,
)
