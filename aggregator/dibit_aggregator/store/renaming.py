"""Renaming a channel. Moments, spectra and baselines know a channel by its place, so they stay as they are.

Invariants:

- A name that has meant a channel means that channel for good. So a sensor's names can be translated at any
  time and by any process, whatever was renamed since it began. That rules out swapping two names: nothing
  would tell a sensor that has heard of the swap from one that hasn't.
- The stream and all that its watches have stored are renamed in one transaction.
"""

import json
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.changes.results import Finding
from dibit_aggregator.answers.changes.rewording import Rewording
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import alerts, scores, subjects, watches
from dibit_protocol.errors import RefusedError
from dibit_protocol.parts import part_names, whole_names
from dibit_protocol.values import listing


def rename_channel(db: Database, settings: Settings, stream_name: str, old: str, new: str) -> None:
    """A complex channel is renamed with both its parts. Saying the same again changes nothing."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        stream = catalog.require(connection, stream_name)
        if old == new and old in _whole_channels(stream):
            return
        if old != new and stream.present_choice([old]) == [new]:
            return
        _check(stream, old, new)
        names = {old: new}
        if stream.options.complex:
            names = dict(zip(part_names([old]), part_names([new]), strict=True))
        renamed = catalog.save(db, connection, settings, _renamed(stream, names))
        _rename_in_watches(connection, renamed, Rewording(stream.channels, names))


def _whole_channels(stream: Stream) -> list[str]:
    return whole_names(stream.channels) if stream.options.complex else stream.channels


def _check(stream: Stream, old: str, new: str) -> None:
    channels = _whole_channels(stream)
    present, owner = stream.present_choice([old, new])
    if present not in channels:
        raise RefusedError(
            f'The stream "{stream.name}" has no channel "{old[:200]}"; it has {listing(channels)}.', 404
        )
    if present != old:
        raise RefusedError(f'The channel "{old}" has been renamed to "{present}". Give that name.', 409)
    if new in channels:
        raise RefusedError(f'The stream "{stream.name}" has a channel "{new}". Choose another name.', 409)
    if owner not in (old, new):
        raise RefusedError(
            f'"{new}" is a former name of the channel "{owner}", and sensors may still send it. Choose a '
            "name that no other channel has had.",
            409,
        )


def _renamed(stream: Stream, names: Mapping[str, str]) -> Stream:
    def renamed(channels: list[str]) -> list[str]:
        return [names.get(channel, channel) for channel in channels]

    earlier = {
        former: names.get(present, present)
        for former, present in stream.options.former_names.items()
        if former not in names.values()
    }
    options = stream.options.model_copy(update={"former_names": earlier | dict(names)})
    layout = stream.layout
    if layout:
        sensors = {sensor: renamed(owned) for sensor, owned in layout.sensors.items()}
        layout = layout.model_copy(update={"sensors": sensors})
    return stream._replace(channels=renamed(stream.channels), layout=layout, options=options)


def _rename_in_watches(connection: Connection, stream: Stream, rewording: Rewording) -> None:
    """Saving the stream has woken them, so a step that goes by the old names begins again."""
    for key, text in connection.execute(_of_stream(stream, watches.c.terms)).all():
        settings = json.loads(text)
        if settings.get("channels"):
            settings["channels"] = sorted(stream.present_choice(settings["channels"]))
        _replace(connection, watches.c.terms, key, text, settings)

    for subject, text in connection.execute(_of_stream(stream, subjects.c.progress)).all():
        _rename_in_scores(connection, subject, rewording)
        progress = json.loads(text)
        progress["warnings"] = rewording.warnings(progress["warnings"])
        if latest := progress["latest"]:
            latest["causes"] = rewording.causes(latest["causes"])
        _replace(connection, subjects.c.progress, subject, text, progress)

    changes = _of_stream(stream, alerts.c.causes).where(alerts.c.kind == "changed")
    for key, text in connection.execute(changes).all():
        _replace(connection, alerts.c.causes, key, text, rewording.causes(json.loads(text)))


def _rename_in_scores(connection: Connection, subject: int, rewording: Rewording) -> None:
    is_alarm = scores.c.subject_id == subject, scores.c.score > 1
    for key, text in connection.execute(sql.select(scores.c.id, scores.c.causes).where(*is_alarm)).all():
        causes, stored = json.loads(text)
        findings = [Finding(*each) for each in stored]
        renamed = [each._replace(channels=rewording.channels(each.channels)) for each in findings]
        _replace(connection, scores.c.causes, key, text, [rewording.causes(causes), renamed])


def _of_stream(stream: Stream, column: sql.Column[Any]) -> "sql.Select[*tuple[Any, ...]]":
    table = column.table
    return sql.select(table.c.id, column).where(table.c.stream_id == stream.id)


def _replace(connection: Connection, column: sql.Column[Any], key: int, stored: str, content: object) -> None:
    text = json.dumps(content)
    if json.loads(text) != json.loads(stored):
        table = column.table
        connection.execute(table.update().where(table.c.id == key).values({column: text}))
