"""What erasing a window would take: the rows that its estimate has."""

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import windows
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.erasing.plan import Plan
from dibit_protocol.errors import InputError


def plan(connection: Connection, stream: Stream, window: Window, sensor: str | None) -> Plan:
    if window == Window():
        raise InputError("Say what to erase, with since, until or both. To lose all rows, delete the stream.")
    of = windows.find_series(connection, stream, sensor)
    inside, _ = windows.choose(connection, of, window)
    closed = not selection.is_round(window) or bool((inside.periods.earliest == window.until).any())
    return Plan(connection, stream, window, closed, sensor)
