"""Brings a database that an earlier release wrote up to schema.VERSION.

Invariants:

- All the steps and the new version number are one transaction, so a kill leaves the old version whole.
- One process runs them, while it alone can use the tables. Others wait, and then find nothing left to do.
- A step neither commits nor opens a connection, and works on SQLite and PostgreSQL alike.
"""

from collections.abc import Callable

from sqlalchemy import Connection

from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.migrations import v2

# By the version that each leads to.
STEPS: dict[int, Callable[[Connection], None]] = {2: v2.upgrade}

_EARLIER_TABLES = {1: {"dibit", "streams", "runs", "frames", "totals", "buckets", "tokens"}}


def tables_of(version: int) -> set[str]:
    return set(schema.metadata.tables) if version == schema.VERSION else _EARLIER_TABLES[version]


def upgrade(connection: Connection, version: int) -> None:
    """From `version` to schema.VERSION, within the caller's transaction."""
    for target in range(version + 1, schema.VERSION + 1):
        STEPS[target](connection)
    connection.execute(schema.meta.update().values(version=schema.VERSION))
