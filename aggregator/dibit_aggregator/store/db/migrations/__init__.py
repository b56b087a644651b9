"""Brings a database that an earlier release wrote up to schema.VERSION.

Invariants:

- All the steps and the new version number are one transaction, so a kill leaves the old version whole.
- One process runs them, while it alone can use the tables. Others wait, and then find nothing left to do.
- A step neither commits nor opens a connection, and works on SQLite and PostgreSQL alike.
- Each step first reshapes what is there. Then whatever else the schema has is added, and each step fills
  in its part. So a step needs no copy of its own version's tables.
"""

from sqlalchemy import Connection

from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.migrations import v2, v3
from dibit_aggregator.store.db.migrations.additions import add_missing

# By the version that each leads to.
_STEPS = {2: v2, 3: v3}

_FIRST_TABLES = {"dibit", "streams", "runs", "frames", "totals", "buckets", "tokens"}
_EARLIER_TABLES = {
    1: _FIRST_TABLES,
    2: _FIRST_TABLES
    | {"series", "halves", "watches", "subjects", "scores", "alerts", "notices", "devices", "holes"},
}


def tables_of(version: int) -> set[str]:
    return set(schema.metadata.tables) if version == schema.VERSION else _EARLIER_TABLES[version]


def upgrade(connection: Connection, version: int) -> None:
    """From `version` to schema.VERSION, within the caller's transaction."""
    steps = [step for target, step in _STEPS.items() if target > version]
    for step in steps:
        step.reshape(connection)
    add_missing(connection)
    for step in steps:
        step.fill(connection)
    connection.execute(schema.meta.update().values(version=schema.VERSION))
